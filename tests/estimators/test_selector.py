"""A selector that always hands something on, from a raw table to the next step."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skicp import NonlinearICP

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)
ORDER = ("parents", "predictive", "all")


@pytest.fixture
def spoiled(chain):
    """The site acts on the target, so every set is rejected."""
    chain.y = chain.y + 3 * (chain.site == 1) * np.sign(chain.X.bystander) + 2 * chain.site
    chain.table = chain.X.assign(site=chain.site)
    return chain


def test_the_first_choice_that_is_not_empty_is_used(chain):
    icp = NonlinearICP(selection=ORDER, environment="site")
    with pytest.raises(NotFittedError):
        _ = icp.selection_
    table = chain.X.assign(site=chain.site)
    assert icp.fit(table, chain.y).selection_ == "parents"
    assert icp.get_feature_names_out().tolist() == ["cause"]
    icp.fit(table, np.random.default_rng(1).normal(size=600))
    assert icp.set_params(selection=["parents", "ancestors"]).selection_ == "ancestors"
    assert icp.set_params(selection=("parents", "all")).selection_ == "all"
    assert np.array_equal(icp.transform(table), chain.X)


@pytest.mark.parametrize("selection", [(), ("parents", "every"), {"parents", "all"}, [["all"]]])
def test_a_bad_selection_is_refused_in_fit(chain, selection):
    with pytest.raises(ValueError, match="selection"):
        NonlinearICP(selection=selection).fit(chain.X, chain.y, environment=chain.site)


def test_the_line_that_an_empty_selection_advises_mends_the_pipeline(spoiled):
    model = make_pipeline(NonlinearICP(environment="site"), Ridge())
    with pytest.warns(UserWarning, match="No features") as caught, pytest.raises(ValueError):
        model.fit(spoiled.table, spoiled.y)
    line = re.search(r"set (selection=\(.*\))\.", str(caught[-1].message))[1]
    eval(f"icp.set_params({line})", {"icp": model[0]})
    scores = cross_validate(model, spoiled.table, spoiled.y, cv=2, error_score="raise")
    assert scores["test_score"].min() > 0.2


@pytest.mark.slow
def test_nested_searches_with_routed_metadata(spoiled):
    scale = make_column_transformer((StandardScaler(), ["cause"]), remainder="passthrough")
    with config_context(enable_metadata_routing=True):
        model = make_pipeline(scale, NonlinearICP(selection=ORDER), Ridge()).set_output(
            transform="pandas"
        )
        grid = {"nonlinearicp__selection": [("parents", "all"), ORDER]}
        search = GridSearchCV(model, grid, cv=2, error_score="raise")
        site = spoiled.site + 3 * (np.arange(600) % 2)
        found = cross_validate(
            search,
            spoiled.X,
            spoiled.y,
            cv=[(np.arange(400), np.arange(400, 600))],
            params={"environment": site},
            return_estimator=True,
            error_score="raise",
        )
        plain = cross_validate(
            model,
            spoiled.X,
            spoiled.y,
            cv=LeaveOneGroupOut(),
            error_score="raise",
            params={"environment": site, "groups": site},
        )
    best = found["estimator"][0].best_estimator_
    assert best[1].model_rejected_ and best[1].selection_ != "parents"
    assert "standardscaler__cause" in best[-1].feature_names_in_
    assert found["test_score"][0] > 0.2 and np.isfinite(plain["test_score"]).sum() == 6


COLUMNS = {
    "number": lambda rng, n: rng.normal(size=n),
    "constant": lambda rng, n: np.ones(n),
    "text": lambda rng, n: rng.choice(["x", "y", "<z>"], n),
    "flag": lambda rng, n: rng.random(n) < 0.1,
    "gaps": lambda rng, n: np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
    "huge": lambda rng, n: 1e15 * rng.standard_cauchy(n),
    "date": lambda rng, n: (
        np.datetime64("2024-01-01", "us") + rng.integers(99, size=n) * np.timedelta64(1, "D")
    ),
}


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=3, unique=True),
    st.sampled_from([30, 150]),
    st.sampled_from([0, 3]),
    st.permutations(["parents", "ancestors", "predictive"]),
    st.sampled_from(["pandas", "polars"]),
)
def test_an_awkward_table_always_yields_its_own_columns(kinds, n_rows, shift, order, library):
    rng, site = np.random.default_rng(n_rows), np.arange(n_rows) % 3
    table = pd.DataFrame({kind: COLUMNS[kind](rng, n_rows) for kind in kinds}).assign(site=site)
    y = shift * site + rng.normal(size=n_rows) + table.get("number", 0)
    given = table if library == "pandas" else pl.from_pandas(table)
    icp = NonlinearICP(environment="site", missing="drop", selection=(*order[:2], "all"))
    model = make_pipeline(icp, DummyRegressor()).set_output(transform=library).fit(given, y)
    selected, names = icp.transform(given), icp.get_feature_names_out().tolist()
    assert names and set(names) <= set(kinds) and selected.equals(given[names])
    assert len(model.predict(given)) == n_rows
