"""Work that is skipped: what it saves, and whether the answer stays. Times are of one core."""

from functools import partial
from unittest.mock import patch

import numpy as np
from _common import in_fresh_process, judge, main, mean_cells, repeat, report, seconds, seeds

from skicp import NonlinearICP, NonlinearICPClassifier
from skicp._search import looks, loop
from skicp.datasets import (
    INVARIANT_SCENARIOS,
    make_causal_system,
    make_scenario,
    make_target_scenario,
)
from skicp.independence import ResidualCovarianceTest


def system(n_rows, n_candidates, seed, **faults):
    data = make_causal_system(n_rows, n_candidates + 1, random_state=seed, **faults)
    return {"X": data.data, "y": data.target, "environment": data.environment}, data.parents


def both_times(n_rows, n_candidates, settings, seed):
    data, icp = system(n_rows, n_candidates, seed)[0], NonlinearICP(prune=True, **settings)
    with_it = seconds(partial(icp.fit, **data))
    with patch.object(loop, "pays_to_reject_early", return_value=False):
        return with_it, seconds(partial(icp.fit, **data))


def rows(options):
    forest = {"test": "residual_distribution", "regressor": "forest", "random_state": 0}
    cases = [
        ("Default", 20_000, 8, {}, 6),
        ("Default", 200_000, 8, {}, 6),
        ("Default", 1_000_000, 8, {}, 2),
        ("Forest, E(iv)", 40_000, 5, forest, 2),
    ]
    table = []
    for name, n_rows, n_candidates, settings, count in cases[: 1 if options.quick else None]:
        work = [(n_rows, n_candidates, settings, seed) for seed in seeds(options, count)]
        with_it, without = np.transpose(repeat(both_times, work, options.jobs))
        gains = without / with_it
        table.append(
            {
                "Test": name,
                "Rows": f"{n_rows:,}",
                "Candidates": n_candidates,
                "Systems": len(work),
                "Mean seconds": f"{with_it.mean():.1f}",
                "Speed-up": f"{without.sum() / with_it.sum():.1f}",
                "Range": f"{gains.min():.1f} to {gains.max():.1f}",
            }
        )
    report(options, "early_rows", table)


def agreement_draw(seed):
    data, parents = system(24_000, 5, seed)
    quick, full = (NonlinearICP(prune=prune).fit(**data) for prune in (True, False))
    return {
        "Same parents": quick.causal_parents_ == full.causal_parents_,
        "Wrong cause": judge(quick.causal_parents_, parents)["error"],
        "True set rejected early": parents in quick.result_.result.rejected_early,
        "Same diagnostics": [d.kind for d in quick.diagnostics_]
        == [d.kind for d in full.diagnostics_],
    }


def tail_draw(kind, seed):
    make = make_scenario if kind in INVARIANT_SCENARIOS else make_target_scenario
    data = make(kind, looks.FIRST_SIZE, 1 + seed % 3, random_state=seed)
    given = {"environment": data.environment, "groups": data.get("groups")}
    pvalue = ResidualCovarianceTest().fit(data.data, data.target, **given).pvalue_
    return pvalue <= 0.05 * looks.SUBSAMPLE_SHARE


def agreement(options):
    cells = mean_cells(agreement_draw, [(seed,) for seed in seeds(options, 200)], options.jobs)
    # Few groups are never subsampled.
    kinds = [
        *(kind for kind in INVARIANT_SCENARIOS if kind != "few_groups"),
        "two_classes",
        "heavy_censoring",
    ]
    work = [(kind, seed) for kind in kinds for seed in seeds(options, 1000)]
    n_rejected = sum(repeat(tail_draw, work, options.jobs))
    tail = {f"True sets of {len(kinds)} kinds with p ≤ 0.0001": f"{n_rejected} of {len(work):,}"}
    table = [{"Measure": k, "Result": v} for k, v in (dict(cells) | tail).items()]
    report(options, "early_agreement", table)


def pruned_seconds(n_rows, seed):
    return seconds(partial(NonlinearICP(prune=True).fit, **system(n_rows, 8, seed)[0]))


def memory(options):
    n_rows, table = 30_000 if options.quick else 10**7, []
    for number, seed in enumerate(seeds(options, 3), 1):
        elapsed, peak = in_fresh_process("shortcuts", f"pruned_seconds({n_rows}, {seed})")
        table.append(
            {"System": number, "Seconds": f"{elapsed:.0f}", "Peak memory (MB)": round(peak)}
        )
    report(options, "early_memory", table)


def invalid_cost(n_spoiled, count):
    times = np.zeros(2)
    for seed in range(count):
        data = system(3000, 6, seed, n_environments=12, n_spoiled=n_spoiled)[0]
        fits = [NonlinearICP(max_invalid_environments=k).fit for k in (1, 0)]
        times += [seconds(partial(fit, **data)) for fit in fits]
    return np.divide(*times)


def first_query_cost(estimator, n_candidates, query):
    """Two moved causes, so that a quarter of the sets are accepted."""
    rng, site = np.random.default_rng(1), np.arange(3000) % 3
    X = rng.normal(size=(3000, n_candidates))
    X[:, :2] += np.column_stack([site, site == 1])
    y = np.sin(X[:, 0]) + X[:, 0] + np.tanh(X[:, 1]) + rng.normal(size=3000)
    y = y > 1.3 if isinstance(estimator, NonlinearICPClassifier) else y
    fit = seconds(partial(estimator.fit, X, y, environment=site))
    return seconds(partial(query, estimator, X)) / fit


def costs(options):
    count, wide = (1, 4) if options.quick else (6, 11)
    ratios = {
        "max_invalid_environments=1 of 12, none spoiled": invalid_cost(0, count),
        "The same, one spoiled": invalid_cost(1, count),
        f"The first effect on 100 rows, {wide} candidates": first_query_cost(
            NonlinearICP(), wide, lambda icp, X: icp.average_causal_effect(X[:100], {0: 1.0})
        ),
        f"The first predict, {wide - 2} candidates": first_query_cost(
            NonlinearICP(), wide - 2, NonlinearICP.predict
        ),
        f"The first predict_proba, {wide - 2} candidates": first_query_cost(
            NonlinearICPClassifier(), wide - 2, NonlinearICPClassifier.predict_proba
        ),
    }
    table = [{"Job": k, "Time, over the plain search's": f"{v:.2f}"} for k, v in ratios.items()]
    report(options, "query_costs", table)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (rows, agreement, memory, costs)})
