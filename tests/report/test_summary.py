"""A summary gives the verdict, the effects, the doubts and one next step, in that order."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from skicp import MechanismChangeDetector, NonlinearICP
from skicp.exceptions import ModelRejectedWarning
from skicp.metrics import placebo_check
from tests.helpers import text_of


def lead(icp):
    return text_of(icp).partition(" Details ======= ")[0]


def next_step(icp):
    _, step = lead(icp).split("Next step: ")
    return step


def test_effects_come_before_doubts_and_the_rest_is_detail(chain):
    X = chain.X.assign(bystander=chain.X.bystander.mask(chain.X.index < 30, -999))
    icp = NonlinearICP(max_set_size=2).fit(X, chain.y, environment=chain.site)
    parts = ["Causal parents: cause", "90% band", "Warning: ", "max_set_size=2", "Next step: Deal"]
    places = [lead(icp).index(part) for part in parts]
    assert places == sorted(places) and places[0] == 0
    assert "Robustness" not in lead(icp) and "Robustness" in text_of(icp)


@pytest.mark.parametrize("regressor", [None, LinearRegression()])
def test_it_says_nothing_of_predict_and_starts_no_choice_of_a_model(chain, regressor, monkeypatch):
    icp = NonlinearICP(regressor).fit(chain.X, chain.y, environment=chain.site)
    with monkeypatch.context() as patch:
        patch.setattr("skicp._prediction.choice._choose", None)
        before = text_of(icp)
    assert icp.predictive_set_ and text_of(icp) == before and "predict" not in before


@pytest.mark.slow
def test_the_step_after_a_claim_can_be_followed(chain):
    icp = NonlinearICP(random_state=0).fit(chain.X, chain.y, environment=chain.site)
    assert "placebo_check" in next_step(icp)
    assert placebo_check(icp, chain.X, chain.y, environment=chain.site).holds


@pytest.mark.slow
def test_a_total_rejection_gets_no_guess(simple, tmp_path):
    data = simple(n_rows=9000)
    with pytest.warns(ModelRejectedWarning):
        icp = NonlinearICP(tolerance=0).fit(
            {"x": data.x}, data.y + 0.1 * (data.site == 1), environment=data.site
        )
    assert not [word for word in ("guess", "would be", "obustness") if word in text_of(icp)]
    icp.summary().write_html(tmp_path / "report.html")
    assert "<img" in (tmp_path / "report.html").read_text()


def test_the_way_out_of_a_spoiled_run_can_be_followed(simple):
    data, site = simple(n_rows=1200), np.arange(1200) % 4
    x = site + data.rng.normal(size=1200)
    given = {"X": {"x": x}, "y": x + data.rng.normal(size=1200) + 2 * (site == 1)}
    with pytest.warns(ModelRejectedWarning):
        icp = NonlinearICP().fit(**given, environment=site)
    assert "max_invalid_environments=1" in text_of(icp)
    icp.set_params(max_invalid_environments=1).fit(**given, environment=site)
    assert icp.causal_parents_ == ("x",)


def test_the_usual_way_out_finds_the_fault(simple):
    data = simple()
    order, site = data.rng.permutation(900), data.rng.integers(2, size=900)
    table = {"x": data.x[order], "y": data.y[order] + 2 * site}
    with pytest.warns(ModelRejectedWarning):
        icp = NonlinearICP().fit({"x": table["x"]}, table["y"], environment=site)
    assert "MechanismChangeDetector" in text_of(icp)
    assert "y" in MechanismChangeDetector().fit(table, environment=site).changed_


def test_the_step_after_an_empty_answer_can_be_followed(simple):
    data = simple()
    order = data.rng.permutation(900)
    X, y = {"x": data.x[order]}, data.y[order]
    icp = NonlinearICP(alpha=0.001).fit(X, y, environment=np.arange(900) // 450)
    assert "environments that differ more" in text_of(icp)
    assert icp.fit(X, y, environment=data.site[order]).causal_parents_ == ("x",)
