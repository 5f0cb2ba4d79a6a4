"""What a fit with instruments must say: how strong they are, and whether lines will do."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from skicp import sets
from skicp._data.sample import MIN_ROWS, Array, Columns, Sample, encode, standardize
from skicp._report.render import braces, listed
from skicp._search.fit import Fit
from skicp.independence._anderson_rubin import InstrumentMoments
from skicp.independence._codes import orthonormal_columns
from skicp.independence._instrumental import UNIDENTIFIED, first_stage, instruments
from skicp.independence._registry import offers
from skicp.regression._index import polynomials

# A curve matters if it is beyond chance, and explains this share of what lines leave.
_CURVED_AT, _LEAST_CURVE = 0.01, 0.005
# Products of more columns would cost more time than the search.
_MOST_MULTIPLIED = 8
# Staiger and Stock's (1997) rule of thumb.
_WEAK_F = 10.0
_MOST_SETS = 3


def describe_first_stages(fit: Fit) -> list[str]:
    """Give the strength of the smallest accepted sets, and say if nothing could have failed."""
    result = fit.result
    if offers(fit.test).effects != "instruments":
        return []
    smallest = [s for s in sets.minimal_sets(result.accepted) if s != result.space.fixed]
    stages = {columns: first_stage(fit.tested, columns) for columns in smallest}
    each = [
        f"F = {stage.f_statistic:,.1f}{' (weak)' if stage.f_statistic < _WEAK_F else ''} for "
        f"{braces(result.named(tuple(k for k in columns if k not in result.space.fixed)))}"
        for columns, stage in stages.items()
    ]
    text = f"Strength of the first stage: {listed(each, _MOST_SETS)}. Bands allow for it."
    if all(stage.n_spare <= 0 for stage in stages.values()):
        text += (
            " The accepted sets have as many columns as there are instruments, and could never "
            "have been rejected. So no assumption was checked."
        )
    return [text] if stages else []


def weak_instruments(fit: Fit) -> Iterator[str]:
    result = fit.result
    weak = [s for s, outcome in result.outcomes.items() if outcome.untested == UNIDENTIFIED]
    if smallest := sets.minimal_sets(weak):
        names = [braces(result.named(columns)) for columns in smallest]
        yield (
            f"The slopes of {listed(names, _MOST_SETS)} are not identified: the environments "
            "hardly move those columns, or move them only together. Such a set passes with some "
            "huge slope, whatever the causes are. So it supports no claim, it blocks claims about "
            "other columns, and it can make their bands infinite. Drop a column that the "
            "environments do not move, name it in always_include if no hidden cause affects it, "
            "or add environments."
        )


def nonlinear_target(fit: Fit) -> Iterator[str]:
    result = fit.result
    if offers(fit.test).effects != "instruments":
        return
    if curved := _curved_in(fit.tested, result.columns):
        yield (
            f"The target is not linear in {listed(result.named(curved))}, and this test needs it "
            "to be linear in its parents. So the true set may have been rejected, and a false "
            "cause named. Transform the target or those columns, as by a logarithm. If no cause is "
            "hidden, use the default test."
        )


def _curved_in(sample: Sample, columns: Columns) -> Columns:
    """Return the columns, other than controls, in which the target is not linear.

    A hidden cause bends the regression across environments, but with normal noise not within one.
    So each environment gets its own intercept and, if the rows allow, its own slopes.
    """
    sample = sample.take(sample.usable_rows(columns))
    columns, codes = sample.varying(columns), instruments(sample)
    numbers = [
        k
        for k, column in zip(columns, sample.select(columns), strict=True)
        if column.label not in sample.controls and column.levels is None
    ]
    scores = standardize(encode(sample.select(numbers), sample.n_rows))
    lines = [codes, standardize(sample.matrix(columns))]
    if codes.shape[1] * len(numbers) * MIN_ROWS < sample.n_rows:
        lines += [codes * score[:, None] for score in scores.T]
    # The scores are squeezed, so that even the first polynomial is a curve.
    curves: dict[Columns, Array] = {
        (k,): polynomials(x[None], range(1, 5)).T for k, x in zip(numbers, scores.T, strict=True)
    }
    for left, right in combinations(numbers[:_MOST_MULTIPLIED], 2):
        curves[left, right] = curves[left,][:, :1] * curves[right,][:, :1]
    # Lines are regressed out once, and not for each curve.
    basis = orthonormal_columns(np.column_stack([np.ones(sample.n_rows), *lines]), 1e-8)
    y, found = standardize(sample.y[:, :1]), []
    y -= basis @ (basis.T @ y)
    for members, curve in curves.items():
        left_over = orthonormal_columns(curve - basis @ (basis.T @ curve), 1e-6)
        moments = InstrumentMoments.of(y, left_over, y[:, :0], sample.groups)
        statistic, freedom = moments.least()
        is_large = np.sum(moments.sums**2) > _LEAST_CURVE * moments.gram[0, 0] > 1e-12
        if is_large and special.chdtrc(freedom, statistic) < _CURVED_AT / len(curves):
            found.append(members)
    return sets.union(found)
