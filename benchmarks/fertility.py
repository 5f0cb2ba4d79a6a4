"""The paper's case study: what drives fertility, with continents as the environments."""

import tempfile
import textwrap
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from _common import fertility_table, main, repeat, report
from case_study import PAPER_SETS
from matplotlib.figure import Figure
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.utils import Bunch

from skicp import NonlinearICP
from skicp.datasets import load_gapminder
from skicp.effects import Effect
from skicp.exceptions import ExtrapolationWarning
from skicp.plotting import EffectCurveDisplay, EffectIntervalDisplay

ALPHA, START, END = 0.1, 1973, 2008
LEVELS = (0.95, 0.9, 0.8, 0.5)
# Table 1 of Heinze-Deml, Peters and Meinshausen (2018).
PAPER_COVERAGE = {
    "Paper: nonlinear ICP": (0.99, 0.95, 0.88, 0.58),
    "Paper: random forest": (0.76, 0.71, 0.61, 0.32),
    "Paper: mean change": (0.95, 0.88, 0.68, 0.36),
}


@cache
def load(path):
    if path is None:
        table = load_gapminder(as_frame=True).rename(columns={"fertility": "tfr"})
        table["log_gdp_per_capita"] = np.log(table.gdp / table.population)
        table["log_population"] = np.log(table.population)
        mortality, name = ["infant_mortality", "life_expectancy"], "gapminder"
        predictors, assumed = [*mortality, "log_gdp_per_capita", "log_population"], [mortality[:1]]
    else:
        table, predictors = fertility_table(path)
        mortality, assumed, name = ["imr", "q5"], PAPER_SETS, "nine"
    table = table.assign(y=np.log(table.tfr))
    rows = table.dropna(subset=["y", "continent", *predictors])
    print(f"{len(rows):,} of {len(table):,} rows are complete; the others are left out.")
    return Bunch(
        table=table,
        rows=rows,
        predictors=predictors,
        mortality=mortality,
        assumed=assumed,
        name=name,
    )


def fit(case, rows, options, alpha=ALPHA, **settings):
    icp = NonlinearICP(
        test=options.test, alpha=alpha, n_jobs=options.jobs, random_state=0, **settings
    )
    metadata = {"environment": rows.continent, "groups": rows.country, "time": rows.year}
    return icp.fit(rows[case.predictors], rows.y, **metadata)


def usable_sets(icp, case):
    """Return the `sets` argument, and the words that every result from it must carry."""
    return (case.assumed, "ASSUMED sets") if icp.model_rejected_ else (None, "accepted sets")


def forest_changes(case, rows, before, after, options):
    """An all-variable forest's predicted changes, one row for each resample of countries."""
    work = [
        (rows, case.predictors, before, after, seed) for seed in range(2 if options.quick else 40)
    ]
    return np.array(repeat(forest_change, work, options.jobs))


def forest_change(rows, predictors, before, after, seed):
    countries = rows.country.unique()
    drawn = rows.set_index("country").loc[
        np.random.default_rng(seed).choice(countries, len(countries))
    ]
    forest = RandomForestRegressor(50, max_features=1 / 3, min_samples_leaf=3, random_state=seed)
    forest.fit(drawn[predictors], drawn.y)
    return forest.predict(after[predictors]) - forest.predict(before[predictors])


def central(draws, level):
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def search(options):
    case = load(options.table)
    icp = fit(case, case.rows, options)
    print(
        icp.summary(), f"\nAccepted sets: {icp.accepted_sets_}\nDefining sets: {icp.defining_sets_}"
    )


def curves(options):
    case = load(options.table)
    row = case.table[(case.table.country == options.country) & (case.table.year == options.year)]
    if row.empty:
        raise SystemExit(
            f"{options.country} has no row in {options.year}. Change --country or --year."
        )
    icp = fit(case, case.table, options, missing="drop")
    sets, basis = usable_sets(icp, case)
    if sets:
        sets = [labels for labels in sets if row[list(labels)].notna().all(axis=None)]
        names = "; ".join(" and ".join(labels) for labels in sets)
        basis += f" that the row is complete for ({names})"
    figure = Figure((14, 5.5), layout="constrained")
    for ax, labels in zip(
        figure.subplots(1, 3, sharey=True), [*case.mortality, case.mortality], strict=True
    ):
        EffectCurveDisplay.from_estimator(icp, row, labels, sets=sets, ax=ax)
    figure.suptitle(f"Effect on log fertility, {row.country.item()} {options.year}, {basis}")
    figure.savefig(options.output / f"fertility_{case.name}_curves.png", dpi=80)


