"""Tables whose environments move the target slightly, with each kind of environment and target.

Two causes and an effect of the target follow the environment, and a fourth column is idle. Each
case maps the offsets' standard deviation and a seed to the arguments of a fit, and its settings.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, special

N_ROWS = 4000
CAUSES = ("a", "b")


def curve(a, b):
    return 0.8 * a + 1.2 * np.tanh(b)


def sites(sizes, rng):
    """Return the environment, and what draws a value for each row that is constant in a site."""
    site = rng.choice(len(sizes), N_ROWS, p=np.divide(sizes, np.sum(sizes)))
    return site, lambda: rng.normal(size=len(sizes))[site]


def waves(position, rng):
    """A random curve of variance 1, whose faster waves are the weaker ones."""
    orders = np.arange(1, 9)
    cosines = np.cos(np.pi * np.outer(position, orders)) / orders
    return lambda: cosines @ rng.normal(size=8) * np.sqrt(2 / np.sum(orders**-2.0))


def table(kind, size, seed, target="number"):
    rng, given, settings = np.random.default_rng(seed), {}, {}
    noise, position = rng.normal(size=N_ROWS), np.arange(N_ROWS) / N_ROWS
    if kind == "continuous":
        given["environment"], draw = position, waves(position, rng)
    elif kind == "time":
        given["time"], draw = np.arange(N_ROWS), waves(position, rng)
    elif kind == "two columns":
        (first, one), (second, other) = sites([1] * 4, rng), sites([1] * 6, rng)
        given["environment"] = pd.DataFrame({"site": first, "year": second})
        draw = lambda: (one() + other()) / np.sqrt(2)  # noqa: E731
    elif kind in ("groups", "series"):
        site = given["environment"] = (6 * position).astype(int)
        draw = lambda: rng.normal(size=6)[site]  # noqa: E731
    else:
        sizes = {"unequal": [30, 10, 5, 2, 2, 1], "many": [1] * 40}.get(kind, [1] * 6)
        given["environment"], draw = sites(sizes, rng)
    if kind in ("time", "series"):
        given["time"], noise = np.arange(N_ROWS), signal.lfilter([0.87], [1, -0.5], noise)
    if kind == "groups":
        given["groups"] = np.arange(N_ROWS) // 10
        noise = 0.84 * noise + 0.55 * rng.normal(size=N_ROWS)[given["groups"]]

    a, b, idle = (rng.normal(size=N_ROWS) + 0.7 * draw() for _ in range(3))
    # Logistic noise has a standard deviation of 1.8.
    mean = curve(a, b) + size * draw() * (1.8 if target == "classes" else 1)
    if kind == "spoiled":
        mean, settings = mean + 2 * (given["environment"] == 0), {"max_invalid_environments": 1}
    y = signs = mean + noise
    if target == "classes":
        signs = y = rng.random(N_ROWS) < special.expit(mean)
    if target == "survival":
        times, ends = rng.exponential(np.exp(-mean)), rng.exponential(4, N_ROWS)
        y = np.rec.fromarrays([times < ends, np.minimum(times, ends)], names="event,time")
        signs = np.log(y.time)
    effect = signs / np.std(signs) + rng.normal(size=N_ROWS) + 0.7 * draw()
    X = pd.DataFrame({"a": a, "b": b, "effect": effect, "idle": idle})
    if kind == "known":
        settings = {"non_descendants": ["a", "idle"]}
    return {"X": X, "y": y, **given}, settings


def true_effect(X, start, end, target):
    """Return the mean effect of moving a; for survival, on the chance of surviving past time 1."""
    link = {"number": np.positive, "classes": special.expit}.get(
        target, lambda risk: np.exp(-np.exp(risk))
    )
    return np.mean(link(curve(end, X.b)) - link(curve(start, X.b)))


CASES = {
    "6 sites": partial(table, "sites"),
    "6 sites of very unequal sizes": partial(table, "unequal"),
    "40 sites": partial(table, "many"),
    "4 sites by 6 years": partial(table, "two columns"),
    "A continuous environment": partial(table, "continuous"),
    "Time as the environment": partial(table, "time"),
    "6 periods of a series": partial(table, "series"),
    "6 sites, rows in groups": partial(table, "groups"),
    "6 sites, one of them spoiled": partial(table, "spoiled"),
    "6 sites, two known columns": partial(table, "known"),
    "6 sites, two classes": partial(table, "sites", target="classes"),
    "6 sites, survival": partial(table, "sites", target="survival"),
}
