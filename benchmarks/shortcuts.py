"""Work that is skipped: what it saves, and whether the answer stays. Times are of one core."""

from functools import partial
from unittest.mock import patch

import numpy as np
from _common import (
    FIRST_SEED,
    in_fresh_process,
    judge,
    main,
    mean_cells,
    repeat,
    report,
    seconds,
    seeds,
)
from _real_data import fertility, sachs
from _searches import rejects_the_parents

from skicp import NonlinearICP, NonlinearICPClassifier
from skicp._search import plan, tester
from skicp.datasets import (
    INVARIANT_SCENARIOS,
    make_causal_system,
    make_scenario,
    make_target_scenario,
)
from skicp.effects._bootstrap import noise_chunks
from skicp.independence import ResidualCovarianceTest
from skicp.regression._design import JointDesign, SetDesign, SharedDesign


def system(n_rows, n_candidates, seed, **faults):
    data = make_causal_system(n_rows, n_candidates + 1, random_state=seed, **faults)
    return {"X": data.data, "y": data.target, "environment": data.environment}, data.parents


def both_times(n_rows, n_candidates, settings, seed):
    data, icp = system(n_rows, n_candidates, seed)[0], NonlinearICP(prune=True, **settings)
    with_it = seconds(partial(icp.fit, **data))
    with patch.object(plan, "_FEWEST_ROWS", np.inf):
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


def verdicts(icp):
    return [icp.result_.result.verdict_on(column) for column in range(icp.n_features_in_)]


def agreement_draw(seed):
    data, parents = system(24_000, 5, seed)
    quick, full = (NonlinearICP(prune=prune).fit(**data) for prune in (True, False))
    return {
        "Same parents": quick.causal_parents_ == full.causal_parents_,
        "Wrong cause": judge(quick.causal_parents_, parents)["error"],
        "True set rejected early": parents in quick.result_.result.rejected_early,
        "Same verdicts": verdicts(quick) == verdicts(full),
        "Robustness is a lower bound": all(quick.robustness_ <= full.robustness_ + 1e-3),
        "Same diagnostics": [d.kind for d in quick.diagnostics_]
        == [d.kind for d in full.diagnostics_],
    }


def tail_draw(kind, seed):
    make = make_scenario if kind in INVARIANT_SCENARIOS else make_target_scenario
    data = make(kind, tester.FIRST_SIZE, 1 + seed % 3, random_state=seed)
    given = {"environment": data.environment, "groups": data.get("groups")}
    return rejects_the_parents(data.data, data.target, alpha=0.05 * tester.SUBSAMPLE_SHARE, **given)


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


def two_causes(n_rows, n_candidates):
    """Two moved causes, so that a quarter of the sets are accepted."""
    rng, site = np.random.default_rng(1), np.arange(n_rows) % 3
    X = rng.normal(size=(n_rows, n_candidates))
    X[:, :2] += np.column_stack([site, site == 1])
    y = np.sin(X[:, 0]) + X[:, 0] + np.tanh(X[:, 1]) + rng.normal(size=n_rows)
    return {"X": X, "y": y, "environment": site}


def search(data, estimator=NonlinearICP, **settings):
    return partial(estimator(**settings).fit, **data)


def first_effect(n_rows=3000):
    icp = NonlinearICP().fit(**(data := two_causes(n_rows, 9)))
    return partial(icp.average_causal_effect, data["X"][:100], {0: 1.0})


def with_gaps():
    data = two_causes(3000, 6)
    data["X"][np.random.default_rng(0).random(data["X"].shape) < 0.05] = np.nan
    return search(data, missing="drop")


def of_four_classes():
    data = two_causes(10_000, 5)
    return search(data | {"y": np.digitize(data["y"], [0, 1.3, 2.6])}, NonlinearICPClassifier)


def own_design(shared, columns):
    depth = shared._depth(len(columns))
    joint = JointDesign([shared.terms[k] for k in columns], depth, shared.responses)
    return SetDesign(joint, range(len(columns)), depth)


# For each: the job that it is meant for, what to replace so that it is off, and by what.
SHORTCUTS = {
    "A summary's bands from few sets": (
        lambda: NonlinearICP().fit(**two_causes(3000, 9)).summary,
        "effects._query.telling_sets",
        lambda fit, sets, column: sets,
    ),
    "Sums by distinct value": (
        lambda: search(sachs("erk").data),
        "regression._term._ROWS_PER_TIE",
        np.inf,
    ),
    "Sparse sums for a long table's Gram matrix": (
        lambda: search(system(200_000, 8, 1)[0], prune=True),
        "regression._design._SPARSE_WIDTH",
        np.inf,
    ),
    "Remembered features of a query": (first_effect, "regression._basis._MOST_REMEMBERED_ROWS", 0),
    "Refits in single precision": (first_effect, "regression._refits._LEAST_PIVOT", np.inf),
    "One draw of signs for all sets": (
        first_effect,
        "effects._bootstrap.Noise.chunks",
        lambda self, scheme, residuals: noise_chunks(scheme, residuals, 200, self.seed),
    ),
    "Shared designs for large sets": (
        lambda: search(two_causes(3000, 26), always_include=list(range(21))),
        "regression._design.SharedDesign.subset",
        own_design,
    ),
    "One basis for incomplete rows": (
        with_gaps,
        "independence._covariance.prepared._LEAST_SHARED",
        2,
    ),
    "Short designs in single precision": (
        lambda: search(fertility().data | {"groups": None}),
        "independence._covariance.prepared.rough_if_it_pays",
        lambda design: design,
    ),
    "A design for one set": (
        lambda: partial(ResidualCovarianceTest().fit, **two_causes(50_000, 7)),
        "regression._regressor.SharedDesign",
        lambda terms, responses, is_one_set: SharedDesign(terms, responses),
    ),
    "Thinned rows for classes": (of_four_classes, "regression._classes._THINNED_ROWS", 10**9),
}


def cost_without(job, target, replacement):
    """The best of three runs each, in turn, so that a drift in the machine's speed is shared."""
    times = np.zeros((3, 2))
    for pair in times:
        pair[0] = seconds(job())
        with patch(f"skicp.{target}", replacement):
            pair[1] = seconds(job())
    return times[:, 1].min() / times[:, 0].min()


def unpacked_seconds(n_rows, seed):
    with patch("skicp.regression._term.LONGEST_UNPACKED", np.inf):
        return pruned_seconds(n_rows, seed)


def earnings(options):
    """Code that only saves time or memory must save a tenth on the job that it is meant for."""
    cases = list(SHORTCUTS.items())[: 1 if options.quick else None]
    ratios = {f"{name}: time": cost_without(*case) for name, case in cases}
    n_rows = 30_000 if options.quick else 4 * 10**6
    packed, unpacked = (
        in_fresh_process("shortcuts", f"{job}({n_rows}, {FIRST_SEED})")[1]
        for job in ("pruned_seconds", "unpacked_seconds")
    )
    ratios["Packed terms: peak memory"] = unpacked / packed
    table = [{"Shortcut": k, "Without it, over with it": f"{v:.2f}"} for k, v in ratios.items()]
    report(options, "shortcut_earnings", table)


if __name__ == "__main__":
    main(__doc__, {"rows": rows, "agreement": agreement, "earnings": earnings})