def africa(options):
    case = load(options.table)
    icp, rows = fit(case, case.rows, options), case.rows
    year = min(2013, rows[rows.continent == "Africa"].year.max())
    before, europe = (
        rows[(rows.continent == c) & (rows.year == year)] for c in ("Africa", "Europe")
    )
    after = before.assign(**europe[case.mortality].mean())
    everyone = case.table.country[case.table.continent == "Africa"]
    left_out(
        f"African countries without a complete row in {year}", set(everyone) - set(before.country)
    )
    sets, basis = usable_sets(icp, case)
    draws = forest_changes(case, rows, before, after, options)
    effects = {
        f"Nonlinear ICP, {basis}": icp.average_causal_effect(before, after, sets=sets),
        "Random forest on all variables": Effect(draws.mean(axis=0), *central(draws, 0.8), 0.8),
    }
    figure = Figure((12, 2 + 0.16 * len(before)), layout="constrained")
    for ax, (title, effect) in zip(
        figure.subplots(1, 2, sharex=True), effects.items(), strict=True
    ):
        EffectIntervalDisplay(effect, list(before.country)).plot(ax).ax_.set_title(title)
    figure.suptitle(f"Change in log fertility at European {' and '.join(case.mortality)}, {year}")
    figure.savefig(options.output / f"fertility_{case.name}_africa.png", dpi=80)


def left_out(reason, countries):
    print(textwrap.fill(f"{reason} ({len(countries)}): {'; '.join(sorted(countries))}", 100))


def continent_intervals(case, continent, before, after, options):
    """Yield (method, level, lower, upper) for one continent, from the other continents' rows."""
    rows = case.rows[case.rows.continent != continent]
    others = case.table[case.table.continent != continent].pivot(
        index="country", columns="year", values="y"
    )
    changes = (others[END] - others[START]).dropna()
    draws = forest_changes(case, rows, before, after, options)
    with tempfile.TemporaryDirectory() as memory:
        for level in LEVELS:
            icp = fit(case, rows, options, (1 - level) / 2, memory=memory)
            queries = {
                "ICP, accepted sets": {},
                "ICP, assumed sets": {"sets": case.assumed},
                "ICP, assumed sets, prediction intervals": {
                    "sets": case.assumed,
                    "interval": "prediction",
                },
            }
            for method, query in queries.items():
                if query or not icp.model_rejected_:
                    effect = icp.average_causal_effect(before, after, **query)
                    yield method, level, effect.lower, effect.upper
            yield "Random forest", level, *central(draws, level)
            yield "Mean change", level, *stats.norm.interval(level, changes.mean(), changes.std())


def coverage(options):
    case = load(options.table)
    first, last = (case.rows[case.rows.year == year].set_index("country") for year in (START, END))
    countries = first.index.intersection(last.index)
    left_out(f"Incomplete in {START} or {END}", set(case.table.country) - set(countries))
    first, last = first.loc[countries], last.loc[countries]
    hits = {("ICP, accepted sets", level): [] for level in LEVELS}
    for continent in first.continent.unique()[: 1 if options.quick else None]:
        before, after = first[first.continent == continent], last[last.continent == continent]
        for method, level, lower, upper in continent_intervals(
            case, continent, before, after, options
        ):
            hits.setdefault((method, level), []).extend((after.y - before.y).between(lower, upper))
    table = {}
    for (method, level), covered in hits.items():
        cell = f"{np.mean(covered):.2f} of {len(covered)}" if covered else "no band"
        table.setdefault(method, {"Method": method})[f"{level:.2f}"] = cell
    for method, values in PAPER_COVERAGE.items():
        table[method] = {
            "Method": method,
            **{f"{k:.2f}": v for k, v in zip(LEVELS, values, strict=True)},
        }
    report(options, f"fertility_{case.name}_coverage", list(table.values()))


if __name__ == "__main__":
    # A continent that is left out lies partly outside the data by design.
    warnings.filterwarnings("ignore", category=ExtrapolationWarning)
    main(
        __doc__,
        {"search": search, "curves": curves, "africa": africa, "coverage": coverage},
        ("--table", {"type": Path, "help": "a nine-predictor CSV; the default is Gapminder"}),
        ("--test", {"help": "a test's short name; the paper's is quantile_prediction"}),
        ("--country", {"default": "Nigeria"}),
        ("--year", {"type": int, "default": 1993}),
    )
