"""Hidden confounders: the instrumental test beside the default one."""

import numpy as np
from _common import ALPHA, main, mean_cells, report, seeds
from _confounded import confounded_system

from skicp import NonlinearICP

CASES = {
    "Linear": {},
    "Weak instruments": {"shift": 0.05},
    "Unequal spreads": {"spreads": True},
    "Groups of 10": {"group_size": 10},
    "Nonlinear": {"curved": True},
    "Nonlinear, nothing hidden": {"curved": True, "hidden": 0.0},
}


def draw(settings, seed):
    data, slopes = confounded_system(seed, **settings)
    icp = NonlinearICP(test="instrumental").fit(**data)
    covers = False
    if not icp.model_rejected_:
        band = icp.average_causal_effect(np.zeros((1, 5)), {0: 1.0})
        covers = band.lower[0] <= slopes[0] <= band.upper[0]
    is_wrong = not set(icp.causal_parents_) <= {0, 1}
    is_warned = any(found.kind == "nonlinear_target" for found in icp.diagnostics_)
    return {
        "Parents rejected": icp.set_pvalues_[0, 1] <= ALPHA,
        "Wrong cause": is_wrong,
        "Warned of a curve": is_warned,
        "Wrong, and not warned": is_wrong and not is_warned,
        "Recall": len(set(icp.causal_parents_) & {0, 1}) / 2,
        "Coverage of 90%": np.nan if settings.get("curved") else covers,
    }


def default_draw(settings, seed):
    icp = NonlinearICP(prune=True).fit(**confounded_system(seed, **settings).data)
    return {"Recall of the default test": len(set(icp.causal_parents_) & {0, 1}) / 2}


def systems(options):
    rows = []
    for name, settings in CASES.items():
        work = [(settings, seed) for seed in seeds(options, 200)]
        own, default = (
            mean_cells(draw, work, options.jobs),
            mean_cells(default_draw, work[:20], options.jobs),
        )
        rows.append({"System": name, **own, **default})
    report(options, "hidden_systems", rows)


if __name__ == "__main__":
    main(__doc__, {"systems": systems})
