import pickle
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skicp import MechanismChangeDetector, NonlinearICP
from skicp.exceptions import AssumptionWarning, ModelRejectedWarning
from skicp.independence import ResidualCovarianceTest
from skicp.plotting import MechanismChangeDisplay
from tests.helpers import Draws, at_least, at_most, kinds, text_of

N_ROWS = 1000
WEEK = np.repeat(["last", "this"], N_ROWS // 2)


def service(change="mean", seed=0, is_new=WEEK == "this"):
    """load -> queue -> latency -> errors, and one bystander. Only the queue's mechanism changes."""
    rng = np.random.default_rng(seed)
    load, noise, own, last, wind = rng.normal(size=(5, len(is_new)))
    changed = {
        None: noise,
        "mean": noise + 1,
        "spread": 2 * noise,
        "slope": noise + load,
        "shape": rng.exponential(size=len(is_new)) - 1,
    }
    queue = load + np.where(is_new, changed[change], noise)
    latency = 2 * np.tanh(queue / 2) + own
    columns = {"load": load, "queue": queue, "latency": latency, "errors": latency + last}
    return pd.DataFrame(columns).assign(wind=wind)


def detect(table, estimator=None, **passed):
    return MechanismChangeDetector(estimator, alpha=0.01).fit(
        table, **{"environment": WEEK, **passed}
    )


def test_the_three_groups_are_told_apart():
    detector = detect(service())
    frame = detector.to_frame()
    assert detector.changed_ == ("queue",)
    assert list(frame.verdict) == ["not moved", "changed", "explained", "explained", "not moved"]
    assert frame.given["latency"] == ("queue",)
    assert list(detector.pvalues_ <= 0.01) == list(detector.scores_ > 0) == [0, 1, 0, 0, 0]
    text = text_of(detector)
    assert text.startswith("Changed mechanisms: queue.")
    assert "Moved, but explained" in text
    assert "Not moved: load, wind." in text
    assert "Not flagged does not mean unchanged" in text
    assert "hidden cause that changed flags all its children" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "column", "size", "error"),
    # Three standard errors. The distance of an exponential from a normal law is 0.16.
    [
        ("mean", None, 1, 0.2),
        ("spread", None, 2, 0.27),
        ("slope", "load", 1, 0.2),
        ("shape", None, 0.16, 0.07),
    ],
)
def test_it_says_what_changed_where_and_by_how_much(change, column, size, error):
    # Given its effects, a variable's noise is near to normal, so a change of shape is not seen.
    week = np.repeat(["last", "this"], 4000 if change == "shape" else 500)
    table = service(change, is_new=week == "this")
    table = table.drop(columns=["latency", "errors"] * (change == "shape"))
    row = detect(table, environment=week).to_frame().loc["queue"]
    assert (row.verdict, row.aspect, row.environment) == ("changed", change, "this")
    assert row["column"] == column or (column is None and pd.isna(row["column"]))
    assert row["size"] == pytest.approx(size, abs=error)
    assert "latency" not in row.given


def test_a_stuck_sensor_is_a_change_of_spread():
    table = service(None)
    table.loc[WEEK == "this", "wind"] = 0
    row = detect(table).to_frame().loc["wind"]
    assert (row.aspect, row["size"]) == ("spread", pytest.approx(0, abs=0.1))


