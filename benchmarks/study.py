"""The paper's simulation study. Finished draws are kept, so a run resumes where it stopped."""

import warnings

import joblib
import numpy as np
import pandas as pd
from _baselines import BASELINES
from _common import HERE, chosen, judge, judge_test, main, repeat, report, study_row
from _study_plots import plot_factors, plot_methods, plot_targets

from skicp.datasets import make_paper_study
from skicp.independence import paper_variants

TESTS = {"Default": None, **paper_variants()}
# The most rows that the slower methods get.
CAPS = {
    **dict.fromkeys(["B(i)", "B(ii)", "B(iii)", "B(iv)"], 2000),
    **dict.fromkeys(["A", "C", "D(iii)", "D(iv)", "E(iii)", "E(iv)", "F"], 500),
    "PC(i)": 200,
}
# The default test was tuned on the seeds 0 to 999.
STUDY_SEED, CONFIRMATION_SEED = 10_000, 20_000


def one_draw(method, seed, cap, source_hash):
    data = make_paper_study(random_state=seed)
    X, y, environment = data.data[:cap], data.target[:cap], data.environment[:cap]
    setting = {"method": method, **data.setting, "rows": len(y)}
    if method in TESTS:
        return {**setting, **judge_test(TESTS[method], X, y, environment, data.parents, seed + 1)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found, failed = BASELINES[method](X, y, environment, seed), False
        except (ValueError, np.linalg.LinAlgError, causalicp_error()):
            # A baseline that cannot handle a draw finds nothing; the table counts these.
            found, failed = (), True
    return {**setting, **judge(found, data.parents), "failed": failed}


def causalicp_error():
    from causalicp.data import SingularMatrixError

    return SingularMatrixError


def methods(options):
    sources = [*sorted((HERE.parent / "skicp").rglob("*.py")), HERE / "_baselines.py"]
    source_hash = joblib.hash([path.read_bytes() for path in sources])
    cached = joblib.Memory(options.output / "cache", verbose=0).cache(one_draw)
    seeds = range(STUDY_SEED, STUDY_SEED + (2 if options.quick else options.draws))
    caps = {m: 100 if options.quick else CAPS.get(m) for m in [*TESTS, *BASELINES]}
    work = [
        (method, seed, cap, source_hash)
        for method, cap in chosen(options, caps).items()
        for seed in seeds
    ]
    outcomes = pd.DataFrame(repeat(cached, work, options.jobs))
    rows = [
        {
            "Method": method,
            "Most rows": part.rows.max(),
            **study_row(part),
            "Failed": part.get("failed", pd.Series()).eq(True).sum(),
        }
        for method, part in outcomes.groupby("method", sort=False)
    ]
    report(options, "study", rows)
    figures = {"methods": plot_methods(pd.read_csv(options.output / "study.csv"))}
    if not options.only:
        figures["targets"] = plot_targets(outcomes)
    for name, figure in figures.items():
        figure.savefig(options.output / f"study_{name}.png", dpi=90)


def confirmation_draw(test, seed):
    data = make_paper_study(target=(2, 3, 4, 6)[seed % 4], random_state=seed)
    return dict(data.setting) | judge_test(
        test, data.data, data.target, data.environment, data.parents
    )


def confirmation(options):
    """A thousand fresh draws, all of targets with parents."""
    seeds, rows = range(CONFIRMATION_SEED, CONFIRMATION_SEED + (4 if options.quick else 1000)), []
    for name in ("Default", "E(ii)"):
        work = [(TESTS[name], seed) for seed in seeds]
        draws = pd.DataFrame(repeat(confirmation_draw, work, options.jobs))
        row = {"Test": name, **study_row(draws)}
        del row["Jaccard"]
        rows.append(row)
        if name == "Default":
            plot_factors(draws).savefig(options.output / "study_factors.png", dpi=90)
    report(options, "study_confirmation", rows)


if __name__ == "__main__":
    draws = ("--draws", {"type": int, "default": 300, "help": "draws for each method"})
    main(__doc__, {"methods": methods, "confirmation": confirmation}, draws)
