"""Prediction in an environment that the model has not seen."""

import numpy as np
import pandas as pd
from _common import main, repeat, report, seeds
from _prediction_tables import class_tables, main_tables, other_tables, survival_tables
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skicp import NonlinearICP, NonlinearICPClassifier, NonlinearICPSurvival
from skicp.datasets._systems import _random_graph, _shifts, _simulate
from skicp.regression import SplineRegressor, SplineSurvival


def held_out(table):
    """Yield the training and the test rows, for each environment in turn."""
    for name in np.unique(table.environment):
        is_new = table.environment == name
        yield table.X[~is_new], table.y[~is_new], table.environment[~is_new], is_new


def geometric_mean(ratios):
    return np.exp(np.log(ratios).mean())


def ratio_table(options, name, errors, rivals):
    """Divide each table's errors by the better rival's, and add two rows that sum up."""
    errors = pd.DataFrame(errors).set_index("Table")
    ratios = errors.div(errors[rivals].min(axis=1), axis=0)
    totals = {"Geometric mean": ratios.apply(geometric_mean), "Worst": ratios.max()}
    ratios = pd.concat([pd.DataFrame(totals).T, ratios]).map("{:.2f}".format)
    report(options, name, ratios.rename_axis("Table").reset_index())


def squared_errors(name, table):
    """Return each method's error, and the coverage and relative width of each site's interval."""
    predictions, intervals = {}, []
    for X, y, environment, is_new in held_out(table):
        new, y = table.X[is_new], y.astype(float)
        icp = NonlinearICP(random_state=0).fit(X, y, environment=environment)
        for method, values in {
            "predict": icp.predict(new),
            "Linear": LinearRegression().fit(X, y).predict(new),
            "Boosting": HistGradientBoostingRegressor(max_iter=60).fit(X, y).predict(new),
        }.items():
            predictions.setdefault(method, np.empty(len(table.y)))[is_new] = values
        (lower, upper), truth = icp.predict_interval(new).T, table.y[is_new]
        # The oracle knows the new site's errors.
        oracle = 2 * np.quantile(np.abs(truth - (lower + upper) / 2), 0.9)
        intervals.append(
            (np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower) / oracle)
        )
    errors = {"Table": name} | {k: np.mean((v - table.y) ** 2) for k, v in predictions.items()}
    return errors, intervals


def tables(options):
    errors, intervals = zip(
        *repeat(squared_errors, [*main_tables(), *other_tables()], options.jobs), strict=True
    )
    ratio_table(options, "prediction_tables", errors, ["Linear", "Boosting"])
    coverages = [np.mean([covered for covered, _ in sites]) for sites in intervals]
    widths = [width for sites in intervals for _, width in sites]
    row = {
        "Tables": len(coverages),
        "Mean coverage": f"{np.mean(coverages):.3f}",
        "Worst table": f"{np.min(coverages):.3f}",
        "Median width, over the oracle's": f"{np.median(widths):.2f}",
    }
    report(options, "prediction_intervals", [row])


def log_losses(name, table):
    losses = {}
    for X, y, environment, is_new in held_out(table):
        for method, model in {
            "predict_proba": NonlinearICPClassifier().fit(X, y, environment=environment),
            "Linear": make_pipeline(StandardScaler(), LogisticRegression()).fit(X, y),
            "Boosting": HistGradientBoostingClassifier(max_iter=60).fit(X, y),
        }.items():
            is_true = table.y[is_new, None] == model.classes_
            chances = np.sum(model.predict_proba(table.X[is_new]) * is_true, axis=1)
            losses[method] = losses.get(method, 0) - np.log(np.maximum(chances, 1e-6)).sum()
    return {"Table": name} | losses


def classes(options):
    losses = repeat(log_losses, class_tables(), options.jobs)
    ratio_table(options, "prediction_classes", losses, ["Linear", "Boosting"])


def concordances(name, table):
    y_all = np.array(list(table.y), dtype=[("event", bool), ("time", float)])
    scores = []
    for X, _, environment, is_new in held_out(table):
        y = y_all[~is_new]
        models = {
            "predict": NonlinearICPSurvival().fit(X, y, environment=environment),
            "SplineSurvival on all columns": SplineSurvival().fit(X, y),
        }
        scores.append({k: m.score(table.X[is_new], y_all[is_new]) for k, m in models.items()})
    return {"Table": name, **pd.DataFrame(scores).mean().map("{:.3f}".format)}


def survival(options):
    report(options, "prediction_survival", repeat(concordances, survival_tables(), options.jobs))


def shifted_system(batch_effect, seed):
    """Five environments shift two nodes each. A sixth shifts all of those nodes by 3."""
    rng, inner = np.random.RandomState(seed), []
    while not len(inner):
        graph = _random_graph(7, 2.5, rng)
        inner = np.flatnonzero(graph.any(axis=0) & graph.any(axis=1))
    target, shifts = rng.choice(inner), np.zeros((7, 6))
    candidates = np.delete(np.arange(7), target)
    for environment in range(1, 5):
        shifts[rng.choice(candidates, 2, replace=False), environment] = _shifts(2, rng)
    shifts[:, 5] = 3 * rng.choice([-1, 1], 7) * shifts.any(axis=1)
    shifts += batch_effect * rng.normal(size=shifts.shape)
    environment = np.r_[np.arange(6000) % 5, np.full(1000, 5)]
    values = _simulate(graph, shifts, environment, False, rng)
    return values[candidates].T, values[target], environment, graph[candidates, target]


def system_errors(batch_effect, seed):
    X, y, environment, is_parent = shifted_system(batch_effect, seed)
    train, data = slice(3000), {"X": X[:3000], "y": y[:3000], "environment": environment[:3000]}
    oracle = SplineRegressor().fit(X[train, is_parent], y[train]).predict(X[:, is_parent])
    predictions = {
        "predict": NonlinearICP().fit(**data).predict(X),
        "predict, with regressor=SplineRegressor()": NonlinearICP(SplineRegressor())
        .fit(**data)
        .predict(X),
        "Boosting": HistGradientBoostingRegressor(max_iter=60).fit(X[train], y[train]).predict(X),
    }
    return {
        (method, where): np.mean((values - y)[rows] ** 2) / np.mean((oracle - y)[rows] ** 2)
        for method, values in predictions.items()
        for where, rows in (("new", slice(6000, None)), ("known", slice(3000, 6000)))
    }


def systems(options):
    columns = {}
    for batch in (0, 0.1):
        work = [(batch, seed) for seed in seeds(options, 100)]
        ratios = pd.DataFrame(repeat(system_errors, work, options.jobs))
        for (method, where), values in ratios.items():
            cell = f"{geometric_mean(values):.2f} ({values.mean():.2f})"
            title = f"{where.capitalize()} environment{'s' * (where == 'known')}"
            columns.setdefault(title + ", batch effects" * bool(batch), {})[method] = cell
    report(options, "prediction_systems", pd.DataFrame(columns).rename_axis("Model").reset_index())


if __name__ == "__main__":
    parts = (tables, classes, survival, systems)
    main(__doc__, {part.__name__: part for part in parts})
