"""Speed on one core, as ratios to peers timed in the same run."""

import subprocess
import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from _common import (
    ALPHA,
    HERE,
    fertility_table,
    in_fresh_process,
    main,
    reference,
    reference_draws,
    report,
    seconds,
)
from scipy import stats

from skicp import NonlinearICP
from skicp.datasets import make_scenario
from skicp.independence import KernelTest, ResidualPredictionTest, paper_variants
from skicp.regression import SplineRegressor

PAPERS = "residual_distribution"


def row(task, ours, peer, theirs):
    return {
        "Task": task,
        "skicp (ms)": f"{1e3 * ours:.3g}" if ours < 1 else f"{1e3 * ours:.0f}",
        "Peer": peer,
        "Peer (ms)": f"{1e3 * theirs:.3g}" if theirs < 1 else f"{1e3 * theirs:.0f}",
        "Peer / skicp": f"{theirs / ours:.0f}" if theirs > 10 * ours else f"{theirs / ours:.2f}",
    }


def time_in_r(mode, X, y, environment, sets=()):
    with tempfile.TemporaryDirectory() as folder:
        table, listing = Path(folder, "table.csv"), Path(folder, "sets.txt")
        pd.DataFrame(X).assign(y=y, site=environment).to_csv(table, index=False)
        listing.write_text("".join(" ".join(labels) + "\n" for labels in sets))
        command = [
            "env",
            "OPENBLAS_NUM_THREADS=1",
            "Rscript",
            HERE / "peers.R",
            mode,
            table,
            listing,
        ]
        return [float(value) for value in subprocess.check_output(command, text=True).split()]


def complete_fertility():
    table, predictors = fertility_table(reference("data/fertility.csv"))
    table = table.dropna()
    return table[predictors], np.log(table.tfr), table.continent


def fertility_search(test=None):
    X, y, continent = complete_fertility()
    return seconds(lambda: NonlinearICP(test=test).fit(X, y, environment=continent), 3) / 512


def pygam_set(X, y, environment):
    from pygam import LinearGAM

    residuals = y - LinearGAM().fit(X, y).predict(X) if X.shape[1] else y
    masks = [environment == level for level in np.unique(environment)]
    stats.levene(*(residuals[mask] for mask in masks))
    return [stats.mannwhitneyu(residuals[mask], residuals[~mask]) for mask in masks]


def fertility(options):
    """Our time is a whole fit over 512 sets; the peers' is on every 16th set, by size."""
    X, y, continent = complete_fertility()
    sets = [s for size in range(10) for s in combinations(X, size)][
        8 :: 256 if options.quick else 16
    ]
    gam = time_in_r("gam", X, y, continent, sets)[0] / len(sets)
    arrays = [(X[list(s)].to_numpy(), y.to_numpy(), continent.to_numpy(str)) for s in sets]
    pygam_set(*arrays[0])
    loop = seconds(lambda: [pygam_set(*data) for data in arrays]) / len(sets)
    papers, default = fertility_search(PAPERS), fertility_search()
    rows = [
        row("E(ii), a fertility set", papers, "mgcv::gam and the same tests", gam),
        row("E(ii), a fertility set", papers, "pyGAM and the same tests", loop),
        row("Default test, a fertility set", default, "mgcv::gam and E's tests", gam),
    ]
    draws, totals = reference_draws()[: 3 if options.quick else None], {PAPERS: 0, None: 0}
    for X, y, environment, *_ in draws:
        for test in totals:
            icp = NonlinearICP(test=test)
            totals[test] += seconds(lambda: icp.fit(X, y, environment=environment))  # noqa: B023
    per_set = {test: total / 32 / len(draws) for test, total in totals.items()}
    rows.append(
        row("E(ii), a set of the study", per_set[PAPERS], "our default test", per_set[None])
    )
    report(options, "speed_search", rows)


def fit_seconds(test, data, repeats=1):
    return seconds(lambda: test.fit(data.data, data.target, environment=data.environment), repeats)


