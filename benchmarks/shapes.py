"""Level, power and searches where the target and the environment follow one hard shape."""

from functools import partial

import _shapes as shapes
import numpy as np
from _common import ALPHA, main, repeat, report, seeds

from skicp import MechanismChangeDetector, NonlinearICP, NonlinearICPClassifier
from skicp.independence import ResidualCovarianceTest

ALL_CASES = shapes.SUMS | shapes.RELATIVES | shapes.SHARED
EFFECT = 0.5


def rejects(case, n_rows, seed, aspects=None):
    return ResidualCovarianceTest(aspects=aspects).fit(**case(n_rows, seed)).pvalue_ <= ALPHA


def rates(options, case, draws, aspects=None):
    cells = {}
    for n_rows, count in ({500: 2} if options.quick else draws).items():
        work = [(case, n_rows, seed, aspects) for seed in seeds(options, count)]
        cells[f"{n_rows:,} rows"] = f"{np.mean(repeat(rejects, work, options.jobs)):.3f}"
    return cells


def level_and_power(name, cases, draws, options):
    rows = []
    for label, case in cases.items():
        (found,) = rates(options, partial(case, effect=EFFECT), {2000: 50}).values()
        rows.append({"Shape": label, **rates(options, case, draws), "Real effect found": found})
    report(options, name, rows)


def sums(options):
    draws = {500: 400, 2000: 400, 20_000: 50}
    rows = [{"Case": name, **rates(options, case, draws)} for name, case in shapes.SUMS.items()]
    report(options, "sums_level", rows)


def relatives(options):
    draws = {500: 400, 2000: 400}
    rows = [{"Case": name, **rates(options, c, draws)} for name, c in shapes.RELATIVES.items()]
    free = rates(options, shapes.only_the_scale_differs, draws, ("location", "slope", "shape"))
    report(options, "sums_relatives", [*rows, {"Case": "Only the scale differs", **free}])


def power(options):
    cases = {
        f"Additive, with an effect of {effect}": (
            partial(shapes.SHARED["Additive"], effect=effect),
            {2000: 400},
        )
        for effect in (0.05, 0.08)
    }
    cases["A correlated cause"] = shapes.correlated_cause, {2000: 200, 5000: 200, 20_000: 200}
    rows = [{"Case": name, **rates(options, *case)} for name, case in cases.items()]
    report(options, "shapes_power", rows)


def names_the_score(name, n_idle, seed):
    """The score and some idle columns are known non-descendants, and no causes."""
    data = ALL_CASES[name](2000, seed)
    idle = np.random.default_rng([seed, 2]).normal(size=(2000, n_idle))
    X = np.column_stack([data["X"], data["environment"], idle])
    kind = NonlinearICPClassifier if data["y"].dtype == bool else NonlinearICP
    icp = kind(non_descendants=list(range(X.shape[1])), prune=True).fit(X, data["y"])
    return any(parent >= data["X"].shape[1] for parent in icp.causal_parents_)


def flags_the_target(seed):
    data = shapes.sites(1, 5000, seed)
    table = dict(zip("abc", data["X"].T, strict=True)) | {"y": data["y"]}
    detector = MechanismChangeDetector().fit(table, environment=data["environment"], targets="y")
    return bool(detector.changed_)


def searches(options):
    rows = []
    for name in [*list(shapes.SUMS)[:4], *list(shapes.SHARED)[:4]]:
        row = {"Case": name}
        for n_idle in (0, 5):
            work = [(name, n_idle, seed) for seed in seeds(options, 40)]
            wrong = repeat(names_the_score, work, options.jobs)
            row[f"{4 + n_idle} known columns"] = f"{np.mean(wrong):.3f}"
        rows.append(row)
    report(options, "shapes_searches", rows)
    flagged = repeat(flags_the_target, [(seed,) for seed in seeds(options, 200)], options.jobs)
    report(options, "sums_detector", [{"Flagged": f"{np.mean(flagged):.3f}"}])


def band(seed):
    X, y = shapes.confounded(2000, seed)
    icp = NonlinearICP(alpha=0.1, non_descendants=list(X), always_include=list("abc")).fit(X, y)
    untreated = X | {"t": 0 * X["t"]}
    effect = icp.average_causal_effect(untreated, {"t": 1}, average=True, sets=[tuple(X)])
    return effect.lower[0] <= 0.5 <= effect.upper[0], effect.estimate[0] / 0.5 - 1


def bands(options):
    covers, bias = np.mean(repeat(band, [(s,) for s in seeds(options, 300)], options.jobs), axis=0)
    report(options, "sums_band", [{"Coverage of 90%": f"{covers:.3f}", "Bias": f"{bias:+.1%}"}])


if __name__ == "__main__":
    sizes = {500: 200, 2000: 200, 20_000: 30}
    tables = {
        "tuned": partial(level_and_power, "shapes_tuned", shapes.SHARED, sizes),
        "unseen": partial(level_and_power, "shapes_unseen", shapes.UNSEEN, sizes),
        "forms": partial(level_and_power, "shapes_forms", shapes.FORMS, {2000: 200}),
    }
    parts = [sums, relatives, power, searches, bands]
    main(__doc__, tables | {part.__name__: part for part in parts})
