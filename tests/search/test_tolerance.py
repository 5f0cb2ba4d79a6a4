"""The default tolerance is estimated, and allows for environments that are slightly off."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skicp import (
    InvariantGraph,
    MechanismChangeDetector,
    NonlinearICP,
    NonlinearICPClassifier,
    NonlinearICPSurvival,
)
from skicp._data.sample import Column
from skicp._search.tolerance import degrees_of_freedom
from skicp.datasets import make_causal_system
from skicp.independence import ResidualCovarianceTest
from skicp.independence._covariance.prepared import PreparedCovarianceTest
from tests.helpers import Draws, at_least, at_most, text_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


def sites(seed, size=0.1, n_rows=6000, n_sites=8, child_noise=1.0):
    """x causes y, whose offsets have the standard deviation `size`. The noise has one of 1."""
    rng, site = np.random.default_rng(seed), np.arange(n_rows) % n_sites
    offsets = stats.zscore(rng.normal(size=n_sites))
    x = rng.normal(size=n_rows) + np.linspace(-1, 1, n_sites)[site]
    y = x + size * offsets[site] + rng.normal(size=n_rows)
    X = pd.DataFrame({"x": x, "child": y + child_noise * rng.normal(size=n_rows)})
    return {"X": X, "y": y, "environment": site}


def system(seed, **options):
    data = make_causal_system(2000, 5, batch_effect=0.07, random_state=seed, **options)
    return {"X": data.data, "y": data.target, "environment": data.environment}


def reference_tolerance(exact, n_environments):
    """The manual's formula, from a full search at tolerance=0."""
    outcomes = exact.result_.result.outcomes
    accepted = [set(s) for s in outcomes if outcomes[s].pvalue > 0.05]
    smallest = [s for s in accepted if not any(other < s for other in accepted)]
    rivals = [s for s in accepted if any(m <= s and len(s) <= len(m) + 1 for m in smallest)]
    closest = min(outcomes, key=lambda s: outcomes[s].least_tolerance)
    if rivals:
        closest = max((tuple(sorted(s)) for s in rivals), key=lambda s: outcomes[s].pvalue)
    own, freedom = outcomes[closest], n_environments - 1
    violation = own.violation * np.sqrt(own.kept * stats.f.ppf(0.8, freedom, freedom))
    if violation > 0.15:
        return 0.0
    smaller = [outcomes[tuple(j for j in closest if j != k)] for k in closest]
    shrinkage = max(np.sqrt((1 - o.explained) / (1 - own.explained)) for o in [own, *smaller])
    return max(1 - own.pvalue / 0.3, 0) * violation * min(shrinkage, 3)


@pytest.mark.slow
def test_the_estimate_follows_its_formula_and_acts_as_that_tolerance():
    estimates = []
    for data in map(system, range(12)):
        icp, exact = (NonlinearICP(tolerance=t).fit(**data) for t in ("auto", 0))
        estimates.append(icp.tolerance_)
        assert exact.tolerance_ == 0
        assert icp.tolerance_ == pytest.approx(reference_tolerance(exact, 5))
        assert set(exact.accepted_sets_) <= set(icp.accepted_sets_)
        fixed = NonlinearICP(tolerance=icp.tolerance_).fit(**data)
        assert (icp.accepted_sets_, icp.test_.tolerance) == (fixed.accepted_sets_, icp.tolerance_)
        for members in icp.accepted_sets_:
            assert icp.set_pvalues_[members] == pytest.approx(fixed.set_pvalues_[members], abs=0.01)
        assert icp.causal_parents_ == tuple(
            np.flatnonzero(
                (icp.min_tolerance_ <= icp.tolerance_) & (icp.tolerance_ < icp.robustness_)
            )
        )
    assert 0 == min(estimates) < max(estimates)


@pytest.mark.slow
@pytest.mark.parametrize("invalid", [0, 1])
def test_pruning_changes_neither_the_estimate_nor_the_parents(invalid):
    for data in map(system, range(12)):
        full, pruned = (
            NonlinearICP(prune=prune, max_invalid_environments=invalid).fit(**data)
            for prune in (False, True)
        )
        assert pruned.tolerance_ == pytest.approx(full.tolerance_)
        assert pruned.causal_parents_ == full.causal_parents_


