"""Real experiments whose answers are known. They need the reference data."""

import numpy as np
import pandas as pd
import pytest

from skicp import NonlinearICP
from skicp.independence import ResidualCovarianceTest
from tests.helpers import at_most, kinds

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


COLOURS = ["red", "green", "blue"]
LIGHTS = {
    "current": (COLOURS, ["ir_1", "vis_1", "pol_1"]),
    "ir_1": ([*COLOURS, "l_11", "l_12"], ["current", "vis_1"]),
    "vis_1": ([*COLOURS, "l_11", "l_12"], ["current", "ir_1"]),
    "vis_3": ([*COLOURS, "pol_1", "pol_2", "l_31", "l_32"], ["ir_3"]),
}


@pytest.fixture
def runs(reference):
    return pd.read_csv(reference / "data/light_tunnel.csv").groupby("experiment").head(1000)


def fit(runs, sensor, candidates, **settings):
    return NonlinearICP(**settings).fit(runs[candidates], runs[sensor], environment=runs.experiment)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", LIGHTS)
def test_the_colours_are_found_and_no_neighbouring_sensor(runs, sensor):
    parents, others = LIGHTS[sensor]
    icp = fit(runs[~runs.experiment.str.startswith("t_")], sensor, parents + others)
    assert tuple(parents) in icp.accepted_sets_
    assert len(set(icp.causal_parents_) & set(COLOURS)) >= 2


@pytest.mark.slow
def test_the_run_that_weakens_a_sensor_is_named(runs):
    parents, others = LIGHTS["ir_1"]
    icp = fit(runs, "ir_1", parents + others, tolerance=0.05, max_invalid_environments=1)
    assert icp.invalid_environments_ == ("t_ir_1_weak",)
    assert set(icp.causal_parents_) <= set(COLOURS)
    assert len(icp.causal_parents_) >= 2


@pytest.mark.slow
def test_nothing_is_claimed_about_the_angle(runs):
    runs = runs[~runs.experiment.str.startswith("t_")]
    icp = fit(runs, "angle_1", ["pol_1", "pol_2", *COLOURS, "current"])
    assert icp.defining_sets_ == []
    # Only the colours differ between runs, and they do not predict the angle within one.
    assert icp.untested_sets_ and all(set(s) & set(COLOURS) for s in icp.untested_sets_)


@pytest.mark.slow
def test_random_weeks_of_bicycle_rentals_are_invariant(reference):
    table = pd.read_csv(reference / "data/bike_hour.csv").query("yr == 1")
    days = pd.to_datetime(table.dteday, format="%m/%d/%y")
    data = {"X": table[["hr", "temp"]], "y": np.log(table.cnt)}
    time, week = days + pd.to_timedelta(table.hr, unit="h"), days.dt.dayofyear.to_numpy() // 7
    sites = np.random.default_rng(0).integers(3, size=(40, 53))[:, week]
    tests = [ResidualCovarianceTest().fit(**data, environment=site, time=time) for site in sites]
    assert at_most([test.pvalue_ <= 0.05 for test in tests], 0.05)
    assert kinds(NonlinearICP().fit(**data, environment=sites[0])).count("autocorrelation")
