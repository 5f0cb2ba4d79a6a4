"""The default search beside an earlier commit, on one core. Run it on an otherwise idle machine."""

import io
import pickle
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from _common import ALPHA, HERE, in_fresh_process, main, repeat, report, seconds, seeds
from _real_data import fertility, sachs
from scale import problem

from skicp import NonlinearICP
from skicp.independence import ResidualCovarianceTest

RELEASE = "405976a"
# Run by both versions, so it uses only what the release had. It prints seconds per line read.
WORKER = """
import pickle, sys, time, warnings
from skicp import NonlinearICP
warnings.simplefilter("ignore")
for line in sys.stdin:
    with open(line.strip(), "rb") as file:
        data = pickle.load(file)
    start = time.perf_counter()
    NonlinearICP().fit(**data)
    print(time.perf_counter() - start, flush=True)
"""


def start_worker(folder, stack):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return stack.enter_context(
        subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, **pipes)
    )


def ask(worker, path):
    print(path, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def searches(options):
    """The two versions take turns, so that a drift in the machine's speed affects both."""
    cases = {
        "Fertility, 512 sets": (fertility().data | {"groups": None}, 7),
        "Sachs, raf, 1,024 sets": (sachs("raf").data, 3),
        "A million rows, 32 sets": (problem(5000 if options.quick else 10**6, 5), 2),
        "200 environments, 10,000 rows, 16 sets": (problem(10_000, 4, 200), 2),
    }
    archive = subprocess.check_output(["git", "archive", RELEASE, "skicp"], cwd=HERE.parent)
    rows = []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        with tarfile.open(fileobj=io.BytesIO(archive)) as sources:
            sources.extractall(folder, filter="data")
        workers = [start_worker(place, stack) for place in (folder, HERE.parent)]
        path = Path(folder, "data")
        for name, (data, count) in cases.items():
            path.write_bytes(pickle.dumps(data))
            rounds = [
                [ask(worker, path) for worker in workers]
                for _ in range(1 if options.quick else count)
            ]
            then, now = np.median(rounds, axis=0)
            ratio = np.median(np.divide(*np.transpose(rounds)))
            rows.append(
                {
                    "Search": name,
                    f"{RELEASE} (s)": f"{then:.2f}",
                    "Now (s)": f"{now:.2f}",
                    "Speed-up": f"{ratio:.2f}",
                }
            )
    report(options, "release", rows)


def fit_seconds(*shape):
    return seconds(partial(NonlinearICP().fit, **problem(*shape)))


def rejects(n_environments, seed):
    rng, site = np.random.default_rng(seed), np.arange(10 * n_environments) % n_environments
    X = rng.normal(size=(len(site), 2)) + 0.7 * rng.normal(size=(n_environments, 2))[site]
    y = np.sin(X[:, 0]) + X[:, 1] + rng.normal(size=len(site))
    return ResidualCovarianceTest().fit(X, y, environment=site).pvalue_ <= ALPHA


def environments(options):
    few, many = np.min([[fit_seconds(10_000, 6, k) for k in (5, 200)] for _ in range(3)], axis=0)
    n_rows = 10_000 if options.quick else 200_000
    time, peak = in_fresh_process("release", f"fit_seconds({n_rows}, 6, {n_rows // 200})")
    level = np.mean(repeat(rejects, [(50, seed) for seed in seeds(options, 2000)], options.jobs))
    answers = {
        "Time with 200 environments over that with 5, on 10,000 rows": f"{many / few:.1f}",
        f"{n_rows // 200:,} environments, {n_rows:,} rows, 6 candidates": (
            f"{time:.0f} s, {peak:.0f} MB"
        ),
        "True sets rejected, 50 environments of 10 rows": f"{level:.3f}",
    }
    report(options, "many_environments", [{"Measure": k, "Result": v} for k, v in answers.items()])


if __name__ == "__main__":
    main(__doc__, {"searches": searches, "environments": environments})
