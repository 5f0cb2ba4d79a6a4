"""The default predictor: an average of stiff and flexible models, picked on held-out rows.

Its features suit rows far from the data: a line, and curves that go flat past their range.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from skicp._data.sample import Array, Column, Columns, Sample, indicators
from skicp._prediction.losses import SMALLEST_PROBABILITY, held_out_loss, n_loss_terms
from skicp.regression._classes import Logistic
from skicp.regression._engine import maximise, solve_penalised
from skicp.regression._functions import Fading, additive_part, leverages
from skicp.regression._residuals import as_responses, likelihood_of
from skicp.regression._term import row_chunks

# Twelve cosines follow six periods of a wave; more did not lower the error on real tables.
_N_COSINES = 12
# The cost of a fit grows with the square of the features, and products are the most numerous.
_MOST_PRODUCTS = 100
_N_QUANTILES = 101
# Picking with replacement gives weights in eighths; finer ones fit the noise of the folds.
_N_PICKS = 8
# Penalties are in rows: a feature of variance 1 with the penalty n is shrunk by a half.
_LINE_PENALTY, _INDICATOR_PENALTY = 1e-3, 0.1
# Twice the log-likelihood that a further step would gain. Averaging hides what is left.
_CLOSE_ENOUGH = 0.05
# Keeps the coefficients of separated classes finite.
_SEPARATION_RIDGE = 0.05
# Products fade past this quantile of the leverages. The maximum is itself an outlier's.
_FAMILIAR_SHARE, _ROWS_FOR_LEVERAGE = 0.98, 1000


class Feature(NamedTuple):
    """One feature of the `columns`. `order` is how fast it oscillates, from 1.

    The `kind` is "intercept", "indicator", "line", "clipped line", "curve" or "product".
    """

    kind: str
    columns: tuple[int, ...]
    order: int = 1


class _Scale(NamedTuple):
    """What was seen of one column. `quantiles` have the shares `ranks` of the rows below them."""

    mean: float
    deviation: float
    quantiles: Array
    ranks: Array
    has_missing: bool

    @classmethod
    def of(cls, column: Column) -> "_Scale":
        values = np.sort(column.values[~np.isnan(column.values)])
        has_missing = len(values) < len(column.values)
        if not len(values):
            values = np.zeros(1)
        quantiles = np.unique(values[np.linspace(0, len(values) - 1, _N_QUANTILES).astype(int)])
        below, up_to = (np.searchsorted(values, quantiles, side) for side in ("left", "right"))
        # Tied values get their mean rank.
        ranks = (below + up_to) / (2 * len(values))
        deviation = values.std() if len(quantiles) > 1 else np.inf
        return cls(values.mean(), deviation, quantiles, ranks, has_missing)


class CosineBasis:
    """Each number gets a line, a line clipped to its range, and cosines of its rank.

    Each category gets an indicator. Pairs of columns get products of their smoothest features.
    """

    def __init__(self, columns: Sequence[Column], most_products: int = _MOST_PRODUCTS) -> None:
        self.scales = [_Scale.of(column) for column in columns]
        self.n_levels = [len(column.levels or ()) for column in columns]
        self.features = [Feature("intercept", ())]
        factors = []
        for k, scale in enumerate(self.scales):
            start = len(self.features)
            if self.n_levels[k]:
                self.features += [Feature("indicator", (k,))] * self.n_levels[k]
                factors.append([start] if self.n_levels[k] == 2 else [])
            else:
                n_cosines = min(_N_COSINES, len(scale.quantiles) - 1)
                self.features += [Feature("line", (k,)), Feature("clipped line", (k,))]
                self.features += [Feature("curve", (k,), 1 + j) for j in range(n_cosines)]
                # The first cosine is about a line again, so the second is the next factor.
                factors.append([start + 1, *range(start + 3, start + 2 + min(n_cosines, 4))])
            self.features += [Feature("indicator", (k,))] * scale.has_missing
        self.products = _smoothest_products(factors, most_products)
        for left, right in self.products:
            a, b = self.features[left], self.features[right]
            self.features.append(Feature("product", a.columns + b.columns, a.order * b.order))

    def __call__(self, columns: Sequence[Column], n_rows: int) -> Array:
        """Return one row per feature. A missing value has 0 in all but its own indicator."""
        rows, start = np.empty((len(self.features), n_rows)), 1
        rows[0] = 1.0
        for column, scale, n_levels in zip(columns, self.scales, self.n_levels, strict=True):
            values, missing = column.values, np.isnan(column.values)
            if n_levels:
                block = indicators(values, n_levels)
            else:
                block = _numeric_features(values, scale)
                block[:, missing] = 0.0
            rows[start : start + len(block)] = block
            start += len(block)
            if scale.has_missing:
                rows[start], start = missing, start + 1
        for row, (left, right) in zip(rows[start:], self.products, strict=True):
            np.multiply(rows[left], rows[right], out=row)
        return rows


def _numeric_features(values: Array, scale: _Scale) -> Array:
    n_cosines = min(_N_COSINES, len(scale.quantiles) - 1)
    block = np.empty((2 + n_cosines, len(values)))
    block[0] = (values - scale.mean) / scale.deviation
    block[1] = (values.clip(*scale.quantiles[[0, -1]]) - scale.mean) / scale.deviation
    first = np.cos(np.pi * np.interp(values, scale.quantiles, scale.ranks))
    previous, cosine = np.ones(len(values)), first
    for row in block[2:]:
        row[:] = cosine
        # Chebyshev's recurrence saves calls of the cosine.
        previous, cosine = cosine, 2 * first * cosine - previous
    return block


def _smoothest_products(factors: list[list[int]], most: int) -> list[tuple[int, int]]:
    """Pair the first few factors of each two columns: as many as fit within `most` products."""
    for depth in range(max(map(len, factors), default=0), 0, -1):
        counts = np.array([len(own[:depth]) for own in factors])
        # The number of pairs of factors from different columns.
        if (counts.sum() ** 2 - counts @ counts) / 2 <= most:
            pairs = combinations(factors, 2)
            return [(a, b) for left, right in pairs for a in left[:depth] for b in right[:depth]]
    return []


class Member(NamedTuple):
    """One model of the average: its kind of line, and its penalties per row; inf leaves out."""

    line: str
    curves: float = np.inf
    products: float = np.inf

    def penalties(self, features: Sequence[Feature], n_rows: int) -> Array:
        """A feature's penalty grows with the square of its order, as its slope does."""
        of_kind = {
            "intercept": 1e-8,
            "indicator": _INDICATOR_PENALTY,
            self.line: _LINE_PENALTY,
            "curve": self.curves * n_rows,
            "product": self.products * n_rows,
        }
        return np.array([of_kind.get(f.kind, np.inf) * f.order**2 for f in features])


