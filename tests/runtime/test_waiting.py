"""The clock here is simulated: it moves by a second with each fit of a test or a model."""

import time
import warnings

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

from skicp import InvariantGraph, MechanismChangeDetector, NonlinearICP
from skicp._base.warning import in_words
from skicp.exceptions import LongWaitWarning


class Clock:
    now = 0.0


class SlowTest(BaseEstimator):
    """Accepts the sets that hold a column whose first value is 7."""

    def fit(self, X, y, environment):
        Clock.now += 1
        self.pvalue_ = float(X is not None and 7 in np.asarray(X)[0])
        return self


class SlowModel(LinearRegression):
    seconds = 1

    def fit(self, X, y):
        Clock.now += self.seconds
        return super().fit(X, y)


@pytest.fixture(autouse=True)
def simulated_clock(monkeypatch):
    Clock.now = 0.0
    monkeypatch.setattr(time, "perf_counter", lambda: Clock.now)


def table(n_columns):
    rng, site = np.random.default_rng(0), np.arange(120) % 3
    X = rng.normal(size=(120, n_columns))
    X[0, 0] = 7
    return {"X": X, "y": X[:, 0] + rng.normal(size=120), "environment": site}


def first_warning(job):
    """Return the message, and how long it took to come. The job ends there."""

    class Heard(BaseException):
        pass

    def stop(message, *_):
        raise Heard(str(message))

    start = Clock.now
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", LongWaitWarning)
        warnings.showwarning = stop
        try:
            job()
        except Heard as heard:
            return str(heard), Clock.now - start
    return "", Clock.now - start


def test_a_long_search_says_so_at_once_with_an_estimate_and_advice():
    message, waited = first_warning(lambda: NonlinearICP(test=SlowTest()).fit(**table(14)))
    assert f"about {in_words(2**14)} more" in message
    assert 'screening="auto"' in message and "n_jobs" in message and "prune" not in message
    assert waited <= 5
    # Following that advice, even this slow test ends within a minute.
    assert not first_warning(
        lambda: NonlinearICP(test=SlowTest(), screening="auto").fit(**table(14))
    )[0]


def test_a_long_search_among_known_columns_is_told_to_prune():
    icp = NonlinearICP(test=SlowTest(), non_descendants=list(range(7)))
    message = first_warning(lambda: icp.fit(**table(7)))[0]
    assert "prune=True" in message and "screening" not in message


def test_the_estimate_allows_for_pruning_and_invalid_environments():
    icp = NonlinearICP(test=SlowTest(), prune=True)
    message = first_warning(lambda: icp.fit(**table(14)))[0]
    assert "hours" in message
    assert "prune=True" not in message
    assert not first_warning(lambda: NonlinearICP(test=SlowTest()).fit(**table(5)))[0]
    icp = NonlinearICP(test=SlowTest(), max_invalid_environments=1)
    assert "2 minutes" in first_warning(lambda: icp.fit(**table(5)))[0]


def test_it_is_said_once():
    with pytest.warns(LongWaitWarning) as caught:
        NonlinearICP(test=SlowTest()).fit(**table(8))
    assert [warning.category for warning in caught].count(LongWaitWarning) == 1


@pytest.mark.parametrize(
    ("kind", "wait"), [(InvariantGraph, "17 minutes"), (MechanismChangeDetector, "")]
)
def test_a_table_foresees_all_targets_from_within_the_first(kind, wait):
    """The detector first tries a few likely sets, so it cannot know yet how many will follow."""
    data = table(8)
    data["X"][0, 0] = 0
    search = kind(NonlinearICP(test=SlowTest()))
    message, waited = first_warning(lambda: search.fit(data["X"], environment=data["environment"]))
    assert message.startswith(f"The searches will take about {wait}")
    assert waited <= 10


def test_an_effect_foresees_its_draws_and_its_sets():
    data = table(3)
    icp = NonlinearICP(test=SlowTest(), regressor=SlowModel()).fit(**data)
    message, waited = first_warning(lambda: icp.average_causal_effect(data["X"][:1], {0: 1.0}))
    assert message.startswith("The effect will take about 14 minutes")
    assert "n_bootstrap" in message
    assert waited <= 10


def test_a_first_prediction_foresees_its_sets(monkeypatch):
    # Only the finalists are fitted, a dozen times in all.
    monkeypatch.setattr(SlowModel, "seconds", 20)
    data = table(6)
    icp = NonlinearICP(test=SlowTest(), regressor=SlowModel()).fit(**data)
    message, waited = first_warning(lambda: icp.predict(data["X"]))
    assert message.startswith("The choice of a model will take about")
    assert waited <= 5 * SlowModel.seconds


@pytest.mark.parametrize("verbose", [0, 1])
def test_verbose_shows_progress_for_effects_and_predictions(verbose, capsys):
    data = table(2)
    icp = NonlinearICP(verbose=verbose).fit(**data)
    for title, job in {
        "Effect": lambda: icp.predict_intervention(data["X"][:1]),
        "Choice of a model": lambda: icp.predict(data["X"]),
    }.items():
        capsys.readouterr()
        job()
        assert (f"{title}: 100%" in capsys.readouterr().out) == bool(verbose)
