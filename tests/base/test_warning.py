"""A warning names the user's own line, however deep it arises."""

import warnings

import pytest
from sklearn.pipeline import make_pipeline

from skicp import InvariantGraph, NonlinearICP
from skicp._base.warning import collected_warnings
from skicp.independence import LinearTest
from skicp.preprocessing import add_lags
from skicp.sets import defining_sets


def rejected(chain):
    return {
        "X": chain.X[["cause"]],
        "y": chain.y + 3 * (chain.site == 1),
        "environment": chain.site,
    }


def fitted(chain, y=None):
    return NonlinearICP().fit(chain.X, chain.y if y is None else y, environment=chain.site)


CALLS = {
    "fit": lambda chain: NonlinearICP().fit(**rejected(chain)),
    "a pipeline": lambda chain: make_pipeline(NonlinearICP(environment="site")).fit(
        chain.X[["cause"]].assign(site=chain.site), rejected(chain)["y"]
    ),
    "a test": lambda chain: LinearTest().fit(**rejected(chain), groups=chain.X.index // 2),
    "a test in a search": lambda chain: NonlinearICP(test="linear").fit(
        chain.X, chain.y, environment=chain.site, groups=chain.X.index // 2
    ),
    "a graph": lambda chain: InvariantGraph().fit(
        chain.X[["cause"]].assign(y=rejected(chain)["y"]), environment=chain.site > 0
    ),
    "an effect": lambda chain: fitted(chain).predict_intervention(chain.X, {"cause": 99}),
    "a prediction": lambda chain: fitted(chain).predict(chain.X + 99),
    "a selection": lambda chain: fitted(
        chain, chain.X.cause.sample(frac=1, random_state=0).values
    ).transform(chain.X),
    "a function": lambda chain: add_lags(chain.X, [500]),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_warning_points_at_the_caller(chain, name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        CALLS[name](chain)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.filterwarnings("error")
def test_collected_warnings_are_held_back():
    with collected_warnings() as collected:
        defining_sets([("a", "b", "c")], limit=2)
    assert [category.__name__ for category, _ in collected] == ["TruncationWarning"]
