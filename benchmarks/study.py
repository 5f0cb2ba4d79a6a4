"""The paper's simulation study, with the default test and with the paper's."""

import numpy as np
import pandas as pd
from _common import ALPHA, judge, main, repeat, report, with_error
from _searches import rejects_the_parents

from skicp import NonlinearICP
from skicp.datasets import make_paper_study

TESTS = {
    "Default": {},
    "Default, with tolerance=0": {"tolerance": 0},
    "E(ii)": {"test": "residual_distribution"},
}
# The default test was tuned on the seeds below 1,000.
FIRST_SEED = 20_000


def draw(settings, seed):
    """Run a search, and also record the verdict on the true set, which pruning may skip."""
    data = make_paper_study(target=(2, 3, 4, 6)[seed % 4], random_state=seed)
    given = {"y": data.target, "environment": data.environment}
    icp = NonlinearICP(**settings, prune=True, random_state=0).fit(data.data, **given)
    if data.parents in icp.set_pvalues_:
        is_rejected = icp.set_pvalues_[data.parents] <= ALPHA
    else:
        is_rejected = rejects_the_parents(data.data[:, list(data.parents)], test=icp.test_, **given)
    return {**judge(icp.causal_parents_, data.parents), "rejected": is_rejected}


def confirmation(options):
    """A thousand draws, all of targets with parents."""
    seeds, rows = FIRST_SEED + np.arange(4 if options.quick else 1000), []
    for name, settings in TESTS.items():
        work = [(settings, seed) for seed in seeds.tolist()]
        draws = pd.DataFrame(repeat(draw, work, options.jobs))
        rows.append(
            {
                "Test": name,
                "Wrong cause": with_error(draws.error),
                "Jaccard": with_error(draws.jaccard),
                "Recall": with_error(draws.recall),
                "True set rejected": with_error(draws.rejected),
            }
        )
    report(options, "study_confirmation", rows)


if __name__ == "__main__":
    main(__doc__, {"confirmation": confirmation})