@pytest.mark.slow
def test_nor_does_early_rejection():
    data = sites(0, n_rows=30_000)
    data["X"]["idle"] = np.random.default_rng(1).normal(size=30_000)
    full, pruned = (NonlinearICP(prune=prune).fit(**data) for prune in (False, True))
    assert pruned.result_.result.rejected_early
    assert pruned.tolerance_ == pytest.approx(full.tolerance_, rel=0.01)
    assert pruned.causal_parents_ == full.causal_parents_ == ("x",)


def test_the_second_search_tests_no_set_again(monkeypatch):
    counts, look = Counter(), PreparedCovarianceTest.look

    def counted(self, columns, twice):
        counts[columns, twice] += 1
        return look(self, columns, twice)

    monkeypatch.setattr(PreparedCovarianceTest, "look", counted)
    assert NonlinearICP().fit(**sites(0)).tolerance_ > 0
    assert set(counts.values()) == {1}


@pytest.mark.slow
def test_slight_offsets_no_longer_hide_the_cause():
    def finds(seed, tolerance):
        return NonlinearICP(tolerance=tolerance).fit(**sites(seed)).causal_parents_ == ("x",)

    assert at_least(Draws(lambda seed: finds(seed, "auto"), 30), 0.8)
    assert at_most(Draws(lambda seed: finds(seed, 0), 20), 0.2)


@pytest.mark.slow
def test_a_close_child_that_absorbs_the_offsets_is_not_named():
    def names_the_child(seed):
        data = sites(seed, size=0.15, n_rows=20_000, n_sites=20, child_noise=0.4)
        return "child" in NonlinearICP().fit(**data).causal_parents_

    assert at_most(Draws(names_the_child, 20), 0.05)


def test_a_large_offset_is_not_excused():
    icp = NonlinearICP().fit(**sites(0, size=0.5))
    assert (icp.tolerance_, icp.model_rejected_) == (0, True)


