"""Approximate invariance, invalid environments, the best guess and fragile parents."""

import numpy as np
import pandas as pd
from _common import judge, main, mean_cells, repeat, report, seeds
from _real_data import danube
from _searches import rejects_the_parents
from scipy import signal

from skicp import NonlinearICP
from skicp.datasets import make_causal_system, make_paper_study
from skicp.independence._covariance.number_scores import write_residual_scores

BATCHES = {"batch_effect": 0.1}
SPOILED = {"n_environments": 6, "n_spoiled": 1}
SYSTEMS = [
    ("Clean", {}, {}),
    ("Clean", {}, {"tolerance": 0.05}),
    ("Batch effects of 0.1", BATCHES, {}),
    ("Batch effects of 0.1", BATCHES, {"tolerance": 0.1}),
    ("The same, 12,000 rows", {"batch_effect": 0.1, "n_samples": 12_000}, {}),
    ("The same, 12,000 rows", {"batch_effect": 0.1, "n_samples": 12_000}, {"tolerance": 0.1}),
    ("One spoiled of six", SPOILED, {}),
    ("One spoiled of six", SPOILED, {"max_invalid_environments": 1}),
]


def judge_fit(data, settings):
    icp = NonlinearICP(**settings).fit(data.data, data.target, environment=data.environment)
    guess = judge(icp.likely_parents_, data.parents)
    return {
        **judge(icp.causal_parents_, data.parents),
        "rejected": icp.model_rejected_,
        "named": bool(data.get("spoiled")) and icp.invalid_environments_ == data.spoiled,
        "guess_jaccard": guess["jaccard"],
        "guess_error": guess["error"],
        "diagnosed": bool(icp.diagnostics_),
    }


def system_draw(system, settings, seed):
    return judge_fit(make_causal_system(**system, random_state=seed), settings)


def study_draw(seed):
    return judge_fit(make_paper_study(target=(2, 3, 4, 6)[seed % 4], random_state=seed), {})


def systems(options):
    cases = [
        (
            name,
            settings,
            system_draw,
            [
                (system, settings, seed)
                for seed in seeds(options, 400 if system == BATCHES else 200)
            ],
        )
        for name, system, settings in SYSTEMS
    ]
    cases.append(("The paper's study", {}, study_draw, [(seed,) for seed in seeds(options, 1000)]))
    columns = {
        "All rejected": "rejected",
        "Wrong cause": "error",
        "Recall": "recall",
        "Spoiled named": "named",
        "Diagnostic": "diagnosed",
        "Guess: Jaccard": "guess_jaccard",
        "Guess: wrong": "guess_error",
    }
    rows = []
    for name, settings, draw, work in cases:
        means = mean_cells(draw, work, options.jobs)
        shown = ", ".join(f"{key}={value}" for key, value in settings.items()) or "defaults"
        cells = {label: means[key] for label, key in columns.items()}
        rows.append({"System": name, "Settings": shown, "Draws": len(work), **cells})
    report(options, "experiments", rows)


def claims_of(icp, causes):
    """For each parent that was named, whether it is a cause, and whether it is marked."""
    marked = icp.result_.result.named(icp.result_.result.fragile)
    return [(label in causes, label in marked) for label in icp.causal_parents_]


def system_claims(system, hides_a_parent, seed):
    data = make_causal_system(**system, random_state=seed)
    X = (
        pd.DataFrame(data.data)
        .rename(columns=str)
        .drop(columns=[*map(str, data.parents[:hides_a_parent])])
    )
    icp = NonlinearICP().fit(X, data.target, environment=data.environment)
    return claims_of(icp, list(map(str, data.parents)))


def fragile(options):
    cases = {
        "Clean": ({}, 0, 200),
        "Clean, 1,000 rows": ({"n_samples": 1000}, 0, 200),
        "Batch effects of 0.1": (BATCHES, 0, 400),
        "One parent hidden": ({}, 1, 400),
    }
    claims = {
        name: repeat(system_claims, [(*case, s) for s in seeds(options, count)], options.jobs)
        for name, (*case, count) in cases.items()
    }
    if not options.quick:
        claims["Danube"] = [claims_of(question.fit(), question.parents) for question in danube()]
    rows = []
    for name, fits in claims.items():
        right, marked = (
            np.array([claim for fit in fits for claim in fit], dtype=bool).reshape(-1, 2).T
        )
        cells = {
            f"{title} claims marked": f"{np.sum(marked & kind)} of {np.sum(kind)}"
            for title, kind in (("Wrong", ~right), ("Right", right))
        }
        rows.append({"Data": name, "Fits": len(fits), **cells})
    report(options, "fragile", rows)


def violation_of(shift, n_levels):
    """The location score's correlation with an environment that is off by `shift`."""
    odd = np.arange(10**6) % n_levels == 0
    residuals = np.random.default_rng(0).normal(size=10**6) + shift * (odd - odd.mean())
    write_residual_scores(residuals, out=(scores := np.empty((4, 10**6))))
    return np.corrcoef(scores[0], odd)[0, 1]


def boundary_draw(dependence, n_rows, tolerance, seed):
    rng, rows = np.random.default_rng(seed), np.arange(n_rows)
    x, noise, unit = rng.normal(size=n_rows), rng.normal(size=n_rows), rows // 20
    site, given = unit % 3, {}
    if dependence == "groups":
        noise, given = (noise + rng.normal(size=n_rows)[unit]) / np.sqrt(2), {"groups": unit}
    elif dependence == "series":
        noise = 0.8 * signal.lfilter([1], [1, -0.6], noise)
        site, given = 3 * rows // n_rows, {"time": rows}
    y = np.sin(x) + noise + 0.3 * (site == 0)
    return rejects_the_parents(x[:, None], y, tolerance=tolerance, environment=site, **given)


def boundary(options):
    """One environment of three is off by 0.3, and the tolerance is just that violation."""
    exact, rows = violation_of(0.3, 3), []
    for dependence in ("none", "groups", "series"):
        row = {"Dependence": dependence}
        for label, n_rows, tolerance in (
            ("1,200 rows", 1200, exact),
            ("12,000 rows", 12_000, exact),
            ("12,000 rows, half the tolerance", 12_000, exact / 2),
        ):
            work = [(dependence, n_rows, tolerance, seed) for seed in seeds(options, 500)]
            row[label] = f"{np.mean(repeat(boundary_draw, work, options.jobs)):.3f}"
        rows.append(row)
    report(options, "boundary", rows)
    report(
        options,
        "shifts",
        [
            {"Shift, in standard deviations of the noise": shift}
            | {f"{k} environments": f"{violation_of(shift, k):.2f}" for k in (2, 3, 5, 10)}
            for shift in (0.1, 0.2, 0.3, 0.5)
        ],
    )


if __name__ == "__main__":
    main(__doc__, {"systems": systems, "fragile": fragile, "boundary": boundary})
