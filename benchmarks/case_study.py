"""The paper's search on the nine predictors of fertility: as it was run, and with all rows."""

import numpy as np
from _common import fertility_table, main, reference, report

from skicp import NonlinearICP, sets

ALPHA = 0.1
PAPER_SETS = [
    ("q5",),
    ("imr", "imports", "urban_population"),
    ("imr", "education_expenditure", "exports", "gdp_per_capita"),
]


def braces(labels):
    return "{" + ", ".join(labels) + "}"


def describe(name, icp, table):
    smallest = sets.minimal_sets(icp.accepted_sets_)
    result, pvalues = icp.result_.result, icp.set_pvalues_
    closest = result.named(result.closest)
    return {
        "Analysis": name,
        "Accepted sets": len(icp.accepted_sets_),
        "Smallest, or else closest": "; ".join(map(braces, smallest[:4] or [closest])),
        "Its p-value": f"{pvalues[smallest[0] if smallest else closest]:.1g}",
        "Its rows": f"{len(table.dropna(subset=[*(smallest or [closest])[0]])):,}",
        "Least tolerance": "n/a" if np.isnan(icp.min_tolerance_) else f"{icp.min_tolerance_:.3f}",
        "p of the paper's sets": ", ".join(
            f"{pvalues.get(labels, np.nan):.1g}" for labels in PAPER_SETS
        ),
    }


def search(options):
    table, predictors = fertility_table(reference("data/fertility.csv"))
    complete = table.dropna()
    analyses = {
        "Test F, complete rows": (complete, {"test": "quantile_prediction"}),
        "Default, complete rows": (complete, {"groups": "country"}),
        "Default, missing='drop'": (table, {"groups": "country", "missing": "drop"}),
    }
    rows = []
    for name, (used, settings) in analyses.items():
        most = 1 if options.quick else None
        icp = NonlinearICP(
            alpha=ALPHA, max_set_size=most, n_jobs=options.jobs, random_state=0, **settings
        )
        columns = predictors + ["country"] * ("groups" in settings)
        icp.fit(used[columns], np.log(used.tfr), environment=used.continent)
        print(icp.summary())
        rows.append(describe(name, icp, used))
    report(options, "case_study", rows)


if __name__ == "__main__":
    main(__doc__, {"search": search})
