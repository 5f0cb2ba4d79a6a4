"""Run DoWhy on one system, in an environment of its own: it needs an older SciPy."""

import sys
import time

import networkx as nx
import numpy as np
import pandas as pd
from _changed_systems import changed_system
from dowhy import gcm


def flagged_and_seconds(system):
    """DoWhy looks upstream of one target, so it gets the variable with most changes up there."""
    graph = nx.DiGraph(system.graph)
    upstream = {node: nx.ancestors(graph, node) | {node} for node in graph}
    target = max(graph, key=lambda k: (len(upstream[k] & set(system.changes)), len(upstream[k])))
    old, new = (pd.DataFrame(system.data[system.environment == k]) for k in (0, 1))
    start, model = time.perf_counter(), gcm.ProbabilisticCausalModel(graph)
    gcm.auto.assign_causal_mechanisms(model, old)
    changed = gcm.distribution_change(model, old, new, target, return_additional_info=True)[1]
    flagged = [node for node, is_changed in changed.items() if is_changed]
    return flagged, sorted(upstream[target]), time.perf_counter() - start


if __name__ == "__main__":
    n_variables, kind, seed = sys.argv[1:]
    gcm.config.disable_progress_bars()
    gcm.config.set_default_n_jobs(1)
    np.random.seed(int(seed))  # noqa: NPY002
    print(flagged_and_seconds(changed_system(int(n_variables), kind, 1.0, int(seed))))
