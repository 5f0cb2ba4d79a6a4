"""ICP in a pipeline: on wide tables, and as a selector before other models."""

import time
from functools import partial

import numpy as np
import pandas as pd
from _common import judge, main, repeat, report, seeds, with_error
from _hard_cases import public
from _prediction_tables import main_tables
from _stand_ins import close_effect, total_score
from prediction import geometric_mean, held_out
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skicp import NonlinearICP
from skicp.datasets import make_causal_system

MODELS = {
    "Ridge": lambda: make_pipeline(StandardScaler(), RidgeCV()),
    "Boosting": lambda: HistGradientBoostingRegressor(max_iter=60),
}
SELECTIONS = ("parents", "predictive", "all"), ("predictive", "all")


def wide_draw(n_nodes, screening, seed):
    data = make_causal_system(2000, n_nodes, mean_degree=4, random_state=seed)
    icp, start = NonlinearICP(screening=screening, prune=True), time.process_time()
    icp.fit(data.data, data.target, environment=data.environment)
    kept = {"kept": len(icp.screened_candidates_), "seconds": time.process_time() - start}
    return judge(icp.causal_parents_, data.parents) | kept


def wide(options):
    rows = []
    for n_nodes in (12,) if options.quick else (60, 200):
        for screening in ("auto", 8):
            work = [(n_nodes, screening, seed) for seed in seeds(options, 100)]
            draws = pd.DataFrame(repeat(wide_draw, work, options.jobs))
            rows.append(
                {
                    "Variables": n_nodes,
                    "screening": screening,
                    "Wrong cause": f"{draws.error.mean():.2f}",
                    "Recall": with_error(draws.recall),
                    "Columns kept": f"{draws.kept.mean():.1f}",
                    "Median seconds": f"{draws.seconds.median():.1f}",
                    "Longest": f"{draws.seconds.max():.0f}",
                }
            )
    report(options, "screening_auto", rows)


def names_a_stand_in(case, screening, seed):
    X, y, site, parents = case(seed)
    icp = NonlinearICP(screening=screening, prune=True).fit(X, y, environment=site)
    return any(not set(claim) & set(parents) for claim in icp.defining_sets_)


def stand_ins(options):
    cases = {
        "A total of six causes, in 9 columns": partial(total_score, 9, 0),
        "The same in 30 columns": partial(total_score, 30, 0),
        "The same, with two effects of the target": partial(total_score, 30, 2),
        "A close effect, in 30 columns": close_effect,
    }
    rows = []
    for name, case in cases.items():
        rows.append({"What can stand in for the causes": name})
        for screening in ("auto", 4):
            work = [(case, screening, seed) for seed in seeds(options, 60)]
            wrong = np.mean(repeat(names_a_stand_in, work, options.jobs))
            rows[-1][f"screening={screening}"] = f"{wrong:.2f}"
    report(options, "screening_stand_ins", rows)


def wide_table(options):
    """House prices in Ames, by year of sale. What describes a house came before its price."""
    # The level "None", as of a garage, is read as missing.
    sales = public("modeldata", "ames").drop(columns="rownames").fillna("Absent")
    X, y = sales.drop(columns=["Sale_Price", "Year_Sold"]), np.log(sales.Sale_Price)
    years, rows = sales.Year_Sold.astype(str), []
    for name, environment, known in (
        ("The years alone", years, None),
        ("The years, and every column known", years, list(X)),
        ("Every column known", None, list(X)),
    ):
        icp, start = NonlinearICP(screening="auto", prune=True), time.process_time()
        icp.set_params(non_descendants=known).fit(X, y, environment=environment)
        found = "Every set is rejected" if icp.model_rejected_ else ", ".join(icp.causal_parents_)
        rows.append(
            {
                "Fit": name,
                "Kept": f"{len(icp.screened_candidates_)} of {X.shape[1]}",
                "Seconds": f"{time.process_time() - start:.0f}",
                "Parents": found or "None",
            }
        )
    report(options, "screening_ames", rows)


def squared_errors(X, y, environment, new, truth):
    """Return each model's total error at a new site, after each selection and after none."""
    icp, errors = NonlinearICP(prune=True, random_state=0).fit(X, y, environment=environment), {}
    for selection in (*SELECTIONS, "all"):
        fitted, asked = (icp.set_params(selection=selection).transform(rows) for rows in (X, new))
        for name, model in MODELS.items():
            predictions = model().fit(fitted, y).predict(asked)
            errors[name, selection] = np.sum((predictions - truth) ** 2)
    return errors


def over_all_columns(errors):
    return {
        f"{name}, {selection[0]} first": errors[name, selection] / errors[name, "all"]
        for name in MODELS
        for selection in SELECTIONS
    }


def on_a_table(table):
    sites = [
        squared_errors(X, y.astype(float), environment, table.X[is_new], table.y[is_new])
        for X, y, environment, is_new in held_out(table)
    ]
    return over_all_columns({key: sum(errors[key] for errors in sites) for key in sites[0]})


def on_a_system(new_shift, seed):
    """Two causes drive the target. Four sites shift those and an effect of it, as does a fifth."""
    rng, site = np.random.default_rng(seed), np.arange(2500) % 5
    shifts = rng.normal(0, 0.7, (5, 3))
    shifts[4, 2] = new_shift
    a, b, own = (shifts[site] + rng.normal(size=(2500, 3)) * [1, 1, 0.5]).T
    y = a + np.tanh(b) + rng.normal(size=2500)
    X, old = np.column_stack([a, b, y + own, rng.normal(size=2500)]), site < 4
    return over_all_columns(squared_errors(X[old], y[old], site[old], X[~old], y[~old]))


def cells(ratios):
    return {key: f"{value:.2f}" for key, value in ratios.items()}


def tables(options):
    names, found = zip(*main_tables(), strict=True)
    ratios = pd.DataFrame(repeat(on_a_table, [(table,) for table in found], options.jobs), names)
    totals = {
        "Geometric mean": ratios.apply(geometric_mean),
        "Best": ratios.min(),
        "Worst": ratios.max(),
    }
    rows = [{"Table": name, **cells(row)} for name, row in (*totals.items(), *ratios.iterrows())]
    report(options, "selector_tables", rows)


def systems(options):
    rows = []
    for shift in (0, 1, 3):
        work = [(shift, seed) for seed in seeds(options, 40)]
        ratios = pd.DataFrame(repeat(on_a_system, work, options.jobs)).apply(geometric_mean)
        rows.append({"The new site shifts the effect by": shift, **cells(ratios)})
    report(options, "selector_systems", rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (wide, stand_ins, wide_table, tables, systems)})
