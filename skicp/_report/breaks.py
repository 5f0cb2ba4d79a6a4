"""When, in time, the aspect that got a set rejected changes."""

import numpy as np
from scipy import stats

from skicp._base import one_blas_thread
from skicp._data import Array, Columns
from skicp._report.rejection import name_aspect
from skicp._report.render import Block, Table, braces, show_times
from skicp._search import Fit
from skicp._series import centered_within, cut_gains
from skicp.independence import strongest_score

_MOST_SETS = _MOST_BREAKS = 3
# A cut's gain is a chi-squared statistic, maximised over the dates. Noise seldom reaches this.
_LEAST_GAIN = 15.0
_N_BLOCKS = 50


def describe_breaks(fit: Fit) -> list[Block]:
    """Date the changes that the smallest and the closest rejected sets show."""
    result = fit.result
    rejected = [columns for columns in result.ranked if result.pvalues[columns] <= result.alpha]
    if not fit.sample.over_time or not rejected:
        return []
    shown = dict.fromkeys([min(rejected, key=len), *rejected[:_MOST_SETS]])
    found = {braces(result.named(columns)): _breaks_given(fit, columns) for columns in shown}
    table: Table = [("Rejected sets", "Break at about")]
    table += [(name, ", ".join(dates)) for name, (dates, _) in found.items()]
    aspects = [f"given {name}, the {aspect}" for name, (_, aspect) in found.items() if aspect]
    sentences = [f"What changes most: {'; '.join(aspects)}."] if aspects else []
    if not all(dates for dates, _ in found.values()):
        sentences.append("Where no date is given, none stands out, as under a gradual drift.")
    return [table, " ".join(sentences)]


def _breaks_given(fit: Fit, columns: Columns) -> tuple[list[str], str]:
    sample = fit.tested.only(columns).take(fit.tested.usable_rows(columns))
    with one_blas_thread():
        strongest = strongest_score(fit.test, sample)
    if strongest is None or sample.time is None:
        return [], ""
    rows = find_breaks(strongest[0], sample.time.values)
    return show_times(sample.time, rows) if len(rows) else [], name_aspect(strongest[1])


def find_breaks(score: Array, time: Array) -> Array:
    """Return the rows at which a score's mean steps, by binary segmentation."""
    order = np.argsort(time, kind="stable")
    score, can_cut = score[order], np.diff(time[order]) > 0
    segments, margin = np.zeros(len(order), dtype=np.intp), max(len(order) // 100, 2)
    for _ in range(_MOST_BREAKS):
        rest = centered_within(score, segments)
        gains = can_cut * cut_gains(rest[None], segments, margin)[0] / _long_run_variance(rest)
        if gains.max() <= _LEAST_GAIN:
            break
        segments[gains.argmax() + 1 :] += 1
    if _is_drift(score, segments):
        return order[:0]
    return order[1:][np.diff(segments) > 0]


def _is_drift(score: Array, segments: Array) -> bool:
    """Tell whether a polynomial does as well as the steps, at Schwarz's price per parameter."""
    n_rows, n_breaks = len(score), int(segments[-1])
    rest = centered_within(score, segments)
    price = np.log(n_rows) * _long_run_variance(rest)
    positions = np.linspace(-1, 1, n_rows)
    for degree in (1, 2):
        smooth = score - np.polyval(np.polyfit(positions, score, degree), positions)
        # A break has two parameters: its date and its size.
        if smooth @ smooth + price * degree < rest @ rest + price * (2 * n_breaks - 1):
            return True
    return False


def _long_run_variance(score: Array) -> float:
    """Estimate it from the steps between block means, of which a break spoils only a few."""
    length = max(len(score) // _N_BLOCKS, 1)
    means = score[: len(score) // length * length].reshape(-1, length).mean(axis=1)
    spread = np.quantile(np.abs(np.diff(means)), 0.8) / stats.norm.ppf(0.9)
    return float(max(length * spread**2 / 2, score.var(), 1e-300))
