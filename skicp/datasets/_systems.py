"""Causal systems: the manual's farms, and random ones with the faults of real experiments."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from sklearn.utils import Bunch, check_random_state

from skicp._data.sample import Array

_EDGES: tuple[Callable[[Array], Array], ...] = (
    lambda x: 1.5 * np.tanh(x),
    lambda x: x + 0.5 * np.sin(2 * x),
    lambda x: np.logaddexp(0, 3 * x) / 2,
    lambda x: 1.5 * np.sin(x),
    lambda x: 0.8 * x + 0.2 * x * np.tanh(x),
)
_SPOILING_SHIFT = 2.0


def make_farms(n_samples: int = 1200, random_state: Any = None) -> Bunch:
    """Draw the fields of three farms, on which fertiliser drives the crop.

    The farms use different amounts of fertiliser. The price falls with the crop, and is higher
    at one farm. The wind does nothing.

    Parameters
    ----------
    n_samples : int, default=1200
        The number of fields.
    random_state : int, RandomState or None
        Seeds the data.

    Returns
    -------
    Bunch
        ``data`` (a dict of the columns ``fertiliser``, ``price`` and ``wind``), ``target`` (the
        crop) and ``farm``.

    Examples
    --------
    >>> list(make_farms(random_state=0).data)
    ['fertiliser', 'price', 'wind']
    """
    rng = check_random_state(random_state)
    farm = rng.randint(3, size=n_samples)
    own, crop_noise, price_noise, wind = rng.normal(size=(4, n_samples))
    fertiliser = 3 + farm + own
    crop = 5 * np.tanh(fertiliser / 3) + 0.3 * crop_noise
    price = 10 - crop + (farm == 1) + 0.3 * price_noise
    columns = {"fertiliser": fertiliser, "price": price, "wind": wind}
    return Bunch(data=columns, target=crop, farm=farm)


def make_causal_system(
    n_samples: int = 3000,
    n_nodes: int = 7,
    *,
    mean_degree: float = 2.5,
    n_environments: int = 5,
    batch_effect: float = 0.0,
    n_spoiled: int = 0,
    random_state: Any = None,
) -> Bunch:
    """Draw one target and its candidates from a random system.

    Each node is a sum of smooth functions of its parents, with weights from 0.6 to 1.2, plus
    standard normal noise, and is then standardised. The target has a parent and a child. Each
    environment but the first shifts two other nodes by 0.8 to 1.8. In a system of more than 7
    nodes they are drawn from the 6 nearest to the target, as most others would not reach it.

    Parameters
    ----------
    n_samples : int, default=3000
        The number of rows, in environments of equal size.
    n_nodes : int, default=7
        The number of nodes, the target included.
    mean_degree : float, default=2.5
        The mean number of a node's parents and children together.
    n_environments : int, default=5
        The number of environments.
    batch_effect : float, default=0.0
        The standard deviation of a further shift of every node, the target too, in every
        environment. It is in units of the noise.
    n_spoiled : int, default=0
        How many environments shift the target by 2.
    random_state : int, RandomState or None
        Seeds the system and the data.

    Returns
    -------
    Bunch
        ``data``, ``target``, ``environment``, ``parents`` (positions in ``data``) and
        ``spoiled`` (environments).

    Examples
    --------
    >>> make_causal_system(600, random_state=0).data.shape
    (600, 6)
    """
    if n_nodes < 3 or mean_degree <= 0 or not 0 <= n_spoiled < n_environments:
        raise ValueError(
            "Pass at least 3 nodes, a positive mean_degree, and fewer spoiled environments than "
            "there are."
        )
    rng, inner = check_random_state(random_state), np.empty(0, dtype=int)
    while not len(inner):
        graph = _random_graph(n_nodes, mean_degree, rng)
        inner = np.flatnonzero(graph.any(axis=0) & graph.any(axis=1))
    target = rng.choice(inner)
    distances = shortest_path(sparse.csr_array(graph), directed=False, indices=target)
    near = np.lexsort((rng.random_sample(n_nodes), distances))[1:7]
    shifts = batch_effect * rng.normal(size=(n_nodes, n_environments))
    for environment in range(1, n_environments):
        shifts[rng.choice(near, 2, replace=False), environment] += _shifts(2, rng)
    spoiled = np.sort(rng.choice(n_environments, n_spoiled, replace=False))
    shifts[target, spoiled] += _SPOILING_SHIFT
    environments = np.arange(n_samples) % n_environments
    values = _simulate(graph, shifts, environments, False, rng)
    others = rng.permutation(np.delete(np.arange(n_nodes), target))
    return Bunch(
        data=values[others].T,
        target=values[target],
        environment=environments,
        parents=tuple(np.flatnonzero(graph[others, target]).tolist()),
        spoiled=tuple(spoiled.tolist()),
    )


def make_perturbation_screen(
    n_samples: int = 4000,
    n_nodes: int = 8,
    *,
    mean_degree: float = 2.5,
    n_environments: int | None = None,
    linear: bool = False,
    hard: bool = False,
    random_state: Any = None,
) -> Bunch:
    """Draw a system as :func:`make_causal_system` does, with experiments on known nodes.

    The first environment is a control, and each other shifts one node by 0.8 to 1.8.

    Parameters
    ----------
    n_samples : int, default=4000
        The number of rows, in environments of equal size.
    n_nodes : int, default=8
        The number of nodes.
    mean_degree : float, default=2.5
        The mean number of a node's parents and children together.
    n_environments : int, optional
        By default the control and one for each node.
    linear : bool, default=False
        Make every edge linear, and so the system Gaussian.
    hard : bool, default=False
        Let an experiment also cut its node off from the parents, and double its noise.
    random_state : int, RandomState or None
        Seeds the system and the data.

    Returns
    -------
    Bunch
        ``data``, ``environment``, ``interventions`` (from an environment to a list of
        positions) and ``edges`` (pairs of a cause's and an effect's position).

    Examples
    --------
    >>> len(make_perturbation_screen(900, random_state=0).interventions)
    8
    """
    rng, count = check_random_state(random_state), n_environments or n_nodes + 1
    graph, order = _random_graph(n_nodes, mean_degree, rng), rng.permutation(n_nodes)
    acted_on = np.resize(rng.permutation(n_nodes), count - 1)
    shifts = np.zeros((n_nodes, count))
    shifts[acted_on, np.arange(1, count)] = _shifts(count - 1, rng)
    environments, position = np.arange(n_samples) % count, np.argsort(order).tolist()
    return Bunch(
        data=_simulate(graph, shifts, environments, linear, rng, hard)[order].T,
        environment=environments,
        interventions={k: [position[node]] for k, node in enumerate(acted_on, 1)},
        edges=sorted((position[cause], position[effect]) for cause, effect in np.argwhere(graph)),
    )


def _random_graph(n_nodes: int, mean_degree: float, rng: np.random.RandomState) -> Array:
    """Return a matrix that is true at [cause, effect], with nodes in causal order."""
    graph = np.zeros((n_nodes, n_nodes), dtype=bool)
    for node in range(1, n_nodes):
        graph[:node, node] = rng.random_sample(node) < mean_degree / (n_nodes - 1)
    return graph


def _shifts(count: int, rng: np.random.RandomState) -> Array:
    return rng.choice([-1, 1], count) * rng.uniform(0.8, 1.8, count)


def _simulate(
    graph: Array,
    shifts: Array,
    environments: Array,
    linear: bool,
    rng: np.random.RandomState,
    hard: bool = False,
) -> Array:
    values = rng.normal(size=(len(graph), len(environments)))
    for node, row in enumerate(values):
        is_cut = hard & (shifts[node, environments] != 0)
        row *= 1 + is_cut
        for parent in np.flatnonzero(graph[:, node]):
            function = np.positive if linear else _EDGES[rng.randint(len(_EDGES))]
            row += ~is_cut * rng.choice([-1, 1]) * rng.uniform(0.6, 1.2) * function(values[parent])
        row += shifts[node, environments]
        row[:] = (row - row.mean()) / row.std()
    return values
