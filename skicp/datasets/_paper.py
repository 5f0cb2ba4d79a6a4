"""The examples and the simulation study (Appendix C) of Heinze-Deml, Peters and Meinshausen."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import Bunch, check_random_state

from skicp._data.sample import Array

_EXAMPLES = (
    "higher_moments",
    "linear_finds_ancestor",
    "linear_finds_child",
    "variance_change",
    "swapped_slopes",
)
# Each node's parents, with the sign of the edge.
_GRAPH: dict[int, dict[int, int]] = {
    1: {},
    2: {1: 1},
    3: {1: 1, 2: -1},
    4: {3: -1},
    5: {},
    6: {3: 1, 4: -1, 5: 1},
}
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "linear": lambda x: x,
    "relu": lambda x: np.maximum(x, 0),
    "sqrt": lambda x: np.sign(x) * np.sqrt(np.abs(x)),
    "sine": lambda x: np.sin(2 * np.pi * x),
}
_SIZES = (0, 0.1, 0.2, 0.5, 1, 2, 5, 10)
_FACTORS: dict[str, tuple[Any, ...]] = {
    "n_samples": (100, 200, 500, 2000, 5000),
    "target": tuple(_GRAPH),
    "df": (2, 3, 5, 10, 20, 50, 100),
    "multiplicative": (False, True),
    "shift": (False, True),
    "meanshift": _SIZES,
    "strength": _SIZES,
    "nonlinearity": tuple(_FUNCTIONS),
    "interventions": ("all", "rand", "close"),
}


def make_paper_example(name: str, n_samples: int = 1000, random_state: Any = None) -> Bunch:
    """Draw one of the paper's examples, each of which shows where some test fails.

    Where the paper leaves a distribution open, the choice is skicp's.

    Parameters
    ----------
    name : str
        In the paper's order:

        - ``"higher_moments"``: the noise changes its shape, but not its mean or variance.
        - ``"linear_finds_ancestor"``: the target is nonlinear in its parents, columns 1 and 2,
          and linear in their cause, column 0.
        - ``"linear_finds_child"``: the target is linear only in its parent and child together.
        - ``"variance_change"``: a continuous environment scales the noise.
        - ``"swapped_slopes"``: two slopes leave pooled residuals of one distribution. The
          noise is equally wide in both environments; with the paper's factor of 0.3 the
          residuals' variances would differ.
    n_samples : int, default=1000
        The number of rows.
    random_state : int, RandomState or None
        The seed.

    Returns
    -------
    Bunch
        ``data``, ``target``, ``environment`` and ``parents`` (positions in ``data``).

    Examples
    --------
    >>> make_paper_example("linear_finds_child", random_state=0).parents
    (0,)
    """
    if name not in _EXAMPLES:
        raise ValueError(f"Unknown example {name!r}. Use one of {_EXAMPLES}.")
    rng = check_random_state(random_state)
    x, noise, other = rng.normal(size=(3, n_samples))
    environment: Any = np.arange(n_samples) % 2
    columns, parents = [x], [0]
    match name:
        case "higher_moments":
            y = 2 * x + np.where(environment, rng.choice([-1, 1], n_samples), noise)
        case "linear_finds_ancestor":
            environment = np.arange(n_samples) % 3
            x = 2 * environment + rng.uniform(0, 2, n_samples)
            first, second = np.sqrt(np.outer([3, 2], x) + rng.uniform(0, 1, (2, n_samples)))
            columns, parents, y = [x, first, second], [1, 2], first**2 - second**2 + 0.2 * noise
        case "linear_finds_child":
            environment = np.arange(n_samples) % 3
            x = environment + np.sqrt(0.5) * x
            y = x + x**2 / 2 + np.sqrt(0.5) * noise
            columns = [x, x**2 / 2 - x + y + np.sqrt(0.5) * other]
        case "variance_change":
            environment = 0.2 * other
            y = x**2 + environment * noise
        case _:
            y = np.where(environment, -x, 2 * x) + noise
    return Bunch(
        data=np.column_stack(columns), target=y, environment=environment, parents=tuple(parents)
    )


def make_paper_study(
    n_samples: int | None = None,
    *,
    target: int | None = None,
    df: float | None = None,
    multiplicative: bool | None = None,
    shift: bool | None = None,
    meanshift: float | None = None,
    strength: float | None = None,
    nonlinearity: str | None = None,
    interventions: str | None = None,
    random_state: Any = None,
) -> Bunch:
    """Draw one data set of the paper's simulation study.

    The graph has the edges 1→2, 1→3, 2→3, 3→4, 3→6, 4→6 and 5→6. Each row falls into one of
    three environments: the first is observational, and the others intervene on nodes other
    than the target. A factor left at None is drawn uniformly from the paper's values.

    Parameters
    ----------
    n_samples : int, optional
        The paper has 100, 200, 500, 2000 and 5000.
    target : int, optional
        The target node, from 1 to 6.
    df : float, optional
        Degrees of freedom of the t-distributed noise; the paper has 2 to 100.
    multiplicative : bool, optional
        Whether the parents' contributions are multiplied or added.
    shift : bool, optional
        Whether an intervention is added to a node or replaces it.
    meanshift, strength : float, optional
        An intervention's value is ``meanshift + strength * t``; the paper has 0 to 10.
    nonlinearity : {"linear", "relu", "sqrt", "sine"}, optional
        The function on every edge.
    interventions : {"all", "rand", "close"}, optional
        Every other node; one ancestor and one descendant; or one parent and one child.
    random_state : int, RandomState or None
        Seeds the factors and the data.

    Returns
    -------
    Bunch
        ``data`` (the five other nodes, in order), ``target``, ``environment``, ``parents`` and
        ``non_descendants`` (positions in ``data``), ``feature_names`` and ``setting`` (the
        factors used).

    Examples
    --------
    >>> draw = make_paper_study(200, target=6, random_state=0)
    >>> draw.data.shape, draw.parents
    ((200, 5), (2, 3, 4))
    """
    given = locals()
    rng = check_random_state(random_state)
    setting = {}
    for name, values in _FACTORS.items():
        # Always draw, so that fixing one factor leaves the others as they were.
        drawn = values[rng.randint(len(values))]
        setting[name] = drawn if given[name] is None else given[name]
    for name in ("target", "nonlinearity", "interventions"):
        if setting[name] not in _FACTORS[name]:
            raise ValueError(f"{name} must be one of {_FACTORS[name]}, got {setting[name]!r}.")

    node = setting["target"]
    intervened = {k: _choose_nodes(node, setting["interventions"], rng) for k in (2, 3)}
    environment = rng.randint(1, 4, setting["n_samples"])
    values = _simulate(setting, environment, intervened, rng)
    others = [other for other in _GRAPH if other != node]
    return Bunch(
        data=np.column_stack([values[other] for other in others]),
        target=values[node],
        environment=environment,
        parents=tuple(others.index(parent) for parent in _GRAPH[node]),
        non_descendants=tuple(k for k, other in enumerate(others) if other not in _effects(node)),
        feature_names=[f"z{other}" for other in others],
        setting=setting,
    )


def _effects(node: int) -> set[int]:
    """Return a node and its descendants."""
    return {node}.union(*(_effects(child) for child, parents in _GRAPH.items() if node in parents))


def _simulate(
    setting: dict[str, Any],
    environment: Array,
    intervened: dict[int, list[int]],
    rng: np.random.RandomState,
) -> Any:
    function = _FUNCTIONS[setting["nonlinearity"]]
    combine = np.prod if setting["multiplicative"] else np.sum
    values: dict[int, Array] = {}
    for node, parents in _GRAPH.items():
        values[node] = rng.standard_t(setting["df"], len(environment))
        if parents:
            terms = [function(sign * values[parent]) for parent, sign in parents.items()]
            values[node] += combine(terms, axis=0)
        rows = np.isin(environment, [k for k, nodes in intervened.items() if node in nodes])
        noise = rng.standard_t(setting["df"], rows.sum())
        kept = values[node][rows] if setting["shift"] else 0.0
        values[node][rows] = kept + setting["meanshift"] + setting["strength"] * noise
    return values


def _choose_nodes(target: int, location: str, rng: np.random.RandomState) -> list[int]:
    if location == "all":
        return [node for node in _GRAPH if node != target]
    above = _ancestors if location == "rand" else _GRAPH.__getitem__
    pools = [sorted(above(target)), [node for node in _GRAPH if target in above(node)]]
    return [pool[rng.randint(len(pool))] for pool in pools if pool]


def _ancestors(node: int) -> Any:
    return set(_GRAPH[node]).union(*(_ancestors(parent) for parent in _GRAPH[node]))
