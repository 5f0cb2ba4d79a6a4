"""Whole searches on shapes that splines miss: wrong causes, and claims that the test would undo."""

import _shapes as shapes
import numpy as np
import pandas as pd
from _common import main, repeat, report, seeds
from _searches import estimator_for, would_fall

from skicp import InvariantGraph, MechanismChangeDetector, NonlinearICP

CASES = shapes.SHARED | shapes.UNSEEN | shapes.FORMS | shapes.SUMS | shapes.RELATIVES
# A seed picks whether there is a child, the number of idle columns, and the number of rows.
FURTHER = [(False, 0), (True, 0), (False, 0), (True, 0), (False, 2), (True, 2)]
SIZES = 2000, 500
# Lower seeds served to choose the probes.
FIRST_SEED = 300_000
# The work doubles with each cause.
DRAWS = {3: 36, 5: 12, 6: 6, 8: 2, 9: 2}


def n_causes(name):
    return CASES[name](100, 0)["X"].shape[1]


def table(name, seed, n_rows=None):
    n_rows = n_rows or SIZES[seed // len(FURTHER) % 2]
    return shapes.with_further_columns(CASES[name], n_rows, seed, *FURTHER[seed % len(FURTHER)])


def judged(name, claims, falls):
    """A claim is wrong if it holds none of the causes, which are the first columns."""
    return {
        "Draws with a claim": bool(claims),
        "With a wrong one": any(min(claim, default=np.inf) >= n_causes(name) for claim in claims),
        "With one that would fall": falls,
    }


def search(name, seed, n_rows=None, **settings):
    data = table(name, seed, n_rows)
    icp = estimator_for(data["y"], **settings).fit(**data)
    claims = icp.defining_sets_
    return judged(name, claims, would_fall(claims, icp, data, icp.result_.result))


def long_search(name, seed):
    """Without idle columns, since each set that is checked takes a fit on all rows."""
    return search(name, len(FURTHER) * seed + seed % 2, 24_000, prune=True)


def known_columns(name, seed):
    """The column that was the environment is known to be no effect, as all others are."""
    data = CASES[name](SIZES[seed % 2], seed)
    data = {"X": np.column_stack([data["X"], data["environment"]]), "y": data["y"]}
    icp = NonlinearICP(non_descendants=list(range(data["X"].shape[1]))).fit(**data)
    claims = icp.defining_sets_
    return judged(name, claims, would_fall(claims, icp, data, icp.result_.result))


def fit_to_whole_table(estimator, data):
    target = data["X"].shape[1]
    whole = np.column_stack([data["X"], data["y"]])
    return estimator.fit(whole, environment=data["environment"], targets=[target]), target


def edges(name, seed):
    graph, target = fit_to_whole_table(InvariantGraph(), data := table(name, seed))
    claims, result = [(cause,) for cause, _ in graph.edges_], graph.result_.results[target]
    return judged(name, claims, would_fall(claims, NonlinearICP(), data, result))


def flags(name, seed):
    """A flag claims that every set is rejected. The harmless column goes, as it would pass."""
    data = table(name, seed)
    data["X"] = np.delete(data["X"], n_causes(name), axis=1)
    detector, target = fit_to_whole_table(MechanismChangeDetector(), data)
    claims, result = [()] * len(detector.changed_), detector.result_.found.fits[target].result
    return judged(name, claims, would_fall(claims, NonlinearICP(), data, result))


def counts(function, work, options):
    draws = pd.DataFrame(repeat(function, work, options.jobs))
    return {"Draws": len(draws), **draws.sum().astype(int)}


def searches(options):
    rows = []
    for name in list(CASES)[: 1 if options.quick else None]:
        work = [(name, seed) for seed in seeds(options, DRAWS[n_causes(name)], FIRST_SEED)]
        rows.append({"Shape": name, **counts(search, work, options)})
        print(*rows[-1].values(), flush=True)
    total = pd.DataFrame(rows).drop(columns="Shape").sum()
    report(options, "claims_searches", [{"Shape": "All", **total}, *rows])


def others(options):
    names = [name for name in shapes.SHARED | shapes.UNSEEN if n_causes(name) == 3]
    kinds = {
        "The graph's edges": (edges, 6),
        "The detector's flags": (flags, 12),
        "Known non-descendants": (known_columns, 4),
        "24,000 rows, with prune=True": (long_search, 2),
    }
    rows = []
    for label, (function, count) in kinds.items():
        drawn = seeds(options, count, FIRST_SEED)
        work = [(name, seed) for name in names[: 1 if options.quick else None] for seed in drawn]
        rows.append({"Claims": label, **counts(function, work, options)})
    report(options, "claims_others", rows)


if __name__ == "__main__":
    main(__doc__, {"searches": searches, "others": others})
