"""Many rows, many candidates and two cores. Run it on an otherwise idle machine."""

import logging
import os
from contextlib import closing, suppress
from functools import partial
from itertools import combinations, pairwise
from threading import Thread
from time import perf_counter

import joblib
import numpy as np
from _common import ALPHA, in_fresh_process, main, repeat, report, seconds, seeds
from distributed import Client

from skicp import NonlinearICP, NonlinearICPClassifier
from skicp._data.reading import read_sample
from skicp._runtime.clock import Workload
from skicp._runtime.workers import SetRunner
from skicp.datasets import make_scenario
from skicp.independence import KernelTest, ResidualCovarianceTest, ResidualDistributionTest


def problem(n_rows, n_columns, n_environments=None):
    data = make_scenario("additive", n_rows, n_columns, 0)
    environment = data.environment if n_environments is None else np.arange(n_rows) % n_environments
    return {"X": data.data, "y": data.target, "environment": environment}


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


def refusal(options):
    def refuse(estimator, data):
        try:
            estimator.fit(**data)
        except ValueError:
            return
        raise AssertionError("The fit was not refused.")

    cases = {
        "1,000 candidates, no screening": (NonlinearICP(), problem(2000, 1000)),
        "6,000 environments": (NonlinearICP(), problem(60_000, 2, 6000)),
        "5 invalid environments of 50": (
            NonlinearICP(max_invalid_environments=5),
            problem(2000, 4, 50),
        ),
        "1,900 environments, one invalid": (
            NonlinearICP(max_invalid_environments=1),
            problem(40_000, 2, 1900),
        ),
        "2,000 environments in a series": (
            NonlinearICP(),
            problem(40_000, 2, 2000) | {"time": np.arange(40_000)},
        ),
        "3,000 classes": (
            NonlinearICPClassifier(),
            problem(40_000, 2) | {"y": np.arange(40_000) % 3000},
        ),
        "Exact kernel test, 100,000 rows": (KernelTest("exact"), problem(100_000, 2)),
    }
    times = {name: seconds(lambda case=case: refuse(*case)) for name, case in cases.items()}
    report(
        options,
        "scale_refusal",
        [{"Request": k, "Refused after (ms)": f"{1e3 * v:.1f}"} for k, v in times.items()],
    )


def floor_row(n_rows):
    data = problem(n_rows, 8)
    sample = read_sample(data["X"], data["y"], {"environment": data["environment"]})[0]
    sets = [s for size in range(9) for s in combinations(range(8), size)]
    sets, repeats = (sets[8::16], 2) if n_rows > 10**5 else (sets, 7)
    papers = ResidualDistributionTest().prepare(sample)
    default = ResidualCovarianceTest().prepare(sample)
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
            for work in (least_work, papers.pvalue, partial(default.look, twice=False))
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


def sites_seconds(*shape):
    return seconds(partial(NonlinearICP().fit, **problem(*shape)))


def rejects(n_environments, seed):
    rng, site = np.random.default_rng(seed), np.arange(10 * n_environments) % n_environments
    X = rng.normal(size=(len(site), 2)) + 0.7 * rng.normal(size=(n_environments, 2))[site]
    y = np.sin(X[:, 0]) + X[:, 1] + rng.normal(size=len(site))
    return ResidualCovarianceTest().fit(X, y, environment=site).pvalue_ <= ALPHA


def environments(options):
    few, many = np.min([[sites_seconds(10_000, 6, k) for k in (5, 200)] for _ in range(3)], axis=0)
    n_rows = 10_000 if options.quick else 200_000
    time, peak = in_fresh_process("scale", f"sites_seconds({n_rows}, 6, {n_rows // 200})")
    level = np.mean(repeat(rejects, [(50, seed) for seed in seeds(options, 2000)], options.jobs))
    answers = {
        "Time with 200 environments over that with 5, on 10,000 rows": f"{many / few:.1f}",
        f"{n_rows // 200:,} environments, {n_rows:,} rows, 6 candidates": (
            f"{time:.0f} s, {peak:.0f} MB"
        ),
        "True sets rejected, 50 environments of 10 rows": f"{level:.3f}",
    }
    report(options, "many_environments", [{"Measure": k, "Result": v} for k, v in answers.items()])


def deadly_task_seconds(through_joblib, patience):
    """Return how long it takes to hear of a task that kills its worker, or inf."""
    waited = [np.inf]

    def run():
        start = perf_counter()
        with suppress(Exception), joblib.parallel_config(backend="dask"):
            if through_joblib:
                joblib.Parallel(-1)(joblib.delayed(os._exit)(1) for _ in range(2))
            else:
                with closing(SetRunner(lambda _: os._exit(1), "ab", -1)) as runner:
                    list(runner.run([(0,), (1,)], Workload(2)))
        waited[0] = perf_counter() - start

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with Client(n_workers=2, threads_per_worker=1, **local):
        thread = Thread(target=run, daemon=True)
        thread.start()
        thread.join(patience)
        return waited[0]


def cluster(options):
    """Why skicp has a runner of its own for Dask."""
    rows, patience = [], 5 if options.quick else 120
    for name, through_joblib in {"skicp's own": False, "joblib's backend": True}.items():
        waited = deadly_task_seconds(through_joblib, patience)
        outcome = f"an error in {waited:.0f} s" if waited < np.inf else f"no word in {patience} s"
        rows.append({"Runner": name, "A task that kills its worker gives": outcome})
    report(options, "scale_cluster", rows)


if __name__ == "__main__":
    parts = {"rows": many_rows, "cores": cores, "refusal": refusal, "environments": environments}
    main(__doc__, {**parts, "floor": floor, "cluster": cluster})
