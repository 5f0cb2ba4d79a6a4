"""What "explained" rests on, what changes are measured from, and that no one cell decides."""

import numpy as np
import pandas as pd
import pytest

from benchmarks._changed_systems import strongly_changed_system
from skicp import MechanismChangeDetector, NonlinearICP
from skicp._changes.evidence import remainder
from skicp._changes.ranking import divergences
from skicp._data.sample import Column
from skicp.plotting import MechanismChangeDisplay
from tests.helpers import Draws, at_least, kinds, text_of

pytestmark = pytest.mark.filterwarnings("ignore::skicp.exceptions.AssumptionWarning")

IS_NEW = np.arange(1000) >= 500


def service(shift, seed=0):
    """load -> queue -> latency, and a disk apart. The shift is added to each row's queue."""
    load, own, other, disk = np.random.default_rng(seed).normal(size=(4, len(shift)))
    queue = load + own + shift
    return pd.DataFrame({"load": load, "queue": queue, "latency": queue + other, "disk": disk})


def detect(table, environment=IS_NEW, **passed):
    detector = MechanismChangeDetector(NonlinearICP(missing="drop"))
    return detector.fit(table, environment=environment, **passed)


@pytest.mark.slow
def test_large_changes_are_flagged_and_never_explained():
    data, environment, changed = strongly_changed_system(0, n_variables=8, n_rows=1000)
    detector = MechanismChangeDetector().fit(data, environment=environment)
    assert sorted(detector.changed_) == sorted(changed)


@pytest.mark.parametrize("gap", [4.0, 6.0], ids=["overlapping", "told apart"])
def test_a_set_that_nearly_determines_the_environment_explains_nothing(gap):
    rng = np.random.default_rng(0)
    table = {"gauge": rng.normal(gap * IS_NEW), "queue": rng.normal(0.5 * IS_NEW)}
    detector = detect(table, targets="queue")
    assert ("gauge",) in detector.estimators_["queue"].accepted_sets_
    assert detector.to_frame().verdict["queue"] == "undecided"
    assert "Look at these too: queue." in text_of(detector)


@pytest.mark.slow
def test_the_remainder_bounds_a_variables_own_change():
    bounds = []
    for seed in range(30):
        table = service(1.5 * IS_NEW, seed)
        icp = NonlinearICP(always_include="queue")
        icp.fit(table[["queue"]], table.latency + 0.5 * IS_NEW, environment=IS_NEW)
        bounds.append(remainder(icp.result_, ("queue",)))
    # A quarter of the move is its own.
    assert at_least(np.array(bounds) > 0.25, 0.95) and max(bounds) < 0.5


@pytest.mark.slow
def test_nothing_is_explained_by_columns_that_did_not_move():
    for seed in range(12):
        frame = detect(service(0.3 * IS_NEW, seed)).to_frame()
        unmoved = set(frame.index[frame.verdict == "not moved"])
        assert not any(set(given) <= unmoved for given in frame.given[frame.verdict == "explained"])


