"""Workers, clusters and faults."""

import os
import signal
import subprocess
import sys
import time
import uuid
import warnings
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_validate
from threadpoolctl import threadpool_info, threadpool_limits

from skicp import NonlinearICP
from skicp._runtime import workers
from skicp.exceptions import LongWaitWarning, SetEvaluationError
from skicp.independence import CombinedTest, LinearTest, ResidualCovarianceTest

pytestmark = pytest.mark.filterwarnings("ignore::skicp.exceptions.ModelRejectedWarning")


def define_spy():
    # Defined in a function so that it is pickled by value: workers cannot import this file.
    class Spy(BaseEstimator):
        """A linear test that logs each call, and can fail on the sets of one size."""

        def __init__(self, folder, fault=None, size=2):
            self.folder, self.fault, self.size = folder, fault, size

        def fit(self, X, y, *, environment):
            threads = max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")
            Path(self.folder, f"call-{os.getpid()}-{threads}-{uuid.uuid4().hex}").touch()
            self.pvalue_ = LinearTest().fit(X, y, environment=environment).pvalue_
            armed = Path(self.folder, "armed")
            if X.shape[1] == self.size and armed.exists():
                if self.fault == "raise":
                    raise ZeroDivisionError("broken")
                if self.fault == "die":
                    armed.unlink(missing_ok=True)
                if self.fault in ("die", "always die"):
                    os._exit(1)
                self.pvalue_ = self.fault
            return self

    return Spy


Spy = define_spy()


def take_calls(folder):
    calls = list(folder.glob("call-*"))
    for call in calls:
        call.unlink()
    return [tuple(map(int, call.name.split("-")[1:3])) for call in calls]


@pytest.fixture
def data(chain):
    return {"X": chain.X, "y": chain.y, "environment": chain.site}


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize(
    "options",
    [{}, {"prune": True}, {"regressor": "forest"}, {"test": "quantile_prediction"}],
    ids=str,
)
def test_results_do_not_depend_on_n_jobs(data, eager, options, backend):
    data = {name: values[:150] for name, values in data.items()}
    query = {"X": data["X"], "sets": [["cause"], ["child"], ["cause", "child"]], "n_bootstrap": 20}
    serial = NonlinearICP(random_state=0, **options).fit(**data)
    with joblib.parallel_config(backend):
        parallel = NonlinearICP(random_state=0, n_jobs=2, **options).fit(**data)
        assert eager
        eager.clear()
        bands = parallel.predict_intervention(**query).per_set
    assert len(eager) == 2
    assert parallel.set_pvalues_ == serial.set_pvalues_
    for labels, band in serial.predict_intervention(**query).per_set.items():
        assert_array_equal(bands[labels].lower, band.lower)


@pytest.mark.parametrize(("threshold", "stays_here"), [(np.inf, True), (0, False)])
def test_workers_start_only_when_worth_it(data, tmp_path, monkeypatch, threshold, stays_here):
    monkeypatch.setattr(workers, "_WORTH_WORKERS_SECONDS", threshold)
    with threadpool_limits(2, "blas"):
        NonlinearICP(test=Spy(tmp_path), n_jobs=2).fit(**data)
    processes, threads = map(set, zip(*take_calls(tmp_path), strict=True))
    assert (processes == {os.getpid()}) == stays_here
    assert threads == {1}


@pytest.mark.slow
def test_workers_map_the_prepared_data_and_do_not_copy_it(eager):
    class ReportsSharing(ResidualCovarianceTest):
        def _prepare(self, sample, seed):
            prepared = super()._prepare(sample, seed)

            def look(columns, twice):
                verdict = type(prepared).look(prepared, columns, twice)
                term = prepared.splines.design.terms[0]
                shared = all(isinstance(a, np.memmap) for a in (term.local.data, term.margins))
                return verdict._replace(pvalue=float(shared))

            prepared.look = look
            return prepared

    X = np.random.default_rng(0).normal(size=(40_000, 4))
    icp = NonlinearICP(test=ReportsSharing(), n_jobs=2)
    icp.fit(X[:, 1:], X[:, 0], environment=np.arange(40_000) % 2)
    assert list(icp.set_pvalues_.values()) == [0] + [1] * 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "combined", "n_jobs"),
    # Workers take seconds to start again after a failure, so they get one of each kind.
    [*product(["raise", np.nan, 1.5], [False, True], [1]), ("raise", False, 2), (np.nan, True, 2)],
)
def test_a_failure_names_its_set_and_leaves_no_fit(data, tmp_path, eager, fault, n_jobs, combined):
    test = Spy(tmp_path, fault, size=3)
    icp = NonlinearICP(test=CombinedTest(["linear", test]) if combined else test, n_jobs=n_jobs)
    icp.fit(**data)
    (tmp_path / "armed").touch()
    with pytest.raises(SetEvaluationError, match=r"\('cause', 'child', 'bystander'\)"):
        icp.fit(**data)
    assert not hasattr(icp, "causal_parents_")
    with pytest.raises(NotFittedError):
        icp.summary()


def test_a_regressor_that_predicts_nan_is_a_failure(data):
    class Broken(LinearRegression):
        def predict(self, X):
            return np.full(len(X), np.nan)

    with pytest.raises(SetEvaluationError, match=r"\('cause',\).*NaN"):
        NonlinearICP(Broken()).fit(**data)


