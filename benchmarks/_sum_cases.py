"""Invariant sets whose target and environment both follow a curve of a sum of the causes.

Each case maps a number of rows and a seed to the arguments of a fit.
"""

from functools import partial

import numpy as np
from scipy.special import expit


def normal(n_columns, rng, n_rows):
    return rng.normal(size=(n_rows, n_columns))


def risk_score(total, rng):
    return total + rng.normal(size=len(total))


def thirty_grades(total, rng):
    return np.clip(3 * risk_score(total, rng) + 15, 0, 29).astype(int).astype(str)


def saturating(x, noise, rng):
    return 2 * np.tanh(x.sum(axis=1)) + noise


def survival(x, noise, rng):
    times = rng.exponential(np.exp(1.5 * np.tanh(x.sum(axis=1))))
    return np.rec.fromarrays([rng.random(len(x)) < 0.8, times], names="event,time")


def system(target, n_rows, seed, causes=None, score=risk_score):
    rng = np.random.default_rng(seed)
    x = causes(rng, n_rows) if causes else normal(3, rng, n_rows)
    y = target(x, rng.normal(size=n_rows), rng)
    return {"X": x, "y": y, "environment": score(x.sum(axis=1), rng)}


def binary_parents(n_rows, seed):
    return system(
        lambda x, noise, rng: 2 * x.prod(axis=1) + noise,
        n_rows,
        seed,
        causes=lambda rng, n: 1.0 * (rng.random((n, 3)) < 0.5),
        score=lambda total, rng: rng.normal(total, 0.5),
    )


def one_interaction(n_columns, n_rows, seed):
    rng = np.random.default_rng(seed)
    x = normal(n_columns, rng, n_rows)
    pair = x[:, 0] + x[:, 1]
    y = rng.normal(pair + x[:, 0] * x[:, 1] / 4)
    return {"X": x, "y": y, "environment": risk_score(pair, rng)}


def sites(steepness, n_rows, seed):
    rng = np.random.default_rng(seed)
    site = rng.integers(-1, 2, n_rows)
    x = normal(3, rng, n_rows) + 0.7 * site[:, None]
    y = rng.normal(2 * steepness * np.tanh(steepness * x.sum(axis=1)))
    return {"X": x, "y": y, "environment": site}


def least_and_greatest(n_rows, seed):
    rng = np.random.default_rng(seed)
    x = normal(3, rng, n_rows)
    y, score = rng.normal([2 * x.min(axis=1), x.max(axis=1)], 0.5)
    return {"X": x, "y": y, "environment": score}


def in_groups(n_rows, seed):
    data, groups = system(saturating, n_rows, seed), np.arange(n_rows) // 5
    offsets = np.random.default_rng([seed, 1]).normal(0, 0.7, (2, n_rows))[:, groups]
    shifted = {"y": data["y"] + offsets[0], "environment": data["environment"] + offsets[1]}
    return data | shifted | {"groups": groups}


def in_series(n_rows, seed):
    data, shocks = system(saturating, n_rows, seed), np.random.default_rng([seed, 1])
    memory = np.convolve(shocks.normal(size=n_rows + 3), [0.4] * 4, "valid")
    return data | {"y": data["y"] + memory, "time": np.arange(n_rows)}


def only_the_scale_differs(n_rows, seed):
    rng, site = np.random.default_rng(seed), np.arange(n_rows) % 2
    x = rng.normal(site / 2)
    y = x + (1 + site / 2) * (rng.exponential(size=n_rows) - 1)
    return {"X": x[:, None], "y": y, "environment": site}


def correlated_cause(n_rows, seed):
    """The known column is a cause, with a partial correlation of 0.039."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_rows)
    cause = rng.normal(0.95 * x, 0.312)
    return {"X": x[:, None], "y": rng.normal(x + cause / 8), "environment": cause}


def confounded(n_rows, seed):
    """Return a table whose column t adds 0.5 to the target, and the target."""
    rng = np.random.default_rng(seed)
    x = normal(3, rng, n_rows)
    treated = 1 * (rng.random(n_rows) < expit(1.5 * x.sum(axis=1)))
    y = treated / 2 + saturating(x, rng.normal(size=n_rows), rng)
    return {"t": treated, **dict(zip("abc", x.T, strict=True))}, y


def of_total(target):
    return partial(system, lambda x, noise, rng: target(x.sum(axis=1), noise, rng))


CASES = {
    "Saturation": partial(system, saturating),
    "A floor at zero": of_total(lambda total, noise, rng: np.maximum(total + 2 + noise, 0)),
    "Lognormal": of_total(lambda total, noise, rng: np.exp(0.4 * total + noise / 2)),
    "Counts": of_total(lambda total, noise, rng: 1.0 * rng.poisson(np.exp(1.5 + 0.3 * total))),
    "A product of three": partial(system, lambda x, noise, _: x.sum(1) + x.prod(1) / 2 + noise),
    "A bottleneck": partial(system, lambda x, noise, _: 2 * x.min(axis=1) + noise / 2),
    "Two classes": partial(
        system, lambda x, _, rng: rng.logistic(size=len(x)) < x.sum(1) + x[:, 0] * x[:, 1]
    ),
    "A spread that follows the sum": of_total(lambda t, noise, _: t + np.exp(0.3 * t) * noise),
    "Binary causes": binary_parents,
    "One interaction among 9 columns": partial(one_interaction, 9),
    "Sites move all causes": partial(sites, 1),
    "Neither side is a curve of a sum": least_and_greatest,
}
RELATIVES = {
    "Skewed causes": partial(
        system, saturating, causes=lambda rng, n: rng.gamma(1, size=(n, 3)) - 1
    ),
    "Eight causes": partial(system, saturating, causes=partial(normal, 8)),
    "Steep, with sites": partial(sites, 2),
    "Thirty environments": partial(system, saturating, score=thirty_grades),
    "Three classes": partial(system, lambda *a: np.digitize(saturating(*a), [-1, 1]).astype(str)),
    "Survival": partial(system, survival),
    "Groups of 5": in_groups,
    "A series": in_series,
}
