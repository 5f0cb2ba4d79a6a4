"""Systems in which a hidden variable acts on the target and on every candidate."""

from typing import NamedTuple

import numpy as np


class System(NamedTuple):
    """`data` has the arguments of `fit`. Candidates 0 and 1 are the parents, and 4 is a child."""

    data: dict
    slopes: np.ndarray


def confounded_system(seed, shift=1.0, hidden=1.0, curved=False, spreads=False, group_size=1):
    """Eleven environments shift five candidates by `shift`, on 3,000 rows."""
    rng, site = np.random.default_rng(seed), np.arange(3000) * 11 // 3000
    units = site * 3000 + np.arange(3000) // group_size

    def noise():
        shared = rng.normal(size=units.max() + 1)[units]
        own = (shared + rng.normal(size=3000)) / np.sqrt(2)
        return own * np.linspace(0.4, 2.5, 11)[site] if spreads else own

    def weights(count):
        return rng.uniform(0.5, 1.2, count) * rng.choice([-1, 1], count)

    confounder, slopes = hidden * noise(), weights(2)
    X = np.column_stack(
        [rng.normal(0, shift, 11)[site] + w * confounder + noise() for w in weights(5)]
    )
    X[:, 1] += weights(1) * X[:, 2]
    y = (2 * np.tanh(X[:, :2]) if curved else X[:, :2]) @ slopes + confounder + noise()
    X[:, 4] += weights(1) * y
    groups = {"groups": units} if group_size > 1 else {}
    return System({"X": X, "y": y, "environment": site, **groups}, slopes)
