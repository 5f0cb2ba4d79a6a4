"""Average effects with a known truth. Every column is a known non-descendant, and `t` is moved.

Each case maps a generator and a number of rows to a `Case`.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival


@dataclass
class Case:
    """`low` and `high` are each row's mean at the step's ends. `asked` goes to `effect_table`."""

    X: pd.DataFrame
    y: object
    low: object
    high: object
    asked: dict = field(default_factory=dict)
    given: dict = field(default_factory=dict)
    model: object = None

    def fit(self):
        """The set is assumed, which spares a search that would accept it anyway."""
        y = np.asarray(self.y)
        kind = {"b": NonlinearICPClassifier, "V": NonlinearICPSurvival}.get(y.dtype.kind)
        others = [label for label in self.X if label != "t"]
        test = "linear" if self.model is not None else None
        icp = (kind or NonlinearICP)(self.model, test, non_descendants="t", always_include=others)
        return icp.set_params(random_state=0).fit(self.X, y, **self.given)

    def table(self):
        """Return the effect table with the truth, or None if every set is rejected."""
        if (icp := self.fit()).model_rejected_:
            return None
        table = icp.effect_table(**{"steps": ["t"]} | self.asked)
        groups = self.X[self.asked["by"]] if "by" in self.asked else np.zeros(len(self.X))
        ends = pd.DataFrame({"low": self.low, "high": self.high}, self.X.index)
        low, high = ends.groupby(groups).mean().to_numpy().T
        truth = high / low if self.asked.get("scale") == "ratio" else high - low
        return table.assign(truth=truth, covers=(table.lower <= truth) & (truth <= table.upper))


def people(rng, n_rows, confounding):
    """Three in ten are women, who are likelier to be treated, as are those with a high a or b."""
    X = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["a", "b"])
    X["woman"] = rng.random(n_rows) < 0.3
    X["t"] = rng.logistic(size=n_rows) < confounding * (X.a + X.b / 2 + X.woman - 0.3)
    return X, X.a + np.sin(1.5 * X.b) + 0.3 * X.woman


def subgroups(confounding, gap, rng, n_rows, model=None):
    X, base = people(rng, n_rows, confounding)
    effect = 0.4 + gap * X.woman
    y = rng.normal(base + effect * X.t)
    return Case(X, y, base, base + effect, {"by": "woman"}, model=model)


def in_groups(rng, n_rows):
    """Fifty clinics each treat all or none, and have an offset of their own."""
    case, clinic = subgroups(0, 0.25, rng, n_rows), np.arange(n_rows) % 50
    case.X["t"] = clinic % 2 == 1
    case.y = rng.normal(np.where(case.X.t, case.high, case.low) + rng.normal(0, 0.5, 50)[clinic])
    case.given = {"groups": clinic}
    return case


def in_series(rng, n_rows):
    """The treatment comes in spells of 25 steps, and the noise lasts about 5."""
    case = subgroups(0, 0.25, rng, n_rows)
    case.X["t"] = (rng.random(n_rows) < 0.5)[np.arange(n_rows) // 25]
    noise = np.convolve(rng.normal(size=n_rows + 4), np.full(5, 5**-0.5), "valid")
    case.y, case.given = np.where(case.X.t, case.high, case.low) + noise, {"time": case.X.index}
    return case


def risks(scale, rng, n_rows):
    X, base = people(rng, n_rows, 0.6)
    low, high = expit(0.7 * base - 1.3), expit(0.7 * base - 1 + X.woman / 2)
    y = rng.random(n_rows) < np.where(X.t, high, low)
    return Case(X, y, low, high, {"by": "woman", "scale": scale})


def survival(rng, n_rows):
    """A third are censored before the horizon."""
    X, base = people(rng, n_rows, 0.6)
    low, high = np.exp(base / 2 - 0.5), np.exp(base / 2 - 0.7 - 0.4 * X.woman)
    times, ends = rng.exponential(1 / np.where(X.t, high, low)), rng.exponential(2, n_rows)
    y = np.rec.fromarrays([times < ends, np.minimum(times, ends)], names="event,time")
    return Case(X, y, np.exp(-low), np.exp(-high), {"by": "woman", "horizon": 1.0})


def survey(rng, n_rows):
    """Women, whose effect is larger, and rows with a high target are drawn more often."""
    X, base = people(rng, 20 * n_rows, 0.5)
    y = rng.normal(base + (0.3 + 0.6 * X.woman) * X.t)
    odds = ((1 + 2 * X.woman) * (1 + 3 * (y > 1.5))).to_numpy()
    drawn = rng.random(len(X)) < odds * n_rows / odds.sum()
    weights = {"sample_weight": 1 / odds[drawn]}
    return Case(X[drawn].reset_index(drop=True), y[drawn], 0, 0.3 + 0.6 * 0.3, weights)


def poor_overlap(rng, n_rows):
    X, base = people(rng, n_rows, 4)
    effect = (1 + np.tanh(X.a)) / 2
    return Case(X, rng.normal(base + effect * X.t), base, base + effect)


def dose(mean, confounding, noise, rng, n_rows, step=None):
    """The dose and the total of three other columns have the correlation `confounding`."""
    X = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["a", "b", "c"])
    total = X.sum(axis=1)
    X["t"] = rng.normal(confounding * total / np.sqrt(3), np.sqrt(1 - confounding**2))
    low, high = step or X.t.quantile([0.25, 0.75])
    y = rng.normal(mean(X.t, total), noise)
    return Case(X, y, mean(low, total), mean(high, total), {"steps": {"t": (low, high)}})


def narrow_step(half_width, rng, n_rows):
    """The target jumps by two noise units at a score of 50."""
    X = pd.DataFrame({"t": rng.uniform(0, 100, n_rows // 2)})
    steps = {"t": (50 - half_width, 50 + half_width)}
    return Case(X, rng.normal(2.0 * (X.t >= 50)), 0, 2, {"steps": steps})


def saturating(t, total):
    return 3 * np.tanh(t + total)


def jump(size, at):
    return lambda t, total: size * (t > at) + total / 2


def bend(size):
    return lambda t, total: (t + total) / 2 + size * np.tanh(3 * t)


YES_OR_NO = {
    "Subgroups, randomised": partial(subgroups, 0, 0.25),
    "Subgroups, confounded": partial(subgroups, 0.8, 0.25),
    "Subgroups with one effect": partial(subgroups, 0.8, 0),
    "Subgroups, 50 clinics": in_groups,
    "Subgroups, a series": in_series,
    "Risk difference": partial(risks, "difference"),
    "Risk ratio": partial(risks, "ratio"),
    "Survival": survival,
    "Survey weights": survey,
    "Poor overlap": poor_overlap,
}
NUMBERS = {
    "A straight line": partial(dose, bend(0), 0.3, 1),
    "A line with a faint bend": partial(dose, bend(0.1), 0.3, 1),
    "A curve of a sum": partial(dose, saturating, 0, 0.5),
    "The same, confounded": partial(dose, saturating, 0.5, 0.25),
    "The same, from 0 to 1": partial(dose, saturating, 0.5, 0.25, step=(0, 1)),
    "A jump at the median": partial(dose, jump(2, 0), 0.3, 0.5),
    "A jump near a quartile": partial(dose, jump(2, 0.5), 0.3, 0.5),
    "A small jump there": partial(dose, jump(0.5, 0.5), 0.3, 1),
    "45 to 55, across a jump at 50": partial(narrow_step, 5),
    "47 to 53, across it": partial(narrow_step, 3),
}