_STIFF, _SUPPLE, _FLEXIBLE = 3e-2, 1e-3, 3e-5
# From the stiffest on, so that a tie goes to the simpler model.
MEMBERS = (
    Member("line"),
    Member("clipped line"),
    Member("", 1.0),
    *(
        Member(line, curves, products)
        for curves in (_STIFF, _SUPPLE, _FLEXIBLE)
        for products in (np.inf, 10 * curves)
        for line in ("line", "")
    ),
)


@dataclass(frozen=True)
class AveragedFunction:
    """Maps columns to one row per target, or of log-odds per class, or of log hazards.

    `coefficients` and their `additive` part may have a first axis of members.
    """

    basis: CosineBasis
    coefficients: Array
    additive: Array
    fading: Fading

    def __call__(self, columns: Sequence[Column], n_rows: int) -> Array:
        values = np.empty((*self.coefficients.shape[:-1], n_rows))
        for rows in row_chunks(n_rows, len(self.basis.features)):
            part = [column.take(rows) for column in columns]
            features = self.basis(part, values[..., rows].shape[-1])
            whole, additive = self.coefficients @ features, self.additive @ features
            values[..., rows] = self.fading(features, whole, additive)
        return values


def pick_members(
    sample: Sample, folds: Array, has_classes: bool
) -> tuple[list[Member], float, list[Array]]:
    """Return the members whose average predicts held-out folds best, its loss and predictions.

    Each pick is the member that most improves the average so far.
    """
    predictions, losses = [], []
    for fold in np.unique(folds):
        train = sample.take(folds != fold)
        test, loss = held_out_loss(sample, folds == fold, has_classes)
        predictions.append(_fit_members(MEMBERS, train, has_classes)(test.candidates, test.n_rows))
        losses.append(loss)

    def loss_of(picks: list[int]) -> float:
        pairs = zip(losses, predictions, strict=True)
        return sum(loss(values[picks].mean(axis=0)) for loss, values in pairs)

    picks: list[int] = []
    for _ in range(_N_PICKS):
        picks.append(min(range(len(MEMBERS)), key=lambda k: loss_of([*picks, k])))
    averaged = [values[picks].mean(axis=0) for values in predictions]
    return [MEMBERS[k] for k in picks], loss_of(picks) / n_loss_terms(sample), averaged