@pytest.mark.slow
def test_at_most_one_wrong_cause_on_the_danube(reference):
    table = pd.read_csv(reference / "data/danube.csv", parse_dates=["date"], index_col="date")
    given = {"environment": table.index.month % 12 // 3, "groups": table.index.year}
    logs, wrong = np.log(table), []
    for row in pd.read_csv(reference / "data/danube_problems.csv").fillna("").itertuples():
        icp = NonlinearICP().fit(logs[row.candidates.split()], logs[row.target], **given)
        wrong += set(icp.causal_parents_) - set(row.ancestors.split())
    assert len(wrong) <= 1


def test_a_weak_randomised_cause_is_not_lost_to_the_tolerance():
    data = sites(0, n_rows=20_000)
    treated = np.random.default_rng(1).integers(2, size=20_000)
    data |= {"X": data["X"][["x"]].assign(treated=treated), "y": data["y"] + 0.12 * treated}
    icp = NonlinearICP(non_descendants=["treated"]).fit(**data)
    assert icp.causal_parents_ == ("x", "treated") and icp.tolerance_ > 0.1
    assert icp.to_frame().uses_non_descendants.to_dict() == {"x": False, "treated": True}
    assert icp.set_params(tolerance=icp.tolerance_).fit(**data).causal_parents_ == ("x",)


@pytest.mark.slow
def test_a_known_column_that_follows_the_offsets_is_not_named():
    def is_named(seed):
        data, rng = sites(seed, n_rows=12_000, n_sites=4), np.random.default_rng([seed, 1])
        climate = rng.normal(size=12_000) + rng.normal(size=4)[data["environment"]]
        data["X"] = data["X"][["x"]].assign(climate=climate)
        return "climate" in NonlinearICP(non_descendants=["climate"]).fit(**data).causal_parents_

    assert at_most(Draws(is_named, 30), 0.05)


def test_where_auto_means_no_estimate():
    data = sites(0)
    assert NonlinearICP(test="residual_distribution").fit(**data).tolerance_ == 0
    assert NonlinearICP(test=ResidualCovarianceTest(tolerance=0.2)).fit(**data).tolerance_ == 0.2
    assert NonlinearICP(non_descendants=["x"]).fit(data["X"], data["y"]).tolerance_ == 0
    table = data["X"][["x"]].assign(y=data["y"])
    detector = MechanismChangeDetector().fit(table, environment=data["environment"], targets="y")
    assert detector.changed_ == ("y",)


def test_the_graph_estimates_a_tolerance_for_each_target():
    data = sites(0)
    graph = InvariantGraph().fit(
        data["X"].assign(y=data["y"]),
        environment=data["environment"],
        interventions={},
        targets="y",
    )
    assert graph.edges_ == [("x", "y")]
    assert f"y ({graph.estimators_['y'].tolerance_:.2g})" in text_of(graph)


def test_the_degrees_of_freedom():
    def of(sizes, left_out=()):
        codes = np.repeat(np.arange(len(sizes)), sizes)
        return degrees_of_freedom(Column("site", codes, tuple("abcde"[: len(sizes)])), left_out)

    assert [of([9] * 5), of([9] * 5, ("b",)), of([1, 99])] == pytest.approx([4, 3, 1])
    # Satterthwaite's count for the quadratic form of independent offsets.
    shares = np.array([50, 30, 10, 5, 5]) / 100
    sizes = np.linalg.eigvalsh(np.diag(shares) - np.outer(shares, shares))
    assert of([50, 30, 10, 5, 5]) == pytest.approx(sizes.sum() ** 2 / (sizes @ sizes))


def sizes_in(icp):
    patterns = r"deviation of about ([\d.]*\d)", r"deviation of at least ([\d.]*\d)"
    return [float(re.search(pattern, text_of(icp))[1]) for pattern in patterns]


@pytest.mark.parametrize("unit", [1, 2500])
def test_the_summary_gives_offsets_in_the_units_of_the_target(unit):
    data = sites(0, n_rows=20_000)
    seen, erasing = sizes_in(
        NonlinearICP().fit(data["X"][["x"]], unit * data["y"], environment=data["environment"])
    )
    # Without x, its own shifts would be the offsets.
    shifts = pd.Series(data["y"]).groupby(data["environment"]).mean().std(ddof=0)
    assert (seen / unit, erasing / unit) == pytest.approx((0.1, shifts), rel=0.25)


@pytest.mark.slow
def test_and_for_classes_and_survival():
    rng, site = np.random.default_rng(0), np.arange(24_000) % 8
    x = rng.normal(size=24_000) + np.linspace(-1, 1, 8)[site]
    offsets = 0.15 * np.array([1, -1, -1, 1, 1, -1, -1, 1])[site]
    chances = special.expit(x + offsets)
    icp = NonlinearICPClassifier().fit({"x": x}, rng.random(24_000) < chances, environment=site)
    in_points = 100 * np.std(chances - special.expit(x))
    assert icp.causal_parents_ == ("x",) and "percentage points" in text_of(icp)
    assert sizes_in(icp)[0] == pytest.approx(in_points, rel=0.3)
    times = rng.exponential(np.exp(-x - offsets / 2))
    y = np.rec.fromarrays([times < 2, np.minimum(times, 2)])
    icp = NonlinearICPSurvival().fit({"x": x}, y, environment=site)
    assert icp.causal_parents_ == ("x",) and "of the hazard" in text_of(icp)
    assert sizes_in(icp)[0] == pytest.approx(7.5, rel=0.3)


def test_the_summary_warns_a_user_who_has_two_environments():
    two, three = (NonlinearICP(alpha=0.001).fit(**sites(0, 0, 900, k)) for k in (2, 3))
    assert "only two environments" in text_of(two)
    assert "only two environments" not in text_of(three)
    assert "no clear sign" in text_of(three)
    data = sites(0, 0, 900, 2)
    graph = InvariantGraph().fit(data["X"], environment=data["environment"], targets="child")
    assert "only two environments" in text_of(graph)
