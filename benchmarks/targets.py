"""Classes, grades and survival: level, power and bands."""

import numpy as np
import pandas as pd
from _common import judge, main, mean_cells, repeat, report, seeds
from _searches import rejects_the_parents
from scipy import special

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.datasets import TARGET_SCENARIOS, make_target_scenario


def scenario(kind, seed, ratio=1.0, n_rows=None, n_columns=None):
    n_rows = n_rows or (3000 if kind == "rare_events" else 1500)
    data = make_target_scenario(
        kind, n_rows, n_columns or 1 + seed % 3, ratio=ratio, random_state=seed
    )
    if "odds" in kind:
        data.target = pd.Categorical(data.target, ordered=True)
    return data


def rejects(kind, seed, ratio):
    data = scenario(kind, seed, ratio)
    return rejects_the_parents(data.data, data.target, environment=data.environment)


def names_child(seed):
    data = scenario("rare_events", seed, n_columns=1)
    y = 1.0 * (data.target == "b")
    X = np.column_stack([data.data, 2 * y + np.random.default_rng(seed).normal(size=len(y))])
    return judge(NonlinearICP().fit(X, y, environment=data.environment).causal_parents_, [0])[
        "error"
    ]


def level(options):
    rows = []
    for kind in TARGET_SCENARIOS:
        ratio = 1.5 if scenario(kind, 0).target.dtype.kind == "V" else 2.0
        size, power = (
            np.mean(repeat(rejects, [(kind, s, r) for s in seeds(options, count)], options.jobs))
            for r, count in ((1.0, 1000), (ratio, 400))
        )
        rows.append({"Kind": kind, "Level": f"{size:.3f}", "Ratio": ratio, "Power": f"{power:.3f}"})
    wrong = np.mean(repeat(names_child, [(seed,) for seed in seeds(options, 1000)], options.jobs))
    rows.append({"Kind": "rare_events: a child is named", "Level": f"{wrong:.3f}"})
    report(options, "targets", rows)


def chances(kind, x):
    signal = np.sin(1.5 * x) + 0.5 * x
    if kind == "survival":
        return np.exp(-0.7 * np.exp(0.7 * signal))
    if kind == "ordinal":
        return np.diff(
            special.expit(np.array([-np.inf, -2, -0.7, 0.7, 2, np.inf]) - signal[:, None])
        )
    logits = {
        "two classes": [signal],
        "three classes": [signal, -0.8 * x],
        "rare events": [1.5 * x - 5.5],
    }
    return special.softmax(np.column_stack([0 * x, *logits[kind]]), axis=1)


def band_draw(kind, seed):
    rng, site = np.random.default_rng(seed), np.arange(1500) % 3
    X = rng.normal(size=(1500, 2)) + 0.8 * (site[:, None] - 1)
    truth = chances(kind, X[:, 0])
    if kind == "survival":
        times, ends = rng.exponential(-1 / np.log(truth)), rng.exponential(3, 1500)
        y = np.rec.fromarrays([times <= ends, np.minimum(times, ends)])
        icp = NonlinearICPSurvival(horizon=1.0, random_state=seed)
    else:
        y = (rng.random((1500, 1)) > truth.cumsum(axis=1)).sum(axis=1)
        y = pd.Categorical(y, ordered=kind == "ordinal")
        icp = NonlinearICPClassifier(random_state=seed)
    if icp.fit(X, y, environment=site).model_rejected_:
        return {"Probability": 0.0, "Effect": 0.0, "True set alone": np.nan}
    grid, base = np.linspace(-1.6, 2, 7), np.zeros((7, 2))
    level, effect = chances(kind, grid), chances(kind, grid) - chances(kind, 0 * grid)
    band = icp.predict_intervention(base, {0: grid})
    change = icp.average_causal_effect(base, {0: grid})
    alone = icp.average_causal_effect(base, {0: grid}, sets=[(0,)])
    return {
        name: np.mean((found.lower <= true) & (true <= found.upper))
        for name, found, true in (
            ("Probability", band, level),
            ("Effect", change, effect),
            ("True set alone", alone, effect),
        )
    }


def bands(options):
    rows = []
    for kind in ("two classes", "rare events", "three classes", "ordinal", "survival"):
        work = [(kind, seed) for seed in seeds(options, 200)]
        rows.append({"Target": kind, **mean_cells(band_draw, work, options.jobs)})
    report(options, "target_bands", rows)


if __name__ == "__main__":
    main(__doc__, {"level": level, "bands": bands})