def fit_average(members: Sequence[Member], sample: Sample, has_classes: bool) -> AveragedFunction:
    """Average on the scale of the link, so that the result is again one set of coefficients."""
    counts = Counter(members)
    fitted = _fit_members(counts, sample, has_classes)
    average = partial(np.average, axis=0, weights=list(counts.values()))
    return replace(
        fitted, coefficients=average(fitted.coefficients), additive=average(fitted.additive)
    )


def quick_errors(sample: Sample, sets: Sequence[Columns], folds: Array) -> Array:
    """Rank many sets cheaply: by one member's least squares, from one Gram matrix per fold.

    Unlike the linear stand-ins elsewhere, it must see curves, since it ranks sets by their error.
    Classes and survival are represented by their residuals without any candidate.
    """
    responses = as_responses(sample.targets, sample.durations)
    responses = (responses - responses.mean(axis=1)[:, None]) / responses.std(axis=1)[:, None]
    basis = CosineBasis(sample.candidates, most_products=len(sample.candidates) ** 2 // 2)
    penalties = Member("line", _SUPPLE, _SUPPLE).penalties(basis.features, sample.n_rows)
    # The slowest cosines carry nearly all of the fit, and the cost is cubic in the features.
    used = np.flatnonzero(np.isfinite(penalties) & [f.order <= 5 for f in basis.features])
    features, penalties = basis(sample.candidates, sample.n_rows)[used], penalties[used]
    parts = [(features[:, folds == k], responses[:, folds == k]) for k in np.unique(folds)]
    # By fold. The other folds' sums are the total less its own.
    grams = np.array([x @ x.T for x, _ in parts])
    moments = np.array([x @ y.T for x, y in parts])
    others, other_moments = grams.sum(0) - grams + np.diag(penalties), moments.sum(0) - moments
    # A set has the features that need no column outside it.
    needs = np.zeros((len(used), len(sample.candidates)), dtype=bool)
    for row, position in zip(needs, used, strict=True):
        row[list(basis.features[position].columns)] = True
    errors = []
    for columns in sets:
        own = np.flatnonzero(~np.delete(needs, columns, axis=1).any(axis=1))
        block = np.s_[:, own[:, None], own]
        slopes = np.linalg.solve(others[block], other_moments[:, own])
        # |y - Xb|² less |y|², which is the same for every set.
        errors.append(np.vdot(slopes, grams[block] @ slopes - 2 * moments[:, own]))
    return 1 + np.array(errors) / responses.size


def _fit_members(members: Iterable[Member], sample: Sample, has_classes: bool) -> AveragedFunction:
    basis = CosineBasis(sample.candidates)
    penalties = [member.penalties(basis.features, sample.n_rows) for member in members]
    gram, moments = _gram_and_moments(basis, sample)
    if has_classes or sample.durations is not None:
        features = basis(sample.candidates, sample.n_rows)
        coefficients = _maximum_likelihood(penalties, features, sample)
    else:
        coefficients = _least_squares(penalties, gram, moments, sample.y.mean(axis=0))
    is_product = np.array([feature.kind == "product" for feature in basis.features])
    # Far from the data products fade, towards the best fit without them.
    additive = coefficients.copy()
    for row, penalty in zip(additive, penalties, strict=True):
        if row[:, is_product].any():
            own = np.flatnonzero(np.isfinite(penalty) & ~is_product)
            row[:] = additive_part(gram, penalty, own, row.T).T
    return AveragedFunction(basis, coefficients, additive, _fading(basis, gram, sample))


def _fading(basis: CosineBasis, gram: Array, sample: Sample) -> Fading:
    """One measure of leverage serves all members, so that their average fades as each does."""
    penalty = Member("line", _FLEXIBLE, 10 * _FLEXIBLE).penalties(basis.features, sample.n_rows)
    # A huge penalty leaves out the features that this member lacks.
    factor = np.linalg.cholesky(gram + np.diag(np.minimum(penalty, 1e12)))
    rows = sample.evenly_spaced(_ROWS_FOR_LEVERAGE)
    seen = leverages(factor, basis(rows.candidates, rows.n_rows))
    return Fading(factor, float(np.quantile(seen, _FAMILIAR_SHARE)))


def _gram_and_moments(basis: CosineBasis, sample: Sample) -> tuple[Array, Array]:
    width, centered = len(basis.features), sample.y - sample.y.mean(axis=0)
    gram, moments = np.zeros((width, width)), np.zeros((width, centered.shape[1]))
    for rows in row_chunks(sample.n_rows, width):
        features = basis([column.take(rows) for column in sample.candidates], len(centered[rows]))
        gram += features @ features.T
        moments += features @ centered[rows]
    return gram, moments


def _least_squares(penalties: list[Array], gram: Array, moments: Array, means: Array) -> Array:
    coefficients = np.zeros((len(penalties), len(means), len(gram)))
    for row, penalty in zip(coefficients, penalties, strict=True):
        own = np.flatnonzero(np.isfinite(penalty))
        row[:, own] = solve_penalised(gram[own][:, own], penalty[own], moments[own]).T
    coefficients[:, :, 0] += means
    return coefficients


def _maximum_likelihood(penalties: list[Array], features: Array, sample: Sample) -> Array:
    target = sample.targets[0]
    present = np.unique(target.values).astype(int)
    coefficients = np.zeros((len(penalties), len(target.levels or "1"), len(features)))
    predictors = np.zeros(1, dtype=int)
    if sample.durations is None:
        # A class that these rows lack gets next to no probability.
        coefficients[:, :, 0] = 2 * np.log(SMALLEST_PROBABILITY)
        coefficients[:, present, 0] = 0.0
        predictors = present[1:] if len(present) == 2 else present
    if not sample.target_varies:
        return coefficients
    likelihood = likelihood_of(target, sample.durations)
    # A row tells as much of a coefficient as its weight says, so the penalties scale with that.
    information = likelihood.null_state.weights.mean()
    starts: dict[bytes, Array] = {}
    for row, penalty in zip(coefficients, penalties, strict=True):
        own = np.flatnonzero(np.isfinite(penalty))
        start = np.zeros((len(predictors), len(own)))
        start[:, 0] = likelihood.start
        scaled = np.append(1e-6, information * penalty[own[1:]] + _SEPARATION_RIDGE)
        # A stiffer member with the same features is a good start.
        start = starts.get(own.tobytes(), start)
        is_rough = isinstance(likelihood, Logistic)
        fit = maximise(likelihood, features[own], scaled, start, _CLOSE_ENOUGH, is_rough)
        row[predictors[:, None], own] = starts[own.tobytes()] = fit.coefficients
    return coefficients
