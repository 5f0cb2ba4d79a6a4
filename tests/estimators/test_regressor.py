import html
import re
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectKBest, f_regression

from skicp import NonlinearICP
from skicp.datasets import load_fertility_example, load_gapminder, make_paper_study
from skicp.exceptions import ModelRejectedWarning
from tests.helpers import Draws, at_least, at_most


class Lookup(BaseEstimator):
    """Reads the p-value of a set from a table."""

    def __init__(self, table):
        self.table = table

    def fit(self, X, y, *, environment):
        self.pvalue_ = self.table.get("".join(X.columns), 0.001)
        return self


def looked_up(table, **options):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(30, 4)), columns=list("abcd"))
    icp = NonlinearICP(test=Lookup(table), **options)
    return icp.fit(X, rng.normal(size=30), environment=np.arange(30) % 2)


def words(icp):
    return " ".join(icp.summary().split())


TABLE = {"ac": 0.3, "bc": 0.2, "acd": 0.6, "ab": 0.05}


def test_attributes_follow_from_the_pvalues():
    icp = looked_up(TABLE)
    assert icp.accepted_sets_ == [("a", "c"), ("b", "c"), ("a", "c", "d")]
    assert icp.causal_parents_ == ("c",)
    assert icp.causal_ancestors_ == ("a", "b", "c")
    assert icp.defining_sets_ == [("c",), ("a", "b")]
    assert icp.pvalues_.tolist() == [0.2, 0.6, 0.05, 0.3]
    assert [icp.min_parents(list(labels)) for labels in ("abc", "ab", "ad", "c")] == [2, 1, 0, 1]
    assert len(icp.set_pvalues_) == 16
    assert not icp.model_rejected_
    assert "{a, b}" in icp.summary()


def test_pruning_skips_exactly_the_supersets_of_accepted_sets():
    skipped = (
        looked_up(TABLE).set_pvalues_.keys() - looked_up(TABLE, prune=True).set_pvalues_.keys()
    )
    assert set(map("".join, skipped)) == {"abc", "acd", "bcd", "abcd"}


@pytest.mark.parametrize("prune", [False, True])
def test_a_smaller_search_says_what_it_assumes(prune):
    icp = looked_up(TABLE, max_set_size=2, always_include="c", prune=prune)
    assert list(map("".join, icp.set_pvalues_)) == ["c", "ac", "bc", "cd"]
    assert "max_set_size=2" in words(icp)
    assert "c assumed" in words(icp)
    assert "Causal parents" not in words(icp)


def test_an_accepted_empty_set_is_no_evidence():
    icp = looked_up({"": 0.5, "a": 0.9})
    assert (icp.causal_parents_, icp.defining_sets_, icp.causal_ancestors_) == ((), [], ())
    assert "environments do not move the target enough to learn from" in words(icp)


def test_a_rejected_model_warns_and_explains(chain):
    site = np.array(["north", "south", "east"])[chain.site]
    with pytest.warns(ModelRejectedWarning, match="no conclusion"):
        icp = NonlinearICP().fit(
            chain.X[["cause"]], chain.y + 0.4 * (site == "south"), environment=site
        )
    assert icp.model_rejected_
    assert (icp.causal_parents_, icp.accepted_sets_, icp.defining_sets_) == ((), [], [])
    assert icp.pvalues_.tolist() == [1]
    assert icp.min_parents("cause") == 0
    for part in ("closest set was {cause}", "location (mean) in environment south", "What to try"):
        assert part in words(icp)
    assert "no causes" not in words(icp)


def test_a_candidate_that_determines_the_environment_is_flagged(chain):
    X = chain.X[["cause"]].assign(ward=[f"w{k % 12}" for k in range(600)])
    icp = NonlinearICP().fit(X, chain.y + (chain.site == 1), environment=chain.site)
    assert "ward determines the environment" in words(icp)
    assert "determines" not in words(NonlinearICP().fit(chain.X, chain.y, environment=chain.site))


def test_labels_stay_text_in_html(chain):
    name = "<script>alert('$x$')</script>"
    icp = NonlinearICP().fit(
        chain.X.rename(columns={"cause": name}), chain.y, environment=chain.site
    )
    page = icp.summary()._repr_html_()
    assert "<table>" in page
    assert html.escape(name) in page
    assert "<script>" not in page


