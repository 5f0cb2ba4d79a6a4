"""Level and power: how often an estimator rejects the set of all columns."""

from functools import partial

import _hard_cases as hard
import numpy as np
from _common import FIRST_SEED, main, repeat, report, seeds
from _searches import estimator_for, rejects_the_parents
from sklearn.base import clone

from skicp.datasets import INVARIANT_SCENARIOS, SHIFTED_SCENARIOS, make_scenario
from skicp.independence import KernelTest, LinearTest, ResidualCovarianceTest, paper_variants

# These tests are cheap and run close to their level, so it takes more draws to judge them.
NULL_DRAWS = dict.fromkeys(["Default", "B(i)", "B(ii)", "B(iii)", "B(iv)"], 2000)
DRAWS = {10_000: 200, 100_000: 50}


def rejects(test, make, seed):
    data = make(seed)
    test = clone(test)
    if "random_state" in test.get_params():
        test.set_params(random_state=seed + 1)
    groups = data.get("groups") if isinstance(test, ResidualCovarianceTest) else None
    return rejects_the_parents(
        data.data, data.target, test, environment=data.environment, groups=groups
    )


def rate(options, test, make, n_draws, cell=0):
    first = FIRST_SEED + 10_000 * cell
    drawn = range(first, first + (1 if options.quick else n_draws))
    return f"{np.mean(repeat(rejects, [(test, make, seed) for seed in drawn], options.jobs)):.3f}"


def scenario(kind, n_rows, n_columns, seed):
    """With no number of columns given, it cycles through 1, 2 and 3."""
    return make_scenario(kind, n_rows, n_columns or 1 + seed % 3, seed)


def gross_shift(seed):
    data = scenario("additive", 500, None, seed)
    data.target += 1.5 * (data.environment == seed // 3 % 3)
    return data


def default_test(options):
    """400 draws for each kind, size and number of columns, and fewer at the large sizes."""
    sizes = (300,) if options.quick else (300, 1200, 10_000)
    cells = [(kind, n) for kind in INVARIANT_SCENARIOS for n in sizes]
    cells += [("many_environments", 500), *((kind, 1200) for kind in SHIFTED_SCENARIOS)]
    cells += [] if options.quick else [("no_overlap", 100_000)]
    rows = {"level": [], "power": []}
    for cell, (kind, n) in enumerate(cells):
        makers = {p: partial(scenario, kind, n, p) for p in (1, 2, 3, 4)}
        rates = {
            f"p={p}": rate(options, ResidualCovarianceTest(), make, DRAWS.get(n, 400), 4 * cell + p)
            for p, make in makers.items()
        }
        mean = f"{np.mean([float(value) for value in rates.values()]):.3f}"
        table = rows["level" if kind in INVARIANT_SCENARIOS else "power"]
        table.append({"Kind": kind, "n": n, **rates, "All": mean})
    for name, table in rows.items():
        table.sort(
            key=lambda row: ((INVARIANT_SCENARIOS + SHIFTED_SCENARIOS).index(row["Kind"]), row["n"])
        )
        report(options, f"default_{name}", table)


def all_tests(options):
    """n = 500: 400 or more draws of the null and 100 of each alternative."""
    tests = {"Default": ResidualCovarianceTest(), **paper_variants()}
    tests["A, low rank"], tests["A, gp"] = KernelTest("low_rank"), KernelTest(bandwidth="gp")
    for name in ("B(iii)", "B(iv)"):
        tests[f"{name}, random degree"] = clone(tests[name]).set_params(degree="random")
    for name in ("C", "D(i)", "D(iii)", "D(iv)"):
        tests[f"{name}, uncalibrated"] = clone(tests[name]).set_params(calibrated=False)
    tests["Linear"] = LinearTest()
    null = partial(scenario, "additive", 500, None)
    makers = {"Mean, 1.5": gross_shift}
    names = ("Mean, 0.3", "Scale", "Slope", "Shape")
    makers |= {
        n: partial(scenario, k, 500, None) for n, k in zip(names, SHIFTED_SCENARIOS, strict=True)
    }
    rows = [
        {
            "Test": name,
            "Level": rate(options, test, null, NULL_DRAWS.get(name, 400)),
            **{label: rate(options, test, make, 100)[:4] for label, make in makers.items()},
        }
        for name, test in tests.items()
    ]
    report(options, "all_tests", rows)


def hard_draw(case, seed):
    arguments = case(seed)
    icp = estimator_for(arguments["y"], always_include=list(range(arguments["X"].shape[1])))
    fitted = icp.fit(**arguments)
    return fitted.model_rejected_, bool(fitted.untested_sets_)


def hard_cases(options):
    """1,000 draws of each case. Those with a shift or a ratio should be rejected."""
    shocks, brief = hard.shared_shocks, hard.brief_regime
    cases = {
        "Follow-up ends early at one site": hard.unequal_follow_up,
        "Follow-up fades faster at one site": partial(hard.unequal_follow_up, gradual=True),
        "12 series with offsets": hard.offset_groups,
        "12 series with offsets, staggered": partial(hard.offset_groups, staggered=True),
        "Shared shocks, 30 units, 120 periods": shocks,
        "Shared shocks, 10 units": partial(shocks, n_groups=10),
        "Shared shocks, autocorrelation 0.6": partial(shocks, memory=0.6),
        "Shared shocks, 24 periods, faint": partial(shocks, n_periods=24, size=0.15),
        "Shared shocks, 12 periods": partial(shocks, n_periods=12),
        "Regime of 12 rows": brief,
        "Regime of 6 rows, skewed noise": partial(brief, length=6, noise="skewed"),
        "Regime of 12 rows, wider noise": partial(brief, noise="wider"),
        "NMES1988, hospital stays": hard.hospital_stays,
        "rotterdam, time to death": hard.rotterdam,
        "Power: follow-up ends early, hazard ratio 1.5": partial(hard.unequal_follow_up, ratio=1.5),
        "Power: shared shocks, shift 0.6": partial(shocks, shift=0.6),
        "Power: regime of 12 rows, shift 5": partial(brief, shift=5),
        "Power: regime of 6 rows, shift 3": partial(brief, length=6, shift=3),
    }
    rows = []
    for name, case in cases.items():
        work = [(case, seed) for seed in seeds(options, 1000)]
        rejected, untested = np.mean(repeat(hard_draw, work, options.jobs), axis=0)
        rows.append({"Case": name, "Rejected": f"{rejected:.3f}", "Untested": f"{untested:.3f}"})
    report(options, "default_hard", rows)


if __name__ == "__main__":
    main(__doc__, {"default": default_test, "hard": hard_cases, "all": all_tests})
