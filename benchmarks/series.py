"""Time series: level, power, time as the environment, lags and bands."""

from functools import partial

import numpy as np
from _common import judge, main, mean_cells, report, seeds
from _searches import rejects_the_parents
from scipy import signal

from skicp import NonlinearICP
from skicp.preprocessing import add_lags

FILTERS = {
    **{f"AR {value}": ([1], [1, -value]) for value in (0, 0.3, 0.6, 0.8, 0.9)},
    "Moving average of 10": (np.ones(10), [1]),
    "Seasonal, 0.6 at lag 12": ([1], [1, *np.zeros(11), -0.6]),
    "Seasonal, 0.7 at lag 24": ([1], [1, *np.zeros(23), -0.7]),
    "Random walk": ([1], [1, -1]),
}


def noise(name, n_rows, rng):
    """Stationary noise has variance 1."""
    response = signal.lfilter(*FILTERS[name], 1.0 * (np.arange(500) == 0))
    return signal.lfilter(*FILTERS[name], rng.normal(size=n_rows + 500))[500:] / np.linalg.norm(
        response
    )


def stretches(name, seed, shift=0.0, n_rows=1500):
    rng, time = np.random.default_rng(seed), np.arange(n_rows)
    site = 3 * time // n_rows
    x = noise("AR 0.6", n_rows, rng) + 0.7 * (site - 1)
    y = truth(x) + noise(name, n_rows, rng) + shift * (site == seed % 3)
    return {"X": x[:, None], "y": y, "environment": site, "time": time}


def truth(x):
    return x + np.sin(1.5 * x)


def level_draw(name, seed):
    def rejects(shift, **changes):
        return rejects_the_parents(**stretches(name, seed, shift) | changes)

    three = {"groups": np.arange(1500) // 500, "time": np.arange(1500) % 500}
    unaware = NonlinearICP(always_include=0).fit(**stretches(name, seed) | {"time": None})
    aware = NonlinearICP(always_include=0).fit(**stretches(name, seed))
    return {
        "Level": aware.model_rejected_,
        "Three series": rejects(0, **three),
        "No environment": rejects(0, environment=None),
        "Power, 0.6": rejects(0.6),
        "Power, 0.2": rejects(0.2),
        "Too short": bool(aware.diagnostics_),
        "Without time: level": unaware.model_rejected_,
        "power, 0.2": rejects(0.2, time=None),
        "diagnostic": bool(unaware.diagnostics_),
    }


def level(options):
    rows = []
    for name in FILTERS:
        work = [(name, seed) for seed in seeds(options, 400)]
        rows.append({"Noise": name, **mean_cells(level_draw, work, options.jobs)})
    report(options, "series", rows)


def breaks_draw(name, seed):
    """Two causes, each shifted in one later regime, a shifted child and a bystander."""
    rng, time = np.random.default_rng(seed), np.arange(1000)
    regime = np.searchsorted([rng.integers(200, 450), rng.integers(550, 800)], time)
    X = np.column_stack([noise(name, 1000, rng) for _ in range(4)])
    X[:, :3] += rng.choice([-1, 1], 3) * rng.uniform(0.8, 1.8, 3) * (regime[:, None] == [1, 2, 1])
    y = 0.6 * truth(X[:, 0]) + 1.2 * np.tanh(X[:, 1]) + noise(name, 1000, rng)
    X[:, 2] += y
    blind, told = (
        judge(NonlinearICP().fit(X, y, time=time, environment=given).causal_parents_, [0, 1])
        for given in (None, regime)
    )
    return {
        "Wrong cause": blind["error"],
        "Recall": blind["recall"],
        "Recall, given the regimes": told["recall"],
    }


def lagged_draw(seed):
    """Yesterday's x drives y, and y drives today's x. The policy for x changes twice."""
    rng, time = np.random.default_rng(seed), np.arange(1000)
    x, y = rng.normal(size=(2, 1000))
    for t in time[1:]:
        y[t] += 2 * np.tanh(x[t - 1])
        x[t] += -0.4 * y[t] + [0, 2, -1.5][3 * t // 1000]
    X = add_lags({"x": x}, 1, y=y, time=time)
    found = judge(NonlinearICP(missing="drop").fit(X, y, time=time).causal_parents_, ["x_lag1"])
    return {"Wrong cause": found["error"], "Recall": found["recall"]}


def breaks(options):
    cases = {
        f"Two breaks, {name}": partial(breaks_draw, name) for name in ("AR 0", "AR 0.3", "AR 0.6")
    }
    rows = []
    for name, draw in {**cases, "A lagged cause, with feedback": lagged_draw}.items():
        work = [(seed,) for seed in seeds(options, 200)]
        rows.append({"System": name, **mean_cells(draw, work, options.jobs)})
    report(options, "series_breaks", rows)


def band_draw(name, seed):
    icp = NonlinearICP(random_state=seed).fit(**stretches(name, seed))
    if icp.model_rejected_:
        return {"Expected value": 0.0, "Effect": 0.0}
    grid = np.linspace(-1.5, 1.5, 6)
    bands = {
        "Expected value": icp.predict_intervention(grid[:, None]),
        "Effect": icp.average_causal_effect(np.zeros((6, 1)), {0: grid}),
    }
    return {
        k: np.mean((b.lower <= truth(grid)) & (truth(grid) <= b.upper)) for k, b in bands.items()
    }


def bands(options):
    rows = []
    for name in ("AR 0", "AR 0.6", "AR 0.8"):
        work = [(name, seed) for seed in seeds(options, 300)]
        rows.append({"Noise": name, **mean_cells(band_draw, work, options.jobs)})
    report(options, "series_bands", rows)


if __name__ == "__main__":
    main(__doc__, {"level": level, "breaks": breaks, "bands": bands})
