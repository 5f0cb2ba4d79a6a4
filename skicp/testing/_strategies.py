"""Hypothesis strategies for causal models and their data."""

from itertools import combinations
from typing import Any

from skicp.testing._models import FUNCTIONS, CausalModel


def causal_models(
    *, min_candidates: int = 1, max_candidates: int = 4, max_environments: int = 4
) -> Any:
    """Return a hypothesis strategy for models with known parents.

    Examples shrink towards few nodes, few edges and linear functions.

    Parameters
    ----------
    min_candidates, max_candidates : int, default=1 and 4
        Bounds on the number of candidates.
    max_environments : int, default=4
        The most environments; there are at least two.

    Returns
    -------
    SearchStrategy
        It draws :class:`CausalModel` instances.
    """
    st = _strategies()

    def build(draw: Any) -> CausalModel:
        n_nodes = 1 + draw(st.integers(min_candidates, max_candidates))
        target = draw(st.integers(0, n_nodes - 1))
        weights = st.sampled_from([1.0, -1.0, 0.5, -0.5, 2.0, -2.0])
        edges = tuple(
            (cause, effect, draw(weights), draw(st.sampled_from(list(FUNCTIONS))))
            for cause, effect in combinations(range(n_nodes), 2)
            if draw(st.booleans())
        )
        others = st.sampled_from([node for node in range(n_nodes) if node != target])
        shifted = tuple(sorted(draw(st.sets(others, min_size=1))))
        return CausalModel(n_nodes, target, edges, shifted, draw(st.integers(2, max_environments)))

    return st.composite(build)()


def causal_data(
    models: Any = None, *, min_samples: int = 100, max_samples: int = 300, target: str = "number"
) -> Any:
    """Return a hypothesis strategy for data from several environments, with known parents.

    Parameters
    ----------
    models : SearchStrategy, optional
        Draws the model. The default is ``causal_models()``.
    min_samples, max_samples : int, default=100 and 300
        Bounds on the number of rows.
    target : {"number", "classes", "ordinal", "survival"}, default="number"
        The kind of target; see :meth:`CausalModel.sample`.

    Returns
    -------
    SearchStrategy
        It draws :class:`CausalData` instances.

    Examples
    --------
    >>> from hypothesis import given, settings
    >>> from skicp import NonlinearICP
    >>> @settings(max_examples=5, deadline=None, derandomize=True)
    ... @given(causal_data())
    ... def finds_only_parents(data):
    ...     icp = NonlinearICP(test=data.oracle())
    ...     icp.fit(data.X, data.y, environment=data.environment)
    ...     assert set(icp.causal_parents_) <= set(data.parents)
    >>> finds_only_parents()
    """
    st = _strategies()
    return st.builds(
        CausalModel.sample,
        causal_models() if models is None else models,
        st.integers(min_samples, max_samples),
        st.integers(0, 2**32 - 1),
        target=st.just(target),
    )


def _strategies() -> Any:
    try:
        from hypothesis import strategies
    except ImportError as error:
        raise ImportError("Strategies need hypothesis: pip install hypothesis") from error
    return strategies
