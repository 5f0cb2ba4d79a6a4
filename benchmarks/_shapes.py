"""Invariant sets whose target and environment both follow a shape that splines miss.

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


def shared(shape, n_causes, spread, n_rows, seed, effect=0.0):
    """The target and a known column follow one shape of three causes, and a line of any others.

    With an `effect`, the column's own noise moves the target by that much, so it is a cause.
    """
    rng = np.random.default_rng(seed)
    x = normal(n_causes, rng, n_rows)
    common = shape(x[:, 0], x[:, 1], x[:, 2]) + x[:, 3:].sum(axis=1) / 2
    of_column, of_target = rng.normal(0, spread, (2, n_rows))
    return {
        "X": x,
        "y": common + effect * of_column + of_target,
        "environment": common + of_column,
    }


def triple(a, b, c):
    return a * b * c


def switch(a, b, c):
    return 2 * (b * (a > 0) + c * (a <= 0))


def tree(a, b, c):
    return np.select([(a > 0.3) & (b > 0), (a <= 0.3) & (c > 0.5)], [2.0, -2.0])


def tariff(a, b, c):
    return np.floor(a) * (b > 0) + np.ceil(c) * (b <= 0)


def chequerboard(a, b, c):
    return (np.floor(a) + np.floor(b)) % 2 * 2 + c / 2


def recast(form, case, n_rows, seed, effect=0.0):
    """Give a case another kind of target, of environment or of rows."""
    data, rng = case(n_rows, seed, effect), np.random.default_rng([seed, 1])
    y, known, rows = data["y"], data["environment"], np.arange(n_rows)
    if form == "two classes":
        return data | {"y": y > np.median(y)}
    if form == "three classes":
        return data | {"y": np.digitize(y, np.quantile(y, [1 / 3, 2 / 3])).astype(str)}
    if form == "survival":
        ends, times = rng.exponential(4, n_rows), rng.exponential(np.exp(-y / 2))
        spells = [times < ends, np.minimum(times, ends)]
        return data | {"y": np.rec.fromarrays(spells, names="event,time")}
    if form == "three sites":
        return data | {"environment": np.digitize(known, np.quantile(known, [1 / 3, 2 / 3]))}
    if form == "groups of 5":
        offsets = rng.normal(0, 0.7, (2, n_rows))[:, rows // 5]
        return data | {"y": y + offsets[0], "environment": known + offsets[1], "groups": rows // 5}
    memory = np.convolve(rng.normal(size=n_rows + 3), [0.4] * 4, "valid")
    return data | {"y": y + memory, "time": rows}


def with_further_columns(case, n_rows, seed, child=False, n_idle=0):
    """Add a harmless column that follows the causes closely, and perhaps a child and idle ones.

    It follows the shape that the target and the environment share, or else the causes' total.
    """
    data, rng = case(n_rows, seed), np.random.default_rng([seed, 2])
    base = case.args[1] if getattr(case, "func", None) is recast else case
    followed = data["X"].sum(axis=1)
    if getattr(base, "func", None) is shared:
        followed = shared(*base.args[:2], 0, n_rows, seed)["y"]
    columns = [data["X"], rng.normal(followed, 0.05)]
    if child:
        y = np.log(data["y"].time) if data["y"].dtype.names else data["y"]
        y = y if y.dtype.kind == "f" else np.unique(y, return_inverse=True)[1]
        columns.append(rng.normal(y / y.std(), 0.5))
    return data | {"X": np.column_stack([*columns, normal(n_idle, rng, n_rows)])}


def of_total(target):
    return partial(system, lambda x, noise, rng: target(x.sum(axis=1), noise, rng))


SUMS = {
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
# The second look was tuned on these shapes, with other seeds.
SHARED = {
    "A product": partial(shared, triple, 3, 1),
    "A switch of regime": partial(shared, switch, 3, 1),
    "A tree of rules": partial(shared, tree, 3, 1),
    "The least of three": partial(shared, lambda *x: 2 * np.minimum.reduce(x), 3, 0.5),
    "A product, among 6 causes": partial(shared, triple, 6, 1),
    "A switch, among 6 causes": partial(shared, switch, 6, 1),
    "A wave, among 5 causes": partial(shared, lambda a, b, c: 2 * np.sin(a * b) + c * c / 2, 5, 1),
    "Additive": partial(shared, lambda a, b, c: np.sin(a) + b + np.abs(c), 3, 1),
    "A tariff with brackets": partial(shared, tariff, 3, 1),
    "All of three conditions": partial(
        shared, lambda *x: 3.0 * np.all(np.array(x) > -0.3, 0), 3, 1
    ),
    "The middle of three": partial(shared, lambda *x: 2 * np.median(x, axis=0), 3, 0.5),
    "Inside a ball": partial(shared, lambda a, b, c: 2.5 * (a * a + b * b + c * c < 2.4), 3, 1),
    "A ratio": partial(shared, lambda a, b, c: 2 * a * b / (0.5 + c * c), 3, 1),
    "The parity of three signs": partial(shared, lambda a, b, c: np.sign(a * b * c), 3, 1),
    "A tariff, among 6 causes": partial(shared, tariff, 6, 1),
    "Steps of a sum": partial(shared, lambda *x: 1.5 * np.floor(sum(x) / 1.5), 3, 1),
    "Points, rounded": partial(shared, lambda a, b, c: a.round() + b.round() * c.round(), 3, 1),
    "A chequerboard": partial(shared, chequerboard, 3, 1),
}
# These had no part in its tuning.
UNSEEN = {
    name: partial(shared, shape, n_causes, 1)
    for name, shape, n_causes in [
        ("A deductible with a cap", lambda a, b, c: np.clip(2 * a, b - 1, np.abs(c) + b), 3),
        ("Any two of three limits", lambda *x: 2.5 * ((np.abs(x) > 0.8).sum(axis=0) >= 2), 3),
        ("Whether a is the largest", lambda a, b, c: 2.5 * (a > np.maximum(b, c)), 3),
        ("The range of three", lambda *x: 1.5 * np.ptp(x, axis=0), 3),
        ("A slope by bracket", lambda a, b, c: np.digitize(a, [-0.7, 0, 0.7]) * b * (c > -0.5), 3),
        ("A discount past two limits", lambda a, b, c: a + np.ceil(b) * (a > 0.5) * (c < 1), 3),
        ("The gap to the nearer of two", lambda a, b, c: 2 * np.fmin(abs(a - b), abs(a - c)), 3),
        ("Grades of a product", lambda a, b, c: np.digitize(a * b + c, [-1, 0, 1]), 3),
        ("A spiral", lambda a, b, c: 1.5 * np.sin(2 * np.arctan2(a, b) + 2 * c), 3),
        ("Saturation of a product, among 5 causes", lambda a, b, c: 2 * np.tanh(a * b * c), 5),
        ("A tree of rules, among 8 causes", tree, 8),
    ]
}
FORMS = {
    f"{name}: {form}": partial(recast, form, SHARED[name])
    for name in ("A product", "A switch of regime")
    for form in ("two classes", "three classes", "survival", "three sites", "groups of 5", "series")
}
