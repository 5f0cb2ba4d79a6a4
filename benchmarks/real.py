"""Real data: what is known, and what skicp and linear ICP say. Failures stay in the tables."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from _common import ALPHA, FIRST_SEED, main, repeat, report
from _real_data import (
    SENSORS,
    bike_placebo,
    danube,
    fertility,
    gapminder,
    read,
    sachs,
    support,
    tunnel,
)
from scipy import stats

from skicp import NonlinearICP
from skicp._report.rejection import findings_of
from skicp.independence import ResidualCovarianceTest


def without_time(question):
    return replace(question, data=question.data | {"time": None})


def studies(quick):
    proteins = read("sachs").columns.drop("condition")
    lights = [sensor for sensor in SENSORS if sensor != "angle_1"]
    placebos = [bike_placebo(seed) for seed in range(FIRST_SEED, FIRST_SEED + 20)]
    found = {
        "Tunnel, colour runs": ("15 colours can be found", map(tunnel, lights)),
        "Tunnel, all runs": (
            "The same; 3 runs are invalid for one sensor each",
            (tunnel(sensor, all_runs=True) for sensor in lights),
        ),
        "Tunnel, angle": ("Nothing can be found", [tunnel("angle_1")]),
        "Bike placebo": ("Nothing can be found", placebos),
        "The same, without time": ("The same", map(without_time, placebos)),
        "Danube": ("Causes lie upstream; the seasons are not valid", danube()),
        "SUPPORT2": ("Published: ca, age", [support()]),
        "Sachs": ("Disputed", map(sachs, proteins)),
        "Gapminder": ("Not known", [gapminder()]),
        "Fertility": ("Published: no single parent", [fertility()]),
    }
    return {
        name: (known, list(asked)[: 1 if quick else None]) for name, (known, asked) in found.items()
    }


def ask_skicp(question, tolerance):
    icp = question.fit(tolerance=tolerance)
    return icp.causal_parents_, icp.model_rejected_, bool(icp.diagnostics_)


def ask_causalicp(question):
    """It has no groups, time or invalid environments, so it goes without."""
    import causalicp

    X, environment = question.data["X"], np.asarray(question.data["environment"])
    table = np.column_stack([X, question.data["y"]])
    parts = [table[environment == level] for level in np.unique(environment)]
    found = causalicp.fit(parts, X.shape[1], alpha=ALPHA).estimate
    return tuple(X.columns[sorted(found or ())]), found is None, False


def _order(item):
    return item[0].startswith(("all", "none")), item[0]


def tally(questions, answers):
    counts = Counter()
    for question, (found, is_rejected, is_flagged) in zip(questions, answers, strict=True):
        if question.parents is None:
            counts.update(f"naming {label}" for label in found)
        else:
            wrong = len(set(found) - set(question.parents))
            warned = ", with a warning" * is_flagged
            counts[f"right{warned}"] += len(found) - wrong
            counts[f"wrong{warned}"] += wrong
        counts["all rejected" if is_rejected else "none named"] += not found
    return "; ".join(
        f"{count} {what}" for what, count in sorted(counts.items(), key=_order) if count
    )


def overview(options):
    methods = {
        "Defaults": partial(ask_skicp, tolerance="auto"),
        "tolerance=0": partial(ask_skicp, tolerance=0.0),
        "causalicp": ask_causalicp,
    }
    rows = []
    for name, (known, questions) in studies(options.quick).items():
        rows.append({"Data": name, "Fits": len(questions), "What is known": known})
        for method, ask in methods.items():
            if ask is ask_causalicp and questions[0].estimator is not NonlinearICP:
                rows[-1][method] = "does not apply"
            else:
                answers = repeat(ask, [(question,) for question in questions], options.jobs)
                rows[-1][method] = tally(questions, answers)
    report(options, "real", rows)


def interaction_pvalue(data):
    """lifelines' likelihood ratio test that age's effect is the same in all environments."""
    from lifelines import CoxPHFitter

    table = data["X"].assign(site=data["environment"], event=data["y"].event, time=data["y"].time)
    formula = "bs(age, df=4) + C(site) + " + " + ".join(data["X"].columns.drop("age"))
    same, differs = (
        CoxPHFitter().fit(table, "time", "event", formula=formula + extra)
        for extra in ("", " + I(age * (site > 0)) + I(age * (site > 2))")
    )
    return stats.chi2.sf(2 * (differs.log_likelihood_ - same.log_likelihood_), 2)


def survival_study(options):
    question = support()
    default = question.fit(tolerance=0)
    location = question.fit(test=ResidualCovarianceTest(aspects=("location",)), tolerance=0)
    strongest = findings_of(default.result_, default.result_.result.closest)[0]
    ranked = sorted(zip(default.robustness_, default.candidates_, strict=True), reverse=True)
    answers = {
        "Parents, comparing the location alone": ", ".join(location.causal_parents_),
        "Accepted sets, default test": len(default.accepted_sets_),
        "What differs most, given the closest set": (
            f"{strongest.aspect} of {strongest.column}, p={strongest.pvalue:.1g}"
        ),
        "The same interaction in lifelines": f"p={interaction_pvalue(question.data):.1g}",
        "Least tolerance": f"{default.min_tolerance_:.3f}",
        "Most robust": ", ".join(f"{label} ({value:.3f})" for value, label in ranked[:2]),
    }
    report(options, "real_support", [{"Question": k, "Answer": v} for k, v in answers.items()])


if __name__ == "__main__":
    main(__doc__, {"overview": overview, "support": survival_study})
