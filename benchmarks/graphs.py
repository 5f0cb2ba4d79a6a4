"""Perturbation screens: screening in connected systems, and whole graphs beside GIES and GnIES."""

from functools import partial

import numpy as np
from _common import in_fresh_process, judge, main, mean_cells, repeat, report, seconds, seeds

from skicp import InvariantGraph, NonlinearICP
from skicp.datasets import make_causal_system, make_perturbation_screen
from skicp.preprocessing import MarginalSelector

SYSTEMS = {
    "Nonlinear, shifts": {},
    "Linear, hard interventions": {"linear": True, "hard": True},
}


def screened_draw(n_nodes, screening, seed):
    data = make_causal_system(2000, n_nodes, mean_degree=4, random_state=seed)
    icp = NonlinearICP(screening=screening, prune=True).fit(
        data.data, data.target, environment=data.environment
    )
    found = judge(icp.causal_parents_, data.parents)
    return {
        "All parents kept": set(data.parents) <= set(icp.screened_candidates_),
        "Wrong cause": found["error"],
        "Recall": found["recall"],
    }


def screening(options):
    rows = []
    for n_nodes in (20,) if options.quick else (50, 200, 2000):
        for name, rule in (("screening=8", 8), ("MarginalSelector(8)", MarginalSelector(8))):
            work = [(n_nodes, rule, seed) for seed in seeds(options, 100 if n_nodes > 200 else 200)]
            cells = mean_cells(screened_draw, work, options.jobs)
            rows.append({"Nodes": n_nodes, "Rule": name, **cells})
    report(options, "screening", rows)


def skicp_edges(data, knows=True):
    interventions = data.interventions if knows else None
    graph = InvariantGraph().fit(
        data.data, environment=data.environment, interventions=interventions
    )
    return graph.edges_


def directed(matrix):
    """Edges that a method leaves undirected count neither for it nor against it."""
    return [tuple(edge) for edge in np.argwhere((matrix != 0) & (matrix.T == 0)).tolist()]


def by_environment(data):
    return [data.data[data.environment == level] for level in np.unique(data.environment)]


def gies_edges(data):
    import gies

    acted_on = [data.interventions.get(level, []) for level in np.unique(data.environment)]
    return directed(gies.fit_bic(by_environment(data), acted_on)[0])


def gnies_edges(data):
    import gnies

    known = {node for nodes in data.interventions.values() for node in nodes}
    return directed(gnies.fit(by_environment(data), known_targets=known)[1])


METHODS = {
    "InvariantGraph": (skicp_edges, 50),
    "InvariantGraph, interventions unknown": (partial(skicp_edges, knows=False), 6),
    "GIES": (gies_edges, 50),
    "GnIES": (gnies_edges, 50),
}


def graph_draw(method, system, n_nodes, seed):
    data = make_perturbation_screen(500 * n_nodes, n_nodes, **SYSTEMS[system], random_state=seed)
    found, edges = set(METHODS[method][0](data)), set(data.edges)
    return bool(found - edges), len(found & edges), len(edges)


def graphs(options):
    rows = []
    for system in SYSTEMS:
        for method, (_, count) in METHODS.items():
            work = [
                (method, system, 4 if options.quick else 8, seed) for seed in seeds(options, count)
            ]
            wrong, right, total = np.sum(repeat(graph_draw, work, options.jobs), axis=0)
            cells = {
                "Any wrong edge": f"{wrong / len(work):.2f}",
                "Edges found": f"{right / total:.2f}",
            }
            rows.append({"System": system, "Method": method, "Draws": len(work), **cells})
    report(options, "graphs", rows)


def wide_seconds(n_columns):
    X = np.random.default_rng(0).normal(size=(2000, n_columns))
    y = np.sin(X[:, :3]).sum(axis=1) + np.random.default_rng(1).normal(size=2000)
    return seconds(lambda: NonlinearICP(screening=8).fit(X, y, environment=np.arange(2000) % 5))


def graph_seconds(n_nodes, n_jobs=1, n_targets=None):
    data = make_perturbation_screen(2000, n_nodes, n_environments=20, random_state=0)
    given = {"environment": data.environment, "interventions": data.interventions}
    given["targets"] = range(n_targets or n_nodes)
    return seconds(lambda: InvariantGraph(n_jobs=n_jobs).fit(data.data, **given))


def scale(options):
    widths = (100,) if options.quick else (5000, 10_000, 20_000)
    calls = {f"Screening {width:,} candidates": f"wide_seconds({width})" for width in widths}
    results = {task: in_fresh_process("graphs", call) for task, call in calls.items()}
    rows = [
        {"Task": task, "Seconds": f"{time:.1f}", "Peak memory (MB)": round(peak)}
        for task, (time, peak) in results.items()
    ]
    report(options, "graph_scale", rows)


def workers(options):
    """Short turns, so that a drift in the machine's speed affects both. The median round counts."""
    n_nodes, n_targets = (4, 2) if options.quick else (200, 21)
    rounds = [[graph_seconds(n_nodes, k, n_targets) for k in (1, 2)] for _ in range(3)]
    ratios = np.sort(np.divide(*np.transpose(rounds)))
    row = {
        "Graph": f"{n_targets} targets of {n_nodes}",
        "Speed-up with two workers": f"{ratios[1]:.2f}",
    }
    report(options, "graph_workers", [{**row, "Range": f"{ratios[0]:.2f} to {ratios[2]:.2f}"}])


if __name__ == "__main__":
    main(__doc__, {"screening": screening, "graphs": graphs, "scale": scale, "workers": workers})