INTERRUPTED = """
import os, pathlib, signal, sys, time
import numpy as np
from sklearn.base import BaseEstimator
from skicp import NonlinearICP

class Slow(BaseEstimator):
    def __init__(self, folder):
        self.folder = folder
    def fit(self, X, y, *, environment):
        pathlib.Path(self.folder, str(os.getpid())).touch()
        time.sleep(0.2)
        self.pvalue_ = 0.5
        return self

signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).normal(size=(50, 11))
icp = NonlinearICP(test=Slow(sys.argv[1]), n_jobs=2)
try:
    icp.fit(X[:, 1:], X[:, 0], environment=np.arange(50) % 2)
except KeyboardInterrupt:
    print([name for name in vars(icp) if name.endswith("_")], flush=True)
    input()
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_an_interrupt_leaves_no_workers_and_no_fit(tmp_path):
    command = [sys.executable, "-c", INTERRUPTED, str(tmp_path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        while len(list(tmp_path.iterdir())) < 3 and run.poll() is None:
            time.sleep(0.1)
        run.send_signal(signal.SIGINT)
        assert run.stdout.readline().strip() == "[]"
        pids = {int(path.name) for path in tmp_path.iterdir()}
        assert [pid for pid in pids if psutil.pid_exists(pid)] == [run.pid]
        run.communicate("\n")


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as local,
        Client(local) as client,
        joblib.parallel_config(backend="dask"),
    ):
        yield client


@pytest.mark.slow
def test_dask_gives_the_same_results_and_gets_the_data_once(data, cluster, tmp_path):
    class Arrivals:
        def __init__(self):
            self.folder = tmp_path

        def __setstate__(self, state):
            vars(self).update(state)
            Path(self.folder, f"call-{os.getpid()}-0-{uuid.uuid4().hex}").touch()

    class Tracked(ResidualCovarianceTest):
        def _prepare(self, sample, seed):
            prepared = super()._prepare(sample, seed)
            prepared.arrivals = Arrivals()
            return prepared

    serial = NonlinearICP(prune=True, n_jobs=1, random_state=0).fit(**data)
    remote = NonlinearICP(test=Tracked(), prune=True, random_state=0).fit(**data)
    arrivals = [pid for pid, _ in take_calls(tmp_path) if pid != os.getpid()]
    assert sorted(arrivals) == sorted(cluster.run(os.getpid).values())
    assert remote.set_pvalues_ == serial.set_pvalues_
    bands = [icp.predict_intervention(data["X"]).lower for icp in (serial, remote)]
    assert_array_equal(*bands)


@pytest.mark.slow
def test_dask_survives_a_killed_worker(data, cluster, tmp_path):
    expected = NonlinearICP(test="linear", n_jobs=1).fit(**data).set_pvalues_
    (tmp_path / "armed").touch()
    assert NonlinearICP(test=Spy(tmp_path, "die")).fit(**data).set_pvalues_ == expected
    assert not (tmp_path / "armed").exists()


@pytest.mark.slow
def test_dask_with_one_thread_and_a_set_that_always_kills_it(data, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    expected = NonlinearICP().fit(**data).set_pvalues_
    (tmp_path / "armed").touch()
    with (
        LocalCluster(n_workers=1, scheduler_kwargs={"allowed_failures": 1}, **options) as local,
        Client(local),
        joblib.parallel_config(backend="dask"),
    ):
        assert NonlinearICP().fit(**data).set_pvalues_ == expected
        with pytest.raises(SetEvaluationError, match=r"killed.*'cause', 'child', 'bystander'"):
            NonlinearICP(test=Spy(tmp_path, "always die", size=3)).fit(**data)


@pytest.mark.slow
def test_a_killed_local_worker_is_named(data, tmp_path, eager):
    (tmp_path / "armed").touch()
    with pytest.raises(SetEvaluationError, match="killed"):
        NonlinearICP(test=Spy(tmp_path, "always die", size=3), n_jobs=2).fit(**data)


@contextmanager
def threads_as_a_cluster(n_workers):
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with (
        LocalCluster(
            n_workers=n_workers, threads_per_worker=2, processes=False, **options
        ) as local,
        Client(local),
        joblib.parallel_config(backend="dask"),
    ):
        yield local


@pytest.fixture
def impatient():
    """Turns a wait that would never end into a failure."""

    def fail(*_):
        raise AssertionError("Still waiting after a minute.")

    previous = signal.signal(signal.SIGALRM, fail)
    signal.alarm(60)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, previous)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGALRM")
def test_fits_within_cross_validate_share_a_cluster_with_it(chain, impatient):
    def scores(n_jobs):
        icp, table = (
            NonlinearICP(environment="site", n_jobs=n_jobs),
            chain.X.assign(site=chain.site),
        )
        return cross_validate(icp, table, chain.y, n_jobs=n_jobs)["test_score"]

    expected = scores(1)
    with threads_as_a_cluster(1):
        assert_array_equal(scores(-1), expected)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGALRM")
def test_a_cluster_without_workers_is_announced_and_the_advice_works(data, impatient):
    expected, heard = NonlinearICP().fit(**data).set_pvalues_, []

    def follow_the_advice(message, category, *_):
        if category is LongWaitWarning:
            heard.append(str(message))
            local.scale(1)

    with threads_as_a_cluster(0) as local, warnings.catch_warnings():
        assert NonlinearICP(n_jobs=1).fit(**data).set_pvalues_ == expected
        warnings.simplefilter("always")
        warnings.showwarning = follow_the_advice
        assert NonlinearICP(n_jobs=-1).fit(**data).set_pvalues_ == expected
    assert len(heard) == 1
    assert "has no worker" in heard[0]