def tests(options):
    """One set of two columns and three environments."""
    from causallearn.utils.KCI.KCI import KCI_CInd

    n_rows, times, agreed = 300 if options.quick else 2000, np.zeros(2), []
    for seed, kind in enumerate(
        ["additive", "slope_shift", "mean_shift"] * (1 if options.quick else 4)
    ):
        data, ours, theirs = make_scenario(kind, n_rows, 2, seed), KernelTest("exact"), []
        columns = (data.target[:, None], data.environment[:, None] * 1.0, data.data)
        peer = seconds(lambda: theirs.extend(KCI_CInd().compute_pvalue(*columns)))  # noqa: B023
        times += fit_seconds(ours, data), peer
        agreed.append((ours.pvalue_ <= ALPHA) == (theirs[0] <= ALPHA))
    peer = f"causal-learn KCI; {sum(agreed)} of {len(agreed)} decisions agree"
    rows = [row(f"A, exact, n={n_rows}", times[0] / len(agreed), peer, times[1] / len(agreed))]

    data, variants = make_scenario("additive", n_rows, 2, 0), paper_variants()
    forests = time_in_r("forest", data.data, data.target, data.environment)
    for name, theirs in zip(("C", "D(iii)", "E(iv)"), forests, strict=True):
        ours = fit_seconds(variants[name], data, 5)
        rows.append(row(f"{name}, n={n_rows}", ours, "randomForest, the fits alone", theirs))

    data, draws = make_scenario("additive", 500, 2, 0), 39 if options.quick else 250
    default, forest = (
        fit_seconds(ResidualPredictionTest(residual_predictor=predictor, n_draws=draws), data)
        for predictor in (None, "forest")
    )
    report(options, "speed_tests", [*rows, row("B(i), n=500", default, "our forest form", forest)])


def costs(options):
    data = make_scenario("additive", 300 if options.quick else 2000, 2, 0)
    rows = []
    for name, test in {"Default": None, **paper_variants(), "Linear": "linear"}.items():
        icp = NonlinearICP(test=test, always_include=[0, 1])
        rows.append({"Test": name, "ms": round(1e3 * fit_seconds(icp, data, 3))})
    report(options, "test_costs", rows)


def bootstrap(options):
    data = make_scenario("additive", 2000, 3, 0)
    X, y = data.data, data.target

    def band():
        icp = NonlinearICP(test="linear").fit(X, y, environment=data.environment)
        return seconds(lambda: icp.predict_intervention(X[:100], sets=[(0, 1, 2)]))

    noise = np.random.default_rng(0).normal(size=(200, len(y)))
    refits = seconds(lambda: [SplineRegressor().fit(X, y + row).predict(X[:100]) for row in noise])
    ours = min(band() for _ in range(3))
    report(
        options,
        "speed_bootstrap",
        [row("200 draws, n=2000, 3 columns", ours, "200 refits", refits)],
    )


def low_rank_kernel(n_rows):
    return fit_seconds(
        KernelTest("low_rank", random_state=0), make_scenario("additive", n_rows, 2, 0), 2
    )


def large_bands(n_rows):
    data = make_scenario("additive", n_rows, 3, 0)
    icp = NonlinearICP(alpha=0.01).fit(data.data, data.target, environment=data.environment)
    return seconds(lambda: icp.average_causal_effect(data.data, {0: 0.0}, simultaneous=True))


def memory(options):
    n = 4000 if options.quick else 100_000
    calls = {
        "E(ii), a fertility set": f"fertility_search('{PAPERS}')",
        "Default test, a fertility set": "fertility_search()",
        **{f"A, low rank, n={rows}": f"low_rank_kernel({rows})" for rows in (n // 4, n // 2, n)},
        f"Bands for {n} rows, fitted on as many": f"large_bands({n})",
    }
    results = {task: in_fresh_process("speed", call) for task, call in calls.items()}
    rows = [
        {"Task": task, "Seconds": f"{time:.2g}", "Peak memory (MB)": round(peak)}
        for task, (time, peak) in results.items()
    ]
    report(options, "memory", rows)


if __name__ == "__main__":
    parts = {"fertility": fertility, "tests": tests, "costs": costs, "bootstrap": bootstrap}
    main(__doc__, {**parts, "memory": memory})
