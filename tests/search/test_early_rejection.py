import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.base import BaseEstimator, clone

from skicp import MechanismChangeDetector, NonlinearICP, NonlinearICPClassifier
from skicp._data.folds import subsample
from skicp._data.reading import read_sample
from skicp._search import tester
from skicp.datasets import make_causal_system
from skicp.independence import ResidualCovarianceTest, ResidualPredictionTest
from skicp.regression import _term
from tests.helpers import kinds, text_of

N_ROWS = 24_000


def system(seed=0, noise=None):
    """a and b cause y. The sites move them and a child."""
    rng = np.random.default_rng(seed)
    site = np.arange(N_ROWS) * 3 // N_ROWS
    a, b, own, wind = rng.normal(size=(4, N_ROWS)) + np.outer([1.5, 0, 0, 0], site == 1)
    b += 1.5 * (site == 2)
    y = np.tanh(a) * 2 + b + (rng.normal(size=N_ROWS) if noise is None else noise)
    X = pd.DataFrame({"a": a, "b": b, "child": y + own + (site == 1), "wind": wind})
    return {"X": X, "y": y, "environment": site}


def sizes(icp):
    result = icp.result_.result
    return {result.named(s): outcome.n_rows for s, outcome in result.outcomes.items()}


@pytest.mark.slow
def test_only_contenders_see_all_rows_and_the_answer_is_the_full_search_s():
    quick, full = (NonlinearICP(prune=prune).fit(**system()) for prune in (True, False))
    assert quick.causal_parents_ == full.causal_parents_ == ("a", "b")
    assert 2000 in sizes(quick).values()
    assert sizes(quick)["a", "b"] == 0
    assert not any(sizes(full).values())
    share = 1 - tester.SUBSAMPLE_SHARE
    assert quick.set_pvalues_["a", "b"] == pytest.approx(full.set_pvalues_["a", "b"] / share)
    assert np.all(quick.robustness_ <= full.robustness_)
    # A subsample's bound lies about four standard errors below its estimate.
    assert_allclose(quick.robustness_, full.robustness_, atol=7 / np.sqrt(2000))
    early = quick.result_.result.rejected_early.values()
    assert min(o.violation - o.least_tolerance for o in early) > 2.5 / np.sqrt(2000)
    assert kinds(quick) == []
    assert "rejected on 2,000 of the rows" in text_of(quick)
    assert "robustness may be a lower bound" in text_of(quick)


class OfTheRowCount(BaseEstimator):
    def __init__(self, on_few=1.0, on_all=1.0):
        self.on_few, self.on_all = on_few, on_all

    def fit(self, X, y, environment):
        self.pvalue_ = self.on_all if len(y) == N_ROWS else self.on_few
        return self


@pytest.mark.parametrize(
    ("on_few", "on_all", "is_rejected"),
    [(0.99e-4, 1, True), (1.01e-4, 1, False), (1, 0.04989, True), (1, 0.04991, False)],
)
def test_the_levels_of_all_sizes_add_up_to_alpha(on_few, on_all, is_rejected):
    icp = NonlinearICP(test=OfTheRowCount(on_few, on_all), prune=True).fit(**system())
    assert (icp.model_rejected_ or any(sizes(icp).values())) == is_rejected


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_systems_give_the_parents_of_the_full_search(seed):
    data = make_causal_system(N_ROWS, 5, random_state=seed)
    quick, full = (
        NonlinearICP(prune=prune).fit(data.data, data.target, environment=data.environment)
        for prune in (True, False)
    )
    assert quick.causal_parents_ == full.causal_parents_
    assert quick.defining_sets_ == full.defining_sets_
    assert quick.to_frame().verdict.equals(full.to_frame().verdict)
    assert np.all(quick.robustness_ <= full.robustness_ + 1e-3)


def part_of(**passed):
    data = system()
    rows = {"row": np.arange(N_ROWS)}
    sample = read_sample(rows, data["y"], {"environment": data["environment"], **passed})[0]
    part = subsample(sample, 2000)
    return None if part is None else part.candidates[0].values.astype(int)


