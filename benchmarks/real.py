"""Real data: what is known, and what skicp and linear ICP say. Failures stay in the tables."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from _common import ALPHA, FIRST_SEED, main, repeat, report, seeds
from _real_data import (
    SACHS_INTERVENTIONS,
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

from skicp import InvariantGraph, NonlinearICP
from skicp._report.rejection import findings_of
from skicp.independence import ResidualCovarianceTest

TOLERANCE = 0.05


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
        "Defaults": partial(ask_skicp, tolerance=0.0),
        f"tolerance={TOLERANCE}": partial(ask_skicp, tolerance=TOLERANCE),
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


def tunnel_cell(sensor, n_per_run):
    icp = tunnel(sensor, n_per_run).fit()
    verdicts = icp.to_frame().verdict
    names = [label + " (fragile)" * ("fragile" in verdicts[label]) for label in icp.causal_parents_]
    others = {found.kind for found in icp.diagnostics_} - {"fragile_parent"}
    return "; ".join([", ".join(names) or "none", *sorted(others)])


def tunnel_sizes(options):
    sizes = {"500 rows per run": 500} | ({} if options.quick else {"1,000": 1000, "All": 10**6})
    cells = iter(repeat(tunnel_cell, product(SENSORS, sizes.values()), options.jobs))
    rows = [{"Target": sensor, **{size: next(cells) for size in sizes}} for sensor in SENSORS]
    report(options, "real_tunnel", rows)


def bike_rejections(days, seed):
    data = bike_placebo(seed, days).data
    return [
        ResidualCovarianceTest().fit(**data | changes).pvalue_ <= ALPHA
        for changes in ({}, {"X": None}, {"time": None})
    ]


def bike(options):
    rows = []
    for name, days in (("Days", 1), ("Weeks", 7)):
        work = [(days, seed) for seed in seeds(options, 400)]
        rates = np.mean(repeat(bike_rejections, work, options.jobs), axis=0)
        labels = ("With time", "With time, empty set", "Without time")
        rows.append(
            {"Dealt at random": name, **{k: f"{v:.3f}" for k, v in zip(labels, rates, strict=True)}}
        )
    report(options, "real_bike", rows)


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
    default = question.fit()
    location = question.fit(test=ResidualCovarianceTest(aspects=("location",)))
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


def graphs(options):
    light = read("light_tunnel").groupby("experiment").head(200 if options.quick else 1000)
    weakened = {run: [run[2:-5]] for run in light.experiment.unique() if run.startswith("t_")}
    cells = read("sachs")[:: 20 if options.quick else 1]
    truth = {(cause, sensor) for sensor, (parents, _) in SENSORS.items() for cause in parents}
    cases = {
        "Tunnel": (light.drop(columns="timestamp"), "experiment", weakened, list(SENSORS)),
        "Sachs": (cells, "condition", SACHS_INTERVENTIONS, None),
    }
    rows = []
    for (name, (table, column, interventions, targets)), tolerance in product(
        cases.items(), (0.0, TOLERANCE)
    ):
        icp = NonlinearICP(
            tolerance=tolerance, environment=column, screening=8 if targets else None
        )
        graph = InvariantGraph(icp, n_jobs=options.jobs)
        graph.fit(table, interventions=interventions, targets=targets)
        flagged = {target for target, fit in graph.estimators_.items() if fit.diagnostics_}
        others = [
            f"{cause} → {effect}" + " (warned)" * (effect in flagged)
            for cause, effect in graph.edges_
            if (cause, effect) not in truth
        ]
        rows.append(
            {
                "Data": name,
                "Tolerance": tolerance,
                "Right edges": len(truth.intersection(graph.edges_)),
                "Other edges": ", ".join(others) or "none",
                "Targets with every set rejected": sum(
                    fit.model_rejected_ for fit in graph.estimators_.values()
                ),
                "Targets with a guess": sum(
                    bool(fit.likely_parents_) for fit in graph.estimators_.values()
                ),
            }
        )
    report(options, "real_graphs", rows)


if __name__ == "__main__":
    parts = {"overview": overview, "tunnel": tunnel_sizes, "bike": bike}
    main(__doc__, {**parts, "support": survival_study, "graphs": graphs})
