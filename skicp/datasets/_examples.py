"""The five worked examples of Heinze-Deml, Peters and Meinshausen (2018)."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch, check_random_state

_EXAMPLES = (
    "higher_moments",
    "linear_finds_ancestor",
    "linear_finds_child",
    "variance_change",
    "swapped_slopes",
)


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
