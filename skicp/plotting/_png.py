"""A display as a picture for a file, drawn without a window."""

import io
from copy import copy
from functools import partial
from importlib.util import find_spec
from typing import Any

from skicp._report import Summary
from skicp.plotting import _style

_MOST_ROWS = 30


def illustrated(summary: Summary, display: Any, estimator: Any, n_rows: int) -> Summary:
    """Give a summary a display of the estimator as it is now, with about `n_rows` rows."""
    return summary.with_picture(partial(_as_png, display, copy(estimator), n_rows))


def _as_png(display: Any, estimator: Any, n_rows: int) -> bytes | None:
    if find_spec("matplotlib") is None:
        return None
    from matplotlib.figure import Figure

    height = 0.4 + _style.rows_height(min(n_rows, _MOST_ROWS))
    figure, file = Figure((7, height), layout="constrained"), io.BytesIO()
    try:
        display.from_estimator(estimator, ax=figure.add_subplot())
    except ValueError:
        # The display says that there is nothing to draw, and the text says why.
        return None
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()
