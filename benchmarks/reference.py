"""Results on the reference data, beside those of the R package."""

import pandas as pd
from _common import (
    ALPHA,
    judge,
    judge_test,
    main,
    reference,
    reference_draws,
    repeat,
    report,
    study_row,
)

from skicp import NonlinearICP, sets
from skicp.independence import paper_variants


def simulation(options):
    draws = reference_draws()[: 10 if options.quick else None]
    outcomes = {"R, E(ii)": [judge(found, parents) for *_, parents, found in draws]}
    for name, test in (("skicp, E(ii)", "residual_distribution"), ("skicp, default", None)):
        outcomes[name] = repeat(judge_test, [(test, *draw[:4]) for draw in draws], options.jobs)
    rows = [{"Method": name, **study_row(pd.DataFrame(part))} for name, part in outcomes.items()]
    report(options, "reference_simulation", rows)


def example(options):
    """Each cell is our p-value, then R's; a star marks a different decision."""
    data = pd.read_csv(reference("data/paper_example.csv"))
    theirs = pd.read_csv(reference("reference/paper_example_r.csv")).set_index(["test", "set"])
    rows = []
    for name, test in {"Default": None, **paper_variants()}.items():
        icp = NonlinearICP(test=test, environment="environment", random_state=0)
        icp.fit(data.drop(columns="x2"), data.x2)
        row, accepted_by_r = {"Test": name}, []
        for labels, pvalue in icp.set_pvalues_.items():
            key = "+".join(labels) or "none"
            row[key] = f"{pvalue:.2g}"
            if (name, key) in theirs.index:
                other = min(theirs.pvalue[name, key], 1)
                row[key] += f" / {other:.2g}" + " *" * int((other > ALPHA) != (pvalue > ALPHA))
                accepted_by_r += [labels] * int(other > ALPHA)
        row["Parents"] = "+".join(icp.causal_parents_) or "none"
        if name in theirs.index:
            row["Parents"] += " / " + ("+".join(sets.intersection(accepted_by_r)) or "none")
        rows.append(row)
    report(options, "reference_example", rows)


if __name__ == "__main__":
    main(__doc__, {"simulation": simulation, "example": example})
