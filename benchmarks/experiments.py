"""Environments that are slightly off, spoiled or confounded, with and without a tolerance."""

from copy import deepcopy
from unittest import mock

import _offsets as offsets
import numpy as np
import pandas as pd
from _common import judge, main, mean_cells, repeat, report, seeds
from _searches import estimator_for, rejects_the_parents
from scipy import signal

from skicp import NonlinearICP
from skicp.datasets import _systems, make_causal_system
from skicp.independence._covariance.number_scores import write_residual_scores

SPOILED = {"n_environments": 6, "n_spoiled": 1}


def sized(seed, **system):
    return make_causal_system((1500, 8000)[seed % 2], **system, random_state=seed)


def without_a_parent(seed):
    data = make_causal_system(random_state=seed)
    kept = [k for k in range(6) if k != data.parents[0]]
    data.data, data.parents = data.data[:, kept], tuple(map(kept.index, data.parents[1:]))
    return data


# What draws a system, the estimator's other settings, and the number of draws.
SYSTEMS = {
    "No offsets; 2, 4 or 8 environments": (
        lambda seed: sized(seed, n_environments=(2, 4, 8)[seed % 3]),
        {},
        300,
    ),
    **{
        f"Offsets of 0.1; {count} environments": (
            lambda seed, count=count: sized(seed, n_environments=count, batch_effect=0.1),
            {},
            n_draws,
        )
        for count, n_draws in {8: 300, 4: 400, 2: 200}.items()
    },
    "One spoiled of six": (lambda seed: make_causal_system(**SPOILED, random_state=seed), {}, 100),
    "The same, with max_invalid_environments=1": (
        lambda seed: make_causal_system(**SPOILED, random_state=seed),
        {"max_invalid_environments": 1},
        100,
    ),
    "One parent hidden": (without_a_parent, {}, 600),
}


def both_ways(data, settings, parents):
    """Return the default's fit, and the cells for it and for the paper's estimator."""
    default = estimator_for(data["y"], **settings).fit(**data)
    # Where the estimate is 0, the two fits are the same.
    exact = default
    if default.tolerance_:
        exact = estimator_for(data["y"], **settings, tolerance=0).fit(**data)
    cells = {}
    for suffix, icp in {"": default, ", tolerance=0": exact}.items():
        outcome = judge(icp.causal_parents_, parents)
        cells[f"Wrong cause{suffix}"], cells[f"Recall{suffix}"] = (
            outcome["error"],
            outcome["recall"],
        )
        cells[f"All rejected{suffix}"] = icp.model_rejected_
    return default, cells


def arguments(data):
    return {"X": data.data, "y": data.target, "environment": data.environment}


def system_draw(name, seed):
    draw, settings, _ = SYSTEMS[name]
    return both_ways(arguments(data := draw(seed)), settings, data.parents)[1]


def systems(options):
    rows = []
    for name, (*_, n_draws) in SYSTEMS.items():
        work = [(name, seed) for seed in seeds(options, n_draws)]
        cells = mean_cells(system_draw, work, options.jobs)
        rows.append({"System": name, "Draws": len(work), **cells})
        print(*rows[-1].values(), flush=True)
    report(options, "experiments", rows)


def covers(effect, truth):
    return np.mean((effect.lower <= truth) & (truth <= effect.upper))


def kind_draw(name, seed):
    case = offsets.CASES[name]
    (data, settings), target = case(0.1, seed), case.keywords.get("target", "number")
    icp, cells = both_ways(data, settings, offsets.CAUSES)
    cells = {key: value for key, value in cells.items() if "rejected" not in key}
    cells["Coverage"] = np.nan
    if icp.tolerance_:
        X, (start, end) = data["X"], data["X"].a.quantile([0.25, 0.75])
        asked = {"sets": [offsets.CAUSES], "average": True}
        asked |= {"horizon": 1.0} if target == "survival" else {}
        effect = icp.average_causal_effect(X.assign(a=start), {"a": end}, **asked)
        effect = effect.of_class(True) if target == "classes" else effect
        cells["Coverage"] = covers(effect, offsets.true_effect(X, start, end, target))
    return cells


def kinds(options):
    rows = []
    for name in offsets.CASES:
        work = [(name, seed) for seed in seeds(options, 100)]
        rows.append({"Environments": name, **mean_cells(kind_draw, work, options.jobs)})
        print(*rows[-1].values(), flush=True)
    report(options, "tolerance_kinds", rows)


