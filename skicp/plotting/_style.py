"""What the displays share: colours, axes, users' text kept as text, and a picture for a file."""

import io
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from skicp._base.warning import collected_warnings
from skicp._data.sample import Array
from skicp._data.targets import read_horizon
from skicp._report.render import Summary
from skicp._report.sizes import outcome_name
from skicp._search.fit import Fit

# From Okabe and Ito's palette for colour-blind readers.
HIGHLIGHT, MUTED, THRESHOLD = "#0072B2", "#9A9A9A", "#D55E00"
COLORS = ("#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#6A3D9A")
SMALLEST_PVALUE = 1e-12
MOST_PICTURED_ROWS = 30


def axes(ax: Any, size: tuple[float, float]) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: Any) -> str:
    """Keep matplotlib from reading a user's label as a formula."""
    return str(label).replace("$", r"\$")


def set_name(labels: Iterable[Any]) -> str:
    return "{" + ", ".join(map(plain, labels)) + "}"


def label_rows(ax: Any, labels: Iterable[Any]) -> None:
    """Name the rows 0, 1, ... from the top."""
    names = [plain(label) for label in labels]
    ax.set_yticks(range(len(names)), names, fontsize=10 if len(names) <= 20 else 8)
    ax.set_ylim(len(names) - 0.5, -0.5)


def step_names(table: Mapping[str, Sequence[Any]]) -> list[str]:
    """Name each row of a table of steps."""
    steps = [f"{k}: {step}" for k, step in zip(table["candidate"], table["step"], strict=True)]
    if len(set(table.get("class", ()))) > 1:
        steps = [f"{step}, on {k}" for step, k in zip(steps, table["class"], strict=True)]
    return steps


def rows_height(n_rows: int) -> float:
    return 1.4 + (0.3 if n_rows <= 20 else 0.15) * n_rows


def pvalue_limits(pvalues: Array, alpha: float) -> tuple[Array, float]:
    """Return p-values raised to a floor that a log axis can show, and that axis's lower end."""
    shown = np.maximum(pvalues, SMALLEST_PVALUE)
    return shown, min(shown.min(), alpha / 3) / 3


def pvalue_axis_name(pvalues: Array) -> str:
    is_floored = np.min(pvalues) < SMALLEST_PVALUE
    return f"p-value (floored at {SMALLEST_PVALUE:g})" if is_floored else "p-value"


def effect_name(fit: Fit, class_label: Any, options: dict[str, Any], horizon: Any) -> str:
    asked = options.get("horizon")
    with collected_warnings():
        time = read_horizon(horizon if asked is None else asked, fit.sample.in_seconds)
    return f"Effect on {outcome_name(fit, time, class_label)}"


def illustrated(summary: Summary, display: Any, estimator: Any, n_rows: int) -> Summary:
    """Give a summary a display of the estimator as it is now, with about `n_rows` rows."""
    return summary.with_picture(partial(_as_png, display, copy(estimator), n_rows))


def _as_png(display: Any, estimator: Any, n_rows: int) -> bytes | None:
    if find_spec("matplotlib") is None:
        return None
    from matplotlib.figure import Figure

    height = 0.4 + rows_height(min(n_rows, MOST_PICTURED_ROWS))
    figure, file = Figure((7, height), layout="constrained"), io.BytesIO()
    try:
        display.from_estimator(estimator, ax=figure.add_subplot())
    except ValueError:
        # The display says that there is nothing to draw, and the text says why.
        return None
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()
