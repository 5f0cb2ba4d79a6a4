import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from sklearn.utils import Bunch
from threadpoolctl import threadpool_limits

from skicp._runtime import workers

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    # Idle threads spin, and crawl when tests run side by side.
    with threadpool_limits(1):
        yield


@pytest.fixture
def reference():
    folder = os.environ.get("SKICP_REFERENCE_DATA")
    if not folder:
        pytest.skip("SKICP_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture
def chain():
    """cause -> y -> child, and one bystander. The site moves the cause and the child."""
    rng = np.random.default_rng(0)
    site = np.arange(600) % 3
    cause = rng.normal(size=600) + site
    y = np.sin(cause) + cause + 0.5 * rng.normal(size=600)
    child = y + 0.5 * rng.normal(size=600) + 1.0 * (site == 1)
    X = pd.DataFrame({"cause": cause, "child": child, "bystander": rng.normal(size=600)})
    return Bunch(X=X, y=y, site=site)


@pytest.fixture
def simple():
    """Draws x -> y in three environments that shift x."""

    def draw(seed=0, n_rows=900):
        rng, site = np.random.default_rng(seed), np.arange(n_rows) % 3
        x = site + rng.normal(size=n_rows)
        return Bunch(x=x, y=x + 0.5 * rng.normal(size=n_rows), site=site, rng=rng)

    return draw


@pytest.fixture
def eager(monkeypatch):
    """Workers start however short a job is. This lists the sets that were sent to them."""
    sent, dispatch = [], workers.SetRunner._dispatch
    monkeypatch.setattr(workers, "_WORTH_WORKERS_SECONDS", 0)
    monkeypatch.setattr(
        workers.SetRunner, "_dispatch", lambda self, sets: sent.extend(sets) or dispatch(self, sets)
    )
    return sent