@pytest.mark.slow
def test_nor_by_a_close_twin_whose_move_was_too_small_to_show():
    """A twin leaves so little that the bound on the remainder would hold."""
    noise, other = np.random.default_rng(0).normal(size=(2, 1000))
    verdicts = []
    for shift in np.linspace(0.15, 0.25, 21):
        queue = noise + shift * IS_NEW
        frame = detect({"queue": queue, "twin": queue + 0.1 * other}).to_frame()
        verdicts.append(set(frame.verdict))
    assert {"not moved", "undecided"} in verdicts and {"not moved", "explained"} not in verdicts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after", "dtype"),
    [
        (False, True, bool),
        (9, 10, int),
        (pd.Timestamp("2023-12-31"), pd.Timestamp("2024-01-01"), None),
        ("before", "after", pd.CategoricalDtype(["before", "after"], ordered=True)),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_ordered_environments_are_measured_from_the_first(before, after, dtype, step):
    is_new = np.arange(600) >= 280
    period = pd.Series([after if new else before for new in is_new], dtype=dtype)
    table = service(1.5 * is_new)
    detector = detect(table[::step], period[::step])
    named = detect(table, period, reference=before)
    assert detector.ranking_ == named.ranking_
    pd.testing.assert_frame_equal(detector.to_frame(), named.to_frame(), rtol=1e-3)
    assert detector.to_frame()["size"]["queue"] > 1
    assert f"measured from environment {str(before).split()[0]}." in text_of(detector)


def test_the_order_of_rows_changes_nothing_for_text_and_gaps():
    table = service(1.0 * IS_NEW).mask(np.random.default_rng(1).random((1000, 4)) < 0.05)
    week = np.where(IS_NEW, "b", "a")
    forward, backward = (detect(table[::step], week[::step]).to_frame() for step in (1, -1))
    columns = ["rank", "environment", "size", "lower"]
    pd.testing.assert_frame_equal(forward[columns], backward[columns], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("reference", [1, [1], (2, 1), np.array([1, 2])])
def test_the_environment_that_is_described_has_changed(reference):
    week = 1 + np.arange(800) // 200
    for seed in range(3):
        frame = detect(service(1.5 * (week > 2), seed), week, reference=reference).to_frame()
        assert frame.environment["queue"] in (3, 4, "all others")
        assert frame["size"]["queue"] == pytest.approx(1.5, abs=0.3)


@pytest.mark.parametrize("reference", [[], [False, True], [[False]]])
def test_a_reference_that_cannot_serve_is_refused(reference):
    with pytest.raises(ValueError, match="reference"):
        detect(service(1.0 * IS_NEW), reference=reference)


@pytest.mark.slow
@pytest.mark.parametrize(("aspect", "size"), [("mean", 1), ("spread", 2), ("slope", 1)])
def test_the_interval_of_a_size_covers_with_groups(aspect, size):
    unit = np.arange(1000) // 5

    def covers(seed):
        rng = np.random.default_rng(seed)
        load, noise = rng.normal(size=1000), rng.normal(rng.normal(size=200)[unit]) / np.sqrt(2)
        change = {"mean": 1, "spread": noise, "slope": load}[aspect]
        table = {"load": load, "queue": load + noise + IS_NEW * change}
        row = detect(table, groups=unit, targets="queue").to_frame().iloc[0]
        return row.aspect == aspect and row.lower <= size <= row.upper < row.lower + 0.8

    assert at_least(Draws(covers, 20), 0.95)


def test_the_picture_gives_the_interval():
    detector = detect(service(1.0 * IS_NEW))
    row, display = detector.to_frame().loc["queue"], MechanismChangeDisplay.from_estimator(detector)
    assert f"({row.lower:+.3g} to {row.upper:+.3g})" in display.ax_.texts[0].get_text()


@pytest.mark.parametrize("row", [0, -1])
@pytest.mark.parametrize("odd", ["count", "label", "slip", "gap"])
def test_one_cell_does_not_decide_the_ranking(odd, row):
    table = service(1.0 * IS_NEW)
    columns = [Column(name, values.to_numpy()) for name, values in table.items()]
    values = table.disk.to_numpy() + 0.03 * np.sin(np.arange(1000))
    values = values if odd in ("slip", "gap") else np.zeros(1000)
    values[row] = {"slip": 1e4, "gap": np.nan}.get(odd, 1)
    columns.append(Column("odd", values, ("usual", "rare") if odd == "label" else None))
    assert columns[divergences(columns, ~IS_NEW, IS_NEW).argmax()].label == "queue"


def test_a_row_of_totals_does_not_decide_the_ranking():
    table = service(1.5 * IS_NEW) + np.array([20, 20, 20, 200])
    table.loc[1000] = table.sum()
    assert detect(table, [*np.where(IS_NEW, "old", "new"), "Total"]).ranking_[0] == "queue"


def test_a_column_with_a_gap_may_explain_anothers_gaps():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"load": rng.normal(1.5 * IS_NEW), "disk": rng.normal(size=1000)})
    table["disk"] = table.disk.mask(rng.logistic(table.load) > 2)
    table.loc[0, "load"] = np.nan
    assert detect(table).changed_ == ("load",)


def test_a_counter_of_days_gets_one_advice_which_works():
    day = np.arange(1000) // 20
    table = service(4.0 * IS_NEW)[["load", "queue"]]
    assert kinds(detect(table.assign(day=day))) == ["separating_column"]
    assert detect(table).changed_ == ("queue",)
