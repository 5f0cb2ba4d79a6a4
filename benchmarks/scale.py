"""Many rows, many candidates and two cores. Run it on an otherwise idle machine."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
from _common import in_fresh_process, judge, main, repeat, report, seconds, with_error

from skicp import NonlinearICP
from skicp._data.reading import read_sample
from skicp.datasets import make_scenario
from skicp.independence import KernelTest, ResidualCovarianceTest, ResidualDistributionTest


def problem(n_rows, n_columns):
    data = make_scenario("additive", n_rows, n_columns, 0)
    return {"X": data.data, "y": data.target, "environment": data.environment}


def fit_seconds(n_rows, n_columns, repeats=1, **parameters):
    data = problem(n_rows, n_columns)
    return seconds(lambda: NonlinearICP(random_state=0, **parameters).fit(**data), repeats)


def many_rows(options):
    sizes = (1000, 3000) if options.quick else (10_000, 100_000, 1_000_000)
    runs = [in_fresh_process("scale", f"fit_seconds({n}, 8, {1 + (n < 10**6)})") for n in sizes]
    steps = ["", *(f"{large[0] / small[0]:.1f}" for small, large in pairwise(runs))]
    rows = [
        {
            "Rows": f"{n:,}",
            "Seconds": f"{time:.1f}",
            "Times the row above": step,
            "Peak memory (MB)": round(peak),
        }
        for n, (time, peak), step in zip(sizes, runs, steps, strict=True)
    ]
    report(options, "scale_rows", rows)


def cores(options):
    """Each time is of a fresh process, so it includes starting the workers."""
    wide, narrow = (6, 2) if options.quick else (16, 8)
    forests = "test='residual_distribution', regressor='forest'"
    searches = {
        f"Default test, {wide} candidates": f"2000, {wide}",
        f"E(iv), {narrow} candidates": f"2000, {narrow}, {forests}",
        "Default test, 3 candidates": "2000, 3",
    }
    rows = []
    for name, arguments in searches.items():
        (one, peak), (two, _) = (
            in_fresh_process("scale", f"fit_seconds({arguments}, n_jobs={jobs})") for jobs in (1, 2)
        )
        times = {
            "n_jobs=1 (s)": f"{one:.3g}",
            "n_jobs=2 (s)": f"{two:.3g}",
            "Speed-up": f"{one / two:.2f}",
        }
        rows.append({"Search": name, **times, "Peak memory, n_jobs=1 (MB)": round(peak)})
    report(options, "scale_cores", rows)


def screened_draw(seed, fraction, n_columns):
    """Three parents, of which one is invisible to correlation, a child, and noise columns."""
    rng = np.random.default_rng(seed)
    site, X = np.arange(2000) % 4, rng.normal(size=(2000, n_columns))
    X[:, :3] += site[:, None] == [1, 2, 3]
    y = (
        0.6 * (X[:, 0] - 0.25) ** 2
        + 1.2 * np.sin(3 * X[:, 1])
        + 0.8 * X[:, 2]
        + rng.normal(size=2000)
    )
    X[:, 3] += y + (site == 1)
    order = rng.permutation(n_columns)
    parents = np.flatnonzero(order < 3).tolist()
    icp = NonlinearICP(screening=6, screening_fraction=fraction, prune=True, random_state=seed + 1)
    icp.fit(X[:, order], y, environment=site)
    return {
        **judge(icp.causal_parents_, parents),
        "kept": set(parents) <= set(icp.screened_candidates_),
    }


def screening(options):
    n_draws, n_columns, rows = *((2, 30) if options.quick else (200, 1000)), []
    for fraction in (None, 0.3):
        work = [(seed, fraction, n_columns) for seed in range(n_draws)]
        draws = pd.DataFrame(repeat(screened_draw, work, options.jobs))
        names = {"All parents kept": "kept", "Family-wise error": "error", "Jaccard": "jaccard"}
        rates = {name: with_error(draws[key]) for name, key in names.items()}
        rows.append({"screening_fraction": str(fraction), **rates})
    report(options, "scale_screening", rows)


def refusal(options):
    def refuse(estimator, data):
        try:
            estimator.fit(**data)
        except ValueError:
            return
        raise AssertionError("The fit was not refused.")

    cases = {
        "1,000 candidates, no screening": (NonlinearICP(), problem(2000, 1000)),
        "Exact kernel test, 100,000 rows": (KernelTest("exact"), problem(100_000, 2)),
    }
    times = {name: seconds(lambda case=case: refuse(*case)) for name, case in cases.items()}
    report(
        options,
        "scale_refusal",
        [{"Request": k, "Refused after (ms)": f"{1e3 * v:.2g}"} for k, v in times.items()],
    )


def floor_row(n_rows):
    data = problem(n_rows, 8)
    sample = read_sample(data["X"], data["y"], {"environment": data["environment"]})[0]
    sets = [s for size in range(9) for s in combinations(range(8), size)]
    sets, repeats = (sets[8::16], 2) if n_rows > 10**5 else (sets, 7)
    papers, default = (
        ResidualDistributionTest().prepare(sample),
        ResidualCovarianceTest().prepare(sample),
    )
    bases = [(term.local, np.ones(term.local.shape[1])) for term in papers.model.design.terms]

    def least_work(columns):
        residuals = data["y"].copy()
        for column in columns:
            residuals -= bases[column][0] @ bases[column][1]
        residuals.sort()

    # Interleaved, so that a drift in the machine's speed affects all three alike.
    rounds = [
        [
            seconds(lambda work=work: list(map(work, sets)))
            for work in (least_work, papers.pvalue, default.pvalue)
        ]
        for _ in range(repeats)
    ]
    least, paper, ours = 1e3 * np.min(rounds, axis=0) / len(sets)
    return {
        "Rows": f"{n_rows:,}",
        "Floor (ms)": f"{least:.3g}",
        "E(ii) (ms)": f"{paper:.3g}",
        "E(ii) / floor": f"{paper / least:.1f}",
        "Default (ms)": f"{ours:.3g}",
        "Default / floor": f"{ours / least:.1f}",
    }


def floor(options):
    """The floor is one product with the set's sparse basis, and one sort of n numbers."""
    report(
        options,
        "scale_floor",
        [floor_row(n) for n in ((500,) if options.quick else (500, 5000, 10**6))],
    )


if __name__ == "__main__":
    parts = {"rows": many_rows, "cores": cores, "screening": screening, "refusal": refusal}
    main(__doc__, {**parts, "floor": floor})