def with_true_effects(seed, n_environments):
    """Return a system, and a function that gives a parent's true effect between two values."""
    simulate, noises = _systems._simulate, []

    def keeping_noise(graph, shifts, environments, linear, rng):
        noises.append(deepcopy(rng).normal(size=(len(graph), len(environments))))
        return simulate(graph, shifts, environments, linear, rng)

    with mock.patch.object(_systems, "_simulate", keeping_noise):
        data = sized(seed, n_environments=n_environments, batch_effect=0.1)
    # Given the noise, least squares on the functions that an edge can have fits exactly.
    curves = [edge(data.data[:, k]) for k in data.parents for edge in _systems._EDGES]
    design = np.column_stack([*curves, *noises[0], pd.get_dummies(data.environment)])
    slopes = np.linalg.lstsq(design.astype(float), data.target)[0][: len(curves)]
    weights = dict(zip(data.parents, slopes.reshape(len(data.parents), -1), strict=True))
    return data, lambda k, old, new: weights[k] @ [f(new) - f(old) for f in _systems._EDGES]


def effect_draw(n_environments, seed):
    """The band of all accepted sets, and that of the true set alone, which has no slack."""
    data, true_effect = with_true_effects(seed, n_environments)
    icp = NonlinearICP(random_state=0).fit(**arguments(data))
    if not icp.tolerance_:
        return {}
    k, rows = data.parents[0], data.data[:20]
    start, end = np.quantile(data.data[:, k], [0.25, 0.75])
    at_start = np.where(np.arange(6) == k, start, data.data)
    alone = {"sets": [data.parents]}
    average = icp.average_causal_effect(at_start, {k: end}, average=True, **alone)
    moved = icp.average_causal_effect(rows, {k: 0.5 * rows[:, k]}, **alone)
    table = icp.effect_table(steps={k: (start, end)}).iloc[0]
    return {
        "effect_table": covers(table, true_effect(k, start, end)),
        "The true set's average": covers(average, true_effect(k, start, end)),
        "The true set's single rows": covers(moved, true_effect(k, rows[:, k], 0.5 * rows[:, k])),
    }


def effects(options):
    rows = []
    for count in (4, 8):
        work = [(count, seed) for seed in seeds(options, 200)]
        draws = pd.DataFrame(filter(None, repeat(effect_draw, work, options.jobs)))
        cells = draws.mean().map("{:.3f}".format)
        rows.append({"Environments": count, "Draws with a tolerance": len(draws), **cells})
    report(options, "tolerance_effects", rows)


def violation_of(shift, n_levels):
    """The location score's correlation with an environment that is off by `shift`."""
    odd = np.arange(10**6) % n_levels == 0
    residuals = np.random.default_rng(0).normal(size=10**6) + shift * (odd - odd.mean())
    write_residual_scores(residuals, out=(scores := np.empty((4, 10**6))))
    return np.corrcoef(scores[0], odd)[0, 1]


def boundary_draw(dependence, n_rows, tolerance, seed):
    rng, rows = np.random.default_rng(seed), np.arange(n_rows)
    x, noise, unit = rng.normal(size=n_rows), rng.normal(size=n_rows), rows // 20
    site, given = unit % 3, {}
    if dependence == "groups":
        noise, given = (noise + rng.normal(size=n_rows)[unit]) / np.sqrt(2), {"groups": unit}
    elif dependence == "series":
        noise = 0.8 * signal.lfilter([1], [1, -0.6], noise)
        site, given = 3 * rows // n_rows, {"time": rows}
    y = np.sin(x) + noise + 0.3 * (site == 0)
    return rejects_the_parents(x[:, None], y, tolerance=tolerance, environment=site, **given)


def boundary(options):
    """One environment of three is off by 0.3, and the tolerance is just that violation."""
    exact, rows = violation_of(0.3, 3), []
    for dependence in ("none", "groups", "series"):
        row = {"Dependence": dependence}
        for label, n_rows, tolerance in (
            ("1,200 rows", 1200, exact),
            ("12,000 rows", 12_000, exact),
            ("12,000 rows, half the tolerance", 12_000, exact / 2),
        ):
            work = [(dependence, n_rows, tolerance, seed) for seed in seeds(options, 500)]
            row[label] = f"{np.mean(repeat(boundary_draw, work, options.jobs)):.3f}"
        rows.append(row)
    report(options, "boundary", rows)
    report(
        options,
        "shifts",
        [
            {"Shift, in standard deviations of the noise": shift}
            | {f"{k} environments": f"{violation_of(shift, k):.2f}" for k in (2, 3, 5, 10)}
            for shift in (0.1, 0.2, 0.3, 0.5)
        ],
    )


if __name__ == "__main__":
    main(__doc__, {"systems": systems, "kinds": kinds, "effects": effects, "boundary": boundary})