@pytest.mark.slow
def test_the_family_wise_error_and_the_recall():
    @cache
    def flagged(k):
        table = service(("mean", "spread", "slope")[k % 3], seed=k // 3)
        return set(MechanismChangeDetector().fit(table, environment=WEEK).changed_)

    assert at_most(Draws(lambda k: not flagged(k) <= {"queue"}, 60), 0.05)
    assert at_least(Draws(lambda k: "queue" in flagged(k), 60), 0.9)


def test_nothing_is_flagged_where_nothing_changed():
    detector = detect(service(None))
    assert detector.changed_ == ()
    assert text_of(detector).startswith("No change was found.")


def test_a_hidden_cause_flags_its_children_and_the_largest_comes_first():
    rng = np.random.default_rng(0)
    hidden = 2.0 * (WEEK == "this")
    table = {name: w * hidden + rng.normal(size=N_ROWS) for name, w in {"a": 0.4, "b": 1}.items()}
    assert detect(table).changed_ == ("b", "a")


def test_the_environment_that_differs_is_named_among_several():
    site = np.array(list("abcd"))[np.random.default_rng(1).integers(4, size=2000)]
    row = detect(service(is_new=site == "c"), environment=site).to_frame().loc["queue"]
    assert (row.aspect, row.environment) == ("mean", "c")
    assert row["size"] == pytest.approx(1, abs=0.16)


def test_time_alone_dates_the_change():
    days = pd.date_range("2020-01-01", periods=N_ROWS)
    detector = detect(service(is_new=np.arange(N_ROWS) >= 600), environment=None, time=days)
    start, end = map(pd.Timestamp, detector.to_frame().environment["queue"].split(" to "))
    assert detector.changed_ == ("queue",)
    assert abs((start - days[600]).days) <= 40
    assert abs((end - days[-1]).days) <= 40


def test_classes_are_targets_and_candidates():
    rng, table = np.random.default_rng(2), service(None)
    odds = table.load + 1.5 * (WEEK == "this") + rng.logistic(size=N_ROWS)
    table["plan"] = np.array(["basic", "plus", "top"])[np.searchsorted([0, 1], odds)]
    table["bill"] = 2.0 * (table.plan == "top") + rng.normal(size=N_ROWS)
    frame = detect(table).to_frame()
    assert list(frame.verdict[["plan", "bill"]]) == ["changed", "explained"]
    assert (frame.of_class["plan"], np.sign(frame["size"]["plan"])) in [("top", 1), ("basic", -1)]


@pytest.mark.slow
def test_groups_keep_their_offsets_from_being_flagged():
    unit = np.arange(N_ROWS) // 25
    tables = [service(None, seed) for seed in range(15)]
    for seed, table in enumerate(tables):
        table["wind"] += np.random.default_rng(100 + seed).normal(size=40)[unit]
    assert at_most([bool(detect(table, groups=unit).changed_) for table in tables], 0.01)
    assert not at_most([bool(detect(table).changed_) for table in tables], 0.01)


def test_missing_values_need_the_option():
    table = service().mask(np.random.default_rng(3).random((N_ROWS, 5)) < 0.05)
    with pytest.raises(ValueError, match="missing='drop'"):
        detect(table)
    assert detect(table, NonlinearICP(missing="drop")).to_frame().aspect["queue"] == "mean"


def test_a_tolerance_excuses_a_small_change():
    table, is_new = service(None), WEEK == "this"
    table = table.assign(wind=table.wind + 0.6 * is_new, errors=table.errors + 2 * is_new)
    assert detect(table).changed_ == ("errors", "wind")
    assert detect(table, NonlinearICP(tolerance=0.25)).changed_ == ("errors",)


@pytest.mark.slow
def test_a_wide_table_is_screened_also_with_an_estimator_of_ones_own():
    others = np.random.default_rng(4).normal(size=(30, N_ROWS))
    table = service().assign(**{f"z{k}": row for k, row in enumerate(others)})
    detector = detect(table, NonlinearICP(missing="drop"))
    assert detector.changed_ == ("queue",)
    assert "The search for queue was limited by screening='auto'" in text_of(detector)


@pytest.mark.parametrize("n_new", [3, 6])
def test_an_environment_that_is_too_small_is_named(n_new):
    site = np.where(np.arange(N_ROWS) < n_new, "tiny", WEEK)
    with pytest.warns(AssumptionWarning, match=rf"Too small.*tiny \({n_new} rows\)\."):
        detect(service(None), environment=site)


def test_an_environment_that_is_not_named_can_show_a_gross_change():
    site, table = np.where(np.arange(N_ROWS) < 30, "small", WEEK), service(None)
    table["wind"] += 5 * (site == "small")
    detector = detect(table, environment=site)
    assert (detector.changed_, kinds(detector)) == (("wind",), [])


def test_what_cannot_be_tested_is_not_called_unchanged():
    with pytest.warns(AssumptionWarning, match="Target constant was not fitted"):
        detector = detect(service().assign(constant=1.0))
    assert detector.to_frame().verdict["constant"] == "undecided"
    assert np.isnan(detector.scores_[-1])
    with pytest.warns(AssumptionWarning, match="repeats the environment"):
        detector = detect(service().assign(flag=WEEK == "this"))
    assert list(detector.to_frame().verdict)[1::4] == ["changed", "changed"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "column",
    [np.arange(N_ROWS), pd.date_range("2024", periods=N_ROWS), np.char.add(WEEK, ["a", "b"] * 500)],
)
def test_a_column_that_tells_the_periods_apart_explains_nothing(column):
    with pytest.warns(AssumptionWarning, match="values of key tell.*queue.* is undecided.*drop it"):
        frame = detect(service().assign(key=column)).to_frame()
    assert frame.verdict["queue"] in ("undecided", "in a changed group")
    assert not any("key" in given for given in frame.given[frame.verdict == "explained"])


def test_variables_that_explain_each_other_are_a_group():
    table = service()
    detector = detect(table.assign(total=table.queue + table.wind))
    frame = detector.to_frame()
    assert (detector.changed_, detector.changed_groups_) == ((), [("queue", "total")])
    assert set(frame.verdict[["queue", "total"]]) == {"in a changed group"}
    assert "errors" not in frame.given["latency"]
    assert text_of(detector).startswith("Changed mechanisms: some of {queue, total}.")


@pytest.mark.slow
def test_a_copy_stops_nothing_and_the_advice_works():
    table = service()
    with pytest.warns(AssumptionWarning, match="ms and queue are copies.*Drop one"):
        detector = detect(table.assign(ms=1000 * table.queue))
    assert detector.changed_groups_ == [("queue", "ms")]
    assert detect(table.assign(ms=1000 * table.queue).drop(columns="queue")).changed_ == ("ms",)


def test_a_column_of_one_period_stops_nothing():
    table = service()
    table.loc[WEEK == "this", "wind"] = np.nan
    with pytest.warns(AssumptionWarning, match="wind is empty in all environments but one"):
        assert set(detect(table, NonlinearICP(missing="drop")).changed_) == {"queue", "wind"}


def test_a_new_share_of_missing_values_is_a_change():
    table, rng = service(None), np.random.default_rng(7)
    table = table.mask(
        ((WEEK == "this") & (rng.random(N_ROWS) < 0.9))[:, None] & (np.arange(5) > 2)
    )
    detector = detect(table, NonlinearICP(missing="drop"))
    row = detector.to_frame().loc["wind"]
    assert set(detector.changed_) == set(detector.ranking_[:2]) == {"errors", "wind"}
    assert (row.aspect, row["size"]) == ("missing", pytest.approx(0.9, abs=0.04))
    assert detector.estimators_["load"].alpha == 0.01 / 7


def test_not_moved_is_about_the_column_s_own_distribution():
    frame = detect(service(), NonlinearICP(always_include="queue"), targets="latency").to_frame()
    assert frame.verdict["latency"] == "explained"


def test_a_variable_whose_parents_screening_drops_is_not_flagged():
    rng, is_new = np.random.default_rng(8), WEEK == "this"
    table = pd.DataFrame(rng.normal(0.5 * is_new, size=(12, N_ROWS)).T).add_prefix("input")
    table["score"] = rng.normal(table.sum(axis=1), 0.5)
    assert detect(table, targets="score").to_frame().verdict["score"] == "explained"


@pytest.mark.filterwarnings("ignore::skicp.exceptions.AssumptionWarning")
@pytest.mark.parametrize("as_classes", [False, True])
def test_five_new_rows_are_enough_for_a_ranking(as_classes):
    is_new = np.arange(305) >= 300
    table = service(None, is_new=is_new)
    table.loc[is_new, ["queue", "latency", "errors"]] += [8, 1.5, 1.5]
    if as_classes:
        table = service(None, is_new=is_new).assign(queue=np.where(is_new, "down", "up"))
        table.loc[:5, "queue"] = "down"
    detector = detect(table, environment=is_new)
    assert detector.ranking_[0] == "queue" and sorted(detector.ranking_) == sorted(table)
    assert detector.to_frame()["rank"]["queue"] == 1
    assert "a guess with no guarantee: queue" in text_of(detector)


def test_sizes_are_measured_from_the_reference_and_given_plainly_too():
    table = service()
    row = detect(table, reference="this").to_frame().loc["queue"]
    assert (row.environment, row["size"]) == ("last", pytest.approx(-1, abs=0.2))
    assert row.plain_size == pytest.approx(table.queue[:500].mean() - table.queue[500:].mean())
    with pytest.raises(ValueError, match="Unknown environment 'next' in reference"):
        detect(table, reference="next")


def test_only_aspects_that_were_tested_are_described():
    table = service("spread")
    table["queue"] += 0.7 * (WEEK == "this")
    of_means = NonlinearICP(test=ResidualCovarianceTest(aspects="location"))
    assert detect(table[["load", "queue"]], of_means).to_frame().aspect["queue"] == "mean"


@pytest.mark.slow
def test_each_estimator_is_a_whole_search():
    table, detector = service(), detect(service())
    for target, score in zip(detector.targets_, detector.scores_, strict=True):
        alone = NonlinearICP(alpha=0.002, prune=True, tolerance=0)
        alone.fit(table.drop(columns=target), table[target], environment=WEEK)
        assert detector.estimators_[target].set_pvalues_ == pytest.approx(alone.set_pvalues_)
        assert score == pytest.approx(alone.min_tolerance_)


@pytest.mark.slow
def test_targets_workers_progress_and_tables_of_any_kind(eager, capsys):
    # The first target is timed at home, and workers start for two or more.
    targets = ("load", "queue", "errors")
    plain = detect(service(), targets=list(targets))
    assert plain.targets_ == targets
    other = clone(plain).set_params(n_jobs=2, verbose=1, estimator=NonlinearICP(environment="week"))
    table = pl.DataFrame({**{k: v.to_numpy() for k, v in service().items()}, "week": WEEK})
    other.fit(table, targets=list(targets))
    assert_allclose(other.pvalues_, plain.pvalues_, rtol=1e-6)
    assert "3/3" in capsys.readouterr().out
    assert detect(service().to_numpy()).changed_ == (1,)
    assert pickle.loads(pickle.dumps(plain)).summary() == plain.summary()
    assert eager


def test_another_test_flags_but_gives_no_score():
    detector = detect(service(), NonlinearICP(test="residual_distribution"))
    assert detector.changed_ == ("queue",)
    assert np.isnan(detector.scores_).all()
    with pytest.raises(ValueError, match="measures no violation"):
        MechanismChangeDisplay.from_estimator(detector)


@pytest.mark.parametrize(
    ("estimator", "passed", "message"),
    [
        (NonlinearICP(max_invalid_environments=1), {}, "the very environment"),
        (NonlinearICP(non_descendants="load"), {}, "Remove non_descendants"),
        (None, {"environment": None}, "No environment was given"),
        (None, {"targets": "nope"}, "nope"),
    ],
)
def test_refusals(estimator, passed, message):
    with pytest.raises(ValueError, match=message):
        detect(service(), estimator, **passed)
    with pytest.raises(NotFittedError):
        MechanismChangeDetector().summary()


def test_the_display_ranks_the_variables_and_keeps_labels_as_text():
    detector = detect(service().rename(columns={"queue": "$q$ <b>"}))
    display = MechanismChangeDisplay.from_estimator(detector)
    display.figure_.canvas.draw()
    assert [label.get_text() for label in display.ax_.get_yticklabels()][:2] == [
        r"\$q\$ <b>",
        "latency",
    ]
    assert [text.get_text() for text in display.ax_.texts][1] == "moved, but explained"
    assert "<b>" not in detector.summary()._repr_html_()


def test_a_single_target_says_what_its_rejection_means():
    table = service()
    with pytest.warns(ModelRejectedWarning):
        icp = NonlinearICP().fit(table.drop(columns="queue"), table.queue, environment=WEEK)
    assert "differs between the environments" in text_of(icp)
    assert "MechanismChangeDetector" in text_of(icp)


@pytest.mark.slow
@pytest.mark.parametrize(("run", "variable"), [("red_mid", "red"), ("t_ir_3_weak", "ir_3")])
def test_the_light_tunnel_flags_the_manipulated_variable_alone(reference, run, variable):
    table = pd.read_csv(reference / "data/light_tunnel.csv").drop(columns="timestamp")
    table = table[table.experiment.isin(["reference", run])].groupby("experiment").head(1000)
    detector = MechanismChangeDetector(NonlinearICP(environment="experiment")).fit(table)
    assert detector.changed_ == (variable,)
