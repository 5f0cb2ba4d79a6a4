"""The real data sets as questions: what to fit, and what is known of the answer."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from _common import fertility_table, reference

from skicp import NonlinearICP, NonlinearICPSurvival
from skicp.datasets import load_fertility_example

COLOURS = ["red", "green", "blue"]
_FIRST, _THIRD = [*COLOURS, "l_11", "l_12"], [*COLOURS, "pol_1", "pol_2", "l_31", "l_32"]
# Each sensor's parents, from Gamella, Peters and Bühlmann (2025), and its other candidates.
SENSORS = {
    "current": (COLOURS, ["ir_1", "vis_1", "pol_1"]),
    "ir_1": (_FIRST, ["current", "vis_1"]),
    "vis_1": (_FIRST, ["current", "ir_1"]),
    "ir_3": (_THIRD, ["vis_3"]),
    "vis_3": (_THIRD, ["ir_3"]),
    "angle_1": (["pol_1"], ["pol_2", *COLOURS, "current"]),
}
SACHS_INTERVENTIONS = {
    "cd3_cd28+aktinhib": ["akt"],
    "cd3_cd28+g0076": ["pkc"],
    "pma": ["pkc"],
    "cd3_cd28+psitect": ["pip2"],
    "cd3_cd28+u0126": ["mek"],
    "cd3_cd28+ly": ["pip3"],
    "b2camp": ["pka"],
}


@dataclass
class Question:
    """`data` has the arguments of `fit`. `parents` is None where the truth is not known."""

    data: dict
    parents: list | None = None
    settings: dict = field(default_factory=dict)
    estimator: type = NonlinearICP

    def fit(self, **settings):
        return self.estimator(**self.settings | settings).fit(**self.data)


@cache
def read(name):
    return pd.read_csv(reference(f"data/{name}.csv"))


def tunnel(sensor, n_per_run=1000, all_runs=False):
    table = read("light_tunnel").groupby("experiment").head(n_per_run)
    table = table[all_runs | ~table.experiment.str.startswith("t_")]
    parents, others = SENSORS[sensor]
    data = {"X": table[parents + others], "y": table[sensor], "environment": table.experiment}
    return Question(data, parents, {"max_invalid_environments": int(all_runs)})


def support():
    table = read("support2").dropna()
    data = {
        "X": table.drop(columns=["days", "death", "comorbidities"]),
        "y": np.rec.fromarrays([table.death == 1, table.days], names="event,time"),
        "environment": table.comorbidities.clip(upper=6),
    }
    return Question(data, estimator=NonlinearICPSurvival)


@cache
def _bike_2012():
    table = read("bike_hour").query("yr == 1")
    return table.assign(day=pd.to_datetime(table.dteday, format="%m/%d/%y"))


def bike_placebo(seed, days=7):
    """Whole days or weeks go into three environments at random, so nothing can be a parent."""
    table = _bike_2012()
    stretch = (table.day.dt.dayofyear.to_numpy() - 1) // days
    data = {
        "X": table[["hr", "workingday", "temp", "hum"]],
        "y": np.log(table.cnt),
        "environment": np.random.default_rng(seed).integers(3, size=stretch.max() + 1)[stretch],
        "time": table.day + pd.to_timedelta(table.hr, unit="h"),
    }
    return Question(data, [])


def sachs(protein):
    table = read("sachs")
    acting = [condition for condition, on in SACHS_INTERVENTIONS.items() if protein in on]
    table = table[~table.condition.isin(acting)]
    X = table.drop(columns=[protein, "condition"])
    return Question({"X": X, "y": table[protein], "environment": table.condition})


def gapminder():
    data = load_fertility_example(range(1960, 2011, 10), as_frame=True)
    return Question(
        {"X": data.data, "y": data.target, "environment": data.year, "groups": data.country}
    )


def fertility():
    table, predictors = fertility_table(reference("data/fertility.csv"))
    table = table.dropna()
    data = {"X": table[predictors], "y": np.log(table.tfr), "environment": table.continent}
    return Question({**data, "groups": table.country})


def danube():
    """One question per gauge. Seasons are no valid environments. Any gauge upstream is a cause."""
    table = read("danube")
    days, logs = pd.to_datetime(table.date).dt, np.log(table.drop(columns="date"))
    given = {"environment": days.month % 12 // 3, "groups": days.year}
    return [
        Question(
            {"X": logs[row.candidates.split()], "y": logs[row.target], **given},
            row.ancestors.split(),
        )
        for row in read("danube_problems").fillna("").itertuples()
    ]
