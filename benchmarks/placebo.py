"""The placebo check beside each test's true level, and the choice of a test by its scorer."""

import time
import warnings
from collections import Counter
from functools import partial

import _hard_cases as hard
import _shapes as shapes
import numpy as np
import pandas as pd
from _common import ALPHA, judge, main, repeat, report, seeds
from _searches import rejects_the_parents
from sklearn.model_selection import GridSearchCV

from skicp import NonlinearICP
from skicp.datasets import make_scenario
from skicp.exceptions import DependentRowsWarning
from skicp.independence._registry import TESTS
from skicp.metrics import make_placebo_scorer, placebo_check

N_ROWS = 800
CHECKED = "residual_covariance", "residual_distribution", "linear", "residual_prediction"
CHOICES = CHECKED[:3]
# A true level up to the first is within chance of alpha, and one from the second must be caught.
HOLDS, FAILS = 0.08, 0.4


def scenario(kind, seed, n_rows=N_ROWS):
    data = make_scenario(kind, n_rows, 2, seed)
    return {
        "X": data.data,
        "y": data.target,
        "environment": data.environment,
        "groups": data.groups,
    }


def real(package, name, target, candidates, seed):
    """The environment is dealt by two columns and chance, so that it is known not to act."""
    table = hard.public(package, name).dropna(subset=candidates.split())
    X, y = table[candidates.split()].to_numpy(float), table.eval(target).to_numpy(float)
    return hard.dealt_by_columns(X, y, seed, N_ROWS)


TABLES = {
    "Additive": partial(scenario, "additive"),
    "Noise that follows a column": partial(scenario, "heteroscedastic"),
    "A product": partial(scenario, "interaction"),
    "A panel": partial(scenario, "panel"),
    "Two classes": partial(scenario, "binary"),
    "Log wages": partial(real, "AER", "CPS1988", "log(wage)", "education experience"),
    "Diamonds' prices": partial(real, "ggplot2", "diamonds", "price", "carat depth table"),
    "Hospital stays, yes or no": partial(
        real, "AER", "NMES1988", "hospital > 0", "chronic visits age"
    ),
}


def rejects(table, test, seed):
    data, instance = table(seed), TESTS[test]()
    if "random_state" in instance.get_params():
        instance.set_params(random_state=seed)
    with warnings.catch_warnings(action="ignore", category=DependentRowsWarning):
        return rejects_the_parents(**data, test=instance)


def alarms(table, test, seed):
    """In every other table the real environment acts on the target, which must raise no alarm."""
    data = table(seed)
    if seed % 2 and len(np.unique(data["y"])) > 2:
        data["y"] = data["y"] + 0.3 * data["y"].std() * (data["environment"] == 1)
    return not placebo_check(test, **data, random_state=seed).holds


def checks(options):
    cases = [(name, table, test) for name, table in TABLES.items() for test in CHECKED]
    # Here the default itself fails, against a known column.
    cases.append(
        (
            "A switch among 6 causes, 300 rows",
            lambda seed: shapes.SHARED["A switch, among 6 causes"](300, seed),
            CHECKED[0],
        )
    )
    rows = []
    for name, table, test in cases[: 2 if options.quick else None]:
        level, alarmed = (
            np.mean(
                repeat(
                    judged, [(table, test, seed) for seed in seeds(options, count)], options.jobs
                )
            )
            for judged, count in ((rejects, 100), (alarms, 12))
        )
        rows.append({"Table": name, "Test": test, "True level": level, "Alarms": round(alarmed, 2)})
    report(options, "placebo_cases", rows)
    cells = pd.DataFrame(rows)
    bands = pd.cut(
        cells["True level"],
        [-1, HOLDS, FAILS - 1e-9, 1],
        labels=[f"Up to {HOLDS}", "Between", f"From {FAILS}"],
    )
    pooled = cells.groupby(bands, observed=True).Alarms.agg(["size", "mean"]).round(3)
    report(
        options,
        "placebo",
        pooled.set_axis(["Pairs of table and test", "Alarms"], axis=1).reset_index(),
    )


def chosen(kind, seed):
    data, rows = scenario(kind, seed, 2000), np.arange(2000)
    icp = NonlinearICP(alpha=ALPHA / len(CHOICES))
    search = GridSearchCV(icp, {"test": CHOICES}, scoring=make_placebo_scorer(), cv=[(rows, rows)])
    start = time.process_time()
    search.fit(data["X"], data["y"], environment=data["environment"])
    return search.best_params_["test"], time.process_time() - start


def choice(options):
    rows = []
    for kind in ("heteroscedastic", "additive")[: 1 if options.quick else None]:
        work = [(kind, seed) for seed in seeds(options, 20)]
        winners, times = zip(*repeat(chosen, work, options.jobs), strict=True)
        wins = {test: Counter(winners)[test] for test in CHOICES}
        rows.append({"Table": kind, **wins, "Median seconds": f"{np.median(times):.1f}"})
    report(options, "placebo_choice", rows)


def wrong_causes(alpha, seed):
    """All three tests are valid here. The child is a close copy, so it is named when one errs."""
    rng, site = np.random.default_rng(seed), np.arange(600) % 3
    cause = rng.normal(site)
    y = rng.normal(cause)
    X = np.column_stack([cause, rng.normal(y, 0.3)])
    fits = (NonlinearICP(test=test, alpha=alpha).fit(X, y, environment=site) for test in CHOICES)
    return np.any(
        [
            (judge(icp.causal_parents_, [0])["error"], icp.set_pvalues_[(0,)] <= alpha)
            for icp in fits
        ],
        axis=0,
    )


def error_rate(options):
    """No rule of choice does worse than one that takes a test that errs, whenever there is one."""
    rows = []
    for name, alpha in {"alpha / 3": ALPHA / len(CHOICES), "alpha": ALPHA}.items():
        work = [(alpha, seed) for seed in seeds(options, 1000)]
        wrong, rejected = np.mean(repeat(wrong_causes, work, options.jobs), axis=0)
        rows.append(
            {
                "Each test at": name,
                "Any names a wrong cause": f"{wrong:.3f}",
                "Any rejects the parents": f"{rejected:.3f}",
            }
        )
    report(options, "placebo_error", rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (checks, choice, error_rate)})