def test_a_subsample_keeps_groups_and_stretches_of_time_whole():
    assert set(np.bincount(part_of(groups=np.arange(N_ROWS) // 10) // 10)) == {0, 10}
    assert part_of(groups=np.arange(N_ROWS) // 100) is None
    rows = part_of(time=np.arange(N_ROWS) // 4)
    assert set(np.bincount(rows // 4)) == {0, 4}
    assert np.count_nonzero(np.diff(rows) > 1) == 15
    assert len(rows) == pytest.approx(2000, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "passed"),
    [
        ({"tolerance": 0.03}, {}),
        ({"test": "residual_distribution"}, {}),
        ({"non_descendants": "wind"}, {}),
        ({"screening": 3}, {}),
        ({}, {"groups": np.arange(N_ROWS) // 10}),
        ({}, {"time": np.arange(N_ROWS), "environment": None}),
    ],
)
def test_it_works_with_other_features(settings, passed, monkeypatch):
    monkeypatch.setattr("skicp._search.rechecks.MOST_CONTENDERS", 2)
    icp = NonlinearICP(prune=True, alpha=0.01, **settings).fit(**system() | passed)
    assert icp.causal_parents_ == ("a", "b")
    assert icp.result_.result.rejected_early


def case(name):
    if name == "series":
        noise = lfilter([0.6], [1, -0.8], np.random.default_rng(9).normal(size=N_ROWS))
        return NonlinearICP(), system(noise=noise) | {"time": np.arange(N_ROWS)}
    data = system()
    if name == "classes":
        return NonlinearICPClassifier(), data | {"y": data["y"] > 1}
    if name == "missing":
        data["X"].loc[::7, "a"] = np.nan
        return NonlinearICP(missing="drop"), data
    run = np.arange(N_ROWS) // 4000
    spoiled = {"X": data["X"].drop(columns="wind"), "environment": run, "y": data["y"] + (run == 0)}
    return NonlinearICP(max_invalid_environments=1), data | spoiled


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series", "classes", "missing", "invalid"])
def test_other_kinds_of_data_give_the_answer_of_the_full_search(name):
    icp, data = case(name)
    quick, full = (clone(icp).set_params(prune=prune).fit(**data) for prune in (True, False))
    assert quick.result_.result.rejected_early
    assert quick.defining_sets_ == full.defining_sets_
    assert quick.invalid_environments_ == full.invalid_environments_
    assert quick.result_.result.pvalues[0, 1] == pytest.approx(
        full.result_.result.pvalues[0, 1], rel=0.01
    )


@pytest.mark.slow
def test_a_rejected_model_is_explained_and_a_change_described():
    data = system()
    data["y"] += data["environment"] == 2
    icp = NonlinearICP(prune=True).fit(**data)
    assert icp.model_rejected_
    assert "what differs most" in text_of(icp)
    table = data["X"].drop(columns="child").assign(y=data["y"])
    detector = MechanismChangeDetector().fit(table, environment=data["environment"], targets="y")
    assert detector.to_frame()["size"]["y"] == pytest.approx(1, abs=0.06)
    lenient = MechanismChangeDetector(NonlinearICP(tolerance=1.01 * detector.scores_[0]))
    assert not lenient.fit(table, environment=data["environment"], targets="y").changed_


@pytest.mark.slow
def test_it_does_not_start_where_it_cannot_pay():
    data = system()
    few = {name: values[::2] for name, values in data.items()}
    rare = data | {"y": data["y"] > np.quantile(data["y"], 0.99)}
    assert not any(sizes(NonlinearICP(prune=True).fit(**few)).values())
    assert not any(sizes(NonlinearICPClassifier(prune=True).fit(**rare)).values())
    coarse = NonlinearICP(test=ResidualPredictionTest(n_draws=19), prune=True, alpha=0.01)
    with pytest.warns(UserWarning, match="smallest p-value"):
        assert not any(sizes(coarse.fit(**data)).values())


@pytest.mark.slow
def test_a_memory_serves_another_alpha(tmp_path, monkeypatch):
    first = NonlinearICP(prune=True, memory=tmp_path).fit(**system())
    expected = first.set_pvalues_
    monkeypatch.setattr("skicp._search.evaluator.Evaluator.prepare", None)
    again = NonlinearICP(prune=True, memory=tmp_path, alpha=0.049).fit(**system())
    assert again.set_pvalues_ == expected
    assert sizes(again) == sizes(first)


@pytest.mark.parametrize("kind", ["number", "classes", "many environments"])
def test_packed_terms_give_the_same_p_value(kind, monkeypatch):
    data = {name: values[::10] for name, values in system().items()}
    data["X"] = data["X"].assign(kind=pd.Categorical(np.arange(2400) % 3)).drop(columns="child")
    data["X"].loc[::70, "wind"] = np.nan
    if kind == "classes":
        data["y"] = data["y"] > 1
    if kind == "many environments":
        data["environment"] = np.arange(2400) // 60
    test = ResidualCovarianceTest(missing="drop")
    expected = test.fit(**data).pvalue_
    monkeypatch.setattr(_term, "LONGEST_UNPACKED", 0)
    monkeypatch.setattr(_term, "_CHUNK_ROWS", 500)
    assert_allclose(test.fit(**data).pvalue_, expected, rtol=1e-3)


def test_each_subsample_has_a_cache_of_its_own(tmp_path, monkeypatch):
    """On few rows every set passes, so a shared cache would hand that on to all rows."""
    monkeypatch.setattr("skicp._runtime.cache._installed_code", lambda settings: [])
    icp = NonlinearICP(test=OfTheRowCount(1.0, 0.001), prune=True, memory=tmp_path)
    for _ in range(2):
        assert icp.fit(**system()).model_rejected_
    assert len({path.parent for path in tmp_path.rglob("*.json")}) == 2


@pytest.mark.slow
def test_two_subsamples_do_not_share_a_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(tester, "FIRST_SIZE", 60)
    expected = NonlinearICP(prune=True).fit(**system())
    assert max(sizes(expected).values()) > tester.FIRST_SIZE
    for _ in range(2):
        icp = NonlinearICP(prune=True, memory=tmp_path).fit(**system())
        assert (icp.set_pvalues_, sizes(icp)) == (expected.set_pvalues_, sizes(expected))


@pytest.mark.slow
def test_the_result_is_complete_when_fit_returns(monkeypatch):
    data = system()
    icp = NonlinearICP(prune=True).fit(**data)
    names = ["robustness_", "pvalues_", "min_tolerance_", "set_pvalues_", "accepted_sets_"]
    before = pickle.dumps([vars(icp)[name] for name in names])
    outcomes = dict(icp.result_.result.outcomes)
    icp.summary(), icp.to_frame(), icp.predict(data["X"][:5])
    monkeypatch.setattr("skicp._search.evaluator.Evaluator.verdicts", None)
    assert pickle.dumps([getattr(icp, name) for name in names]) == before
    assert icp.result_.result.outcomes == outcomes
    assert icp.defining_sets_ == [("a",), ("b",)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("fault", ["a slight offset", "a gross one"])
def test_fit_takes_the_looks_that_its_warnings_need(fault, monkeypatch):
    data = system()
    site = data["environment"]
    if fault == "a slight offset":
        # The flag is no cause, but makes up for an offset that a subsample can just see.
        monkeypatch.setattr(tester, "SUBSAMPLE_SHARE", 0.2)
        data["X"]["wind"] += 3 * (site == 0)
        data["y"] = data["y"] + 0.12 * data["X"]["wind"].to_numpy()
    else:
        data["y"] = data["y"] + (site == 2)
    quick, full = (NonlinearICP(prune=prune).fit(**data) for prune in (True, False))
    assert quick.result_.result.rejected_early
    assert quick.causal_parents_ == full.causal_parents_
    assert quick.diagnostics_ == full.diagnostics_
    assert quick.result_.result.closest == full.result_.result.closest