def test_linear_first_halves_alpha_and_moves_on_only_after_a_rejection(chain):
    X, noise = chain.X[["cause"]], chain.X.bystander
    linear = NonlinearICP(linear_first=True).fit(X, X.cause + noise, environment=chain.site)
    curved = NonlinearICP(linear_first=True).fit(X, 2 * X.cause**2 + noise, environment=chain.site)
    assert "LinearTest at alpha=0.025" in words(linear)
    assert "ResidualCovarianceTest at alpha=0.025" in words(curved)
    assert linear.causal_parents_ == curved.causal_parents_ == ("cause",)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skicp.exceptions.ModelRejectedWarning")
def test_the_guarantee_holds_on_the_papers_study():
    @cache
    def found_and_true(seed):
        data = make_paper_study(2000, target=(2, 3, 4, 6)[seed % 4], random_state=seed)
        icp = NonlinearICP(prune=True).fit(data.data, data.target, environment=data.environment)
        return set(icp.causal_parents_), set(data.parents)

    assert at_least(Draws(lambda seed: set.issubset(*found_and_true(seed)), 100), 0.95)
    # A method that named nothing would keep the guarantee too.
    assert not at_most(Draws(lambda seed: bool(found_and_true(seed)[0]), 100), 0.05)


@pytest.fixture
def wide():
    rng = np.random.default_rng(0)
    site = np.arange(1500) % 3
    X = rng.normal(size=(1500, 200))
    X[:, 150] += site
    y = X[:, 7] ** 2 + 1.5 * np.sin(4 * X[:, 99]) + X[:, 150] + rng.normal(size=1500)
    return {"X": X, "y": y, "environment": site}


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "rows"), [(None, "the tested rows"), (0.4, "600 other rows")])
def test_screening_keeps_nonlinear_parents_and_says_what_it_risks(wide, fraction, rows):
    icp = NonlinearICP(alpha=0.001, screening=3, screening_fraction=fraction, random_state=0)
    icp.fit(**wide)
    assert icp.screened_candidates_ == (7, 99, 150)
    assert icp.causal_parents_ == (150,)
    assert f"kept 3 of 200 candidates, using {rows}" in words(icp)


def test_screening_takes_a_selector_and_spares_known_parents(wide):
    icp = NonlinearICP(alpha=0.001, screening=SelectKBest(f_regression, k=1), always_include=[3])
    assert list(icp.fit(**wide).set_pvalues_) == [(3,), (3, 150)]


def test_a_hopeless_search_is_refused_before_the_data_are_copied():
    X = np.broadcast_to(0.0, (10**9, 40))
    with pytest.raises(ValueError, match=r"1,099,511,627,776 sets.*screening=.auto"):
        NonlinearICP().fit(X, X[:, 0], environment=X[:, 0])


@pytest.mark.slow
def test_the_command_says_what_it_does():
    text = subprocess.check_output([sys.executable, "-m", "skicp", "--help"], text=True)
    assert "Run two examples" in text and "Causal parents" not in text


@pytest.mark.slow
def test_the_quick_start_ends_in_a_real_answer_with_a_size():
    done = subprocess.run(
        [sys.executable, "-m", "skicp"], capture_output=True, text=True, check=True
    )
    text = " ".join(done.stdout.split())
    simulated, _, real = text.partition("of the 1990s")
    assert "Causal parents: fertiliser." in simulated
    assert re.search(r"infant_mortality \S+ to \S+ \+0\.\d+ \+0\.\d+ to \+0\.\d+", real)
    assert "No conclusion" not in real and "undecided" not in real


@pytest.mark.slow
def test_other_years_give_no_invariant_set():
    data = load_fertility_example([1960, 1980, 2000])
    with pytest.warns(ModelRejectedWarning):
        NonlinearICP().fit(data.data, data.target, environment=data.year, groups=data.country)


def test_gapminder_is_whole():
    frame = load_gapminder(as_frame=True)
    assert frame.shape == (185 * 57, 9)
    assert frame.set_index(["country", "year"]).fertility["Albania", 1960] == 6.19


def test_sachs_gives_akt(reference):
    data = pd.read_csv(reference / "data" / "sachs.csv")
    data = data[data.condition.isin(["cd3_cd28", "cd3_cd28+aktinhib"])]
    X = data[["raf", "mek", "akt", "pka", "pkc"]]
    assert NonlinearICP().fit(X, data.erk, environment=data.condition).causal_parents_ == ("akt",)


@pytest.mark.slow
def test_importing_loads_no_heavy_package():
    code = "import skicp, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pygam", "quantile_forest", "matplotlib", "distributed"} & set(loaded)
