"""The manual's first example."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch, check_random_state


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
