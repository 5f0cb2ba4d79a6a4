"""Which relationships are the same in all environments: a meta-analysis of each one's own step."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skicp import sets
from skicp._base.threads import one_blas_thread
from skicp._base.warning import warn
from skicp._compat import Interval, check_arguments
from skicp._data.building import to_indexed_frame
from skicp._data.labels import as_labels
from skicp._data.sample import MIN_ROWS, Array, Column, Columns, Sample, feature_owners
from skicp._data.schema import candidate_positions
from skicp._data.targets import sorted_classes
from skicp._search.fit import Fit
from skicp._search.forward_selection import ForwardSelection
from skicp.effects._meta_analysis import Estimates, Pooled
from skicp.effects._parts import models_probabilities
from skicp.effects._sizes import Step, read_steps, usual_steps
from skicp.effects._varying_slopes import Contrast, VaryingSlopes
from skicp.effects._within import environment_cells, is_constant_within
from skicp.exceptions import AssumptionWarning

# Each further column, or level, gets a slope in every environment, and the cost grows as the cube.
_MOST_COLUMNS, _MOST_LEVELS = 40, 20
# A column is not held if that would leave under this share of the rows complete.
_LEAST_SHARE_OF_ROWS = 0.5


class Relationship(NamedTuple):
    """One row of the table. `estimates` has each environment's own."""

    step: Step
    of_class: Any
    pooled: Pooled
    estimates: Array
    is_between: bool = False

    def verdict(self, alpha: float) -> str:
        if self.pooled.new_lower > 0 or self.pooled.new_upper < 0:
            return "stable"
        return "varies" if self.pooled.pvalue_equal <= alpha else "unclear"


class Stability(NamedTuple):
    """The table's rows, and how the target's `level` differs, given the other columns."""

    relationships: list[Relationship]
    level: Pooled
    not_held: Columns


def stability_of(fit: Fit, columns: Any = None, steps: Any = None, level: float = 0.9) -> Stability:
    """Check the arguments of `stability_table`, and work it out."""
    levels = [Interval(Real, 0, 1, closed="neither")]
    check_arguments({"confidence_level": levels}, {"confidence_level": level}, "stability_table")
    sample = fit.sample
    if not sample.environments:
        raise ValueError(
            "stability_table compares environments, and the fit has none. Pass environment to fit."
        )
    if len(sample.targets) > 1:
        raise ValueError("stability_table is for one target. Fit each column of y on its own.")
    usual = tuple(k for k, column in enumerate(sample.candidates) if not column.is_empty)
    if len(usual) > _MOST_COLUMNS:
        usual = fit.result.columns
    if len(usual) > _MOST_COLUMNS:
        usual = sets.union([ForwardSelection(sample, usual, ()).significant(_MOST_COLUMNS, 1)])
    asked = _asked_steps(fit, usual, columns, steps)
    held = _with_enough_rows(sample, usual)
    # Any other column has a model of its own, so that it takes no rows from those that are held.
    by_model: dict[Columns, list[Step]] = {held: []}
    for step in asked:
        by_model.setdefault(sets.union([held, [step.column]]), []).append(step)
    found: list[Relationship] = []
    of_level = Pooled()
    with one_blas_thread():
        for of_class, outcome in _outcomes(fit):
            for members, own in by_model.items():
                relationships, levels_differ = _analyse(outcome, members, own, level)
                found += [one._replace(of_class=of_class) for one in relationships]
                if members == held and not levels_differ.spread <= of_level.spread:
                    of_level = levels_differ
    found.sort(key=lambda one: asked.index(one.step))
    return Stability(found, of_level, tuple(k for k in usual if k not in held))


def stability_columns(fit: Fit, relationships: Sequence[Relationship]) -> dict[str, list[Any]]:
    moved = [fit.sample.candidates[one.step.column] for one in relationships]
    ends = (np.array(one.step[1:]) for one in relationships)
    cells: dict[str, list[Any]] = {
        "candidate": [column.label for column in moved],
        "step": [
            " to ".join(column.in_words(own)) for column, own in zip(moved, ends, strict=True)
        ],
    }
    if len({one.of_class for one in relationships}) > 1:
        cells["class"] = [one.of_class for one in relationships]
    cells |= {
        name: [float(getattr(one.pooled, name)) for one in relationships] for name in Pooled._fields
    }
    cells["verdict"] = [one.verdict(fit.plan.alpha) for one in relationships]
    if any(one.is_between for one in relationships):
        cells["between_environments"] = [one.is_between for one in relationships]
    return cells


def asked_relationships(fit: Fit, columns: Any, steps: Any, level: float) -> list[Relationship]:
    """Answer a user's call, with a warning of the columns that could not be held."""
    stability = stability_of(fit, columns, steps, level)
    if note := note_on_gaps(fit, stability):
        warn(note, AssumptionWarning)
    return stability.relationships


def stability_frame(fit: Fit, columns: Any, steps: Any, level: float) -> Any:
    cells = stability_columns(fit, asked_relationships(fit, columns, steps, level))
    return to_indexed_frame("candidate", cells.pop("candidate"), cells)


def note_on_gaps(fit: Fit, stability: Stability) -> str:
    if not stability.not_held:
        return ""
    names = ", ".join(map(str, fit.result.named(stability.not_held)))
    return (
        f"Too few rows are complete to hold {names} still, so the other relationships are not "
        "adjusted for that. To adjust for it, fit on the rows that have it."
    )


def reference_class(target: Column) -> int:
    """Return the code of the class to compare with: the first of two, or else the commonest."""
    order = sorted_classes(target)[1]
    return int(
        order[0]
        if len(order) == 2
        else order[np.bincount(target.values.astype(int), minlength=len(order))[order].argmax()]
    )


def _asked_steps(fit: Fit, usual: Columns, columns: Any, steps: Any) -> list[Step]:
    """Return the given steps, and the usual ones for the other columns that were asked for."""
    given = [] if steps is None else read_steps(fit, steps)
    chosen = usual
    if columns is not None:
        chosen = tuple(
            candidate_positions([label], fit.schema, "columns")[0] for label in as_labels(columns)
        )
        if not chosen:
            raise ValueError("columns is empty. Name a candidate, or leave it at None for all.")
    asked = []
    for k in dict.fromkeys([*chosen, *(step.column for step in given)]):
        own, column = [step for step in given if step.column == k], fit.sample.candidates[k]
        if not own:
            common = column.commonest_levels()[:_MOST_LEVELS] if column.levels else None
            own = [step for step in usual_steps(fit, (k,)) if common is None or step.end in common]
        asked += own
    return asked


def _with_enough_rows(sample: Sample, columns: Columns) -> Columns:
    """Leave out the columns with most gaps, until enough rows are complete."""
    present = {k: ~np.isnan(sample.candidates[k].values) for k in columns}
    kept, rows = list[int](), np.ones(sample.n_rows, dtype=bool)
    for k in sorted(columns, key=lambda k: (-present[k].sum(), str(sample.labels[k]))):
        if np.mean(rows & present[k]) >= _LEAST_SHARE_OF_ROWS:
            kept, rows = [*kept, k], rows & present[k]
    return tuple(sorted(kept))


def _outcomes(fit: Fit) -> Iterator[tuple[Any, Sample]]:
    """Yield a number or a survival time, or each class against the reference on the rows of both.

    Such pairs follow logistic models if all classes follow a multinomial (Begg and Gray, 1984).
    """
    sample, target = replace(fit.sample, known=()), fit.sample.targets[0]
    if sample.durations is not None or not models_probabilities(fit.plan.model):
        yield None, replace(sample, targets=(replace(target, levels=None),))
        return
    reference, (labels, codes) = reference_class(target), sorted_classes(target)
    for label, code in zip(labels.tolist(), codes, strict=True):
        if code != reference:
            pair = replace(target, values=1.0 * (target.values == code), levels=(0, 1))
            yield (
                label,
                replace(sample, targets=(pair,)).take(np.isin(target.values, [code, reference])),
            )


def _analyse(
    sample: Sample, members: Columns, steps: Sequence[Step], level: float
) -> tuple[list[Relationship], Pooled]:
    """Fit one model on the rows that are complete for its `members`."""
    found = {step: Relationship(step, None, Pooled(), np.empty(0)) for step in steps}
    gaps = [np.isnan(column.values) for column in sample.select(members)]
    rows = np.flatnonzero(~np.any([np.zeros(sample.n_rows, dtype=bool), *gaps], axis=0))
    if len(rows) < MIN_ROWS or not (part := sample.only(()).take(rows)).target_varies:
        return list(found.values()), Pooled()
    cells = environment_cells(part)
    order = np.argsort(cells, kind="stable")
    sample, cells = sample.only(members).take(rows[order]), cells[order]
    columns = dict(zip(members, sample.candidates, strict=True))
    inside = [k for k, column in columns.items() if not is_constant_within(column, cells)]
    within = replace(sample, candidates=tuple(columns[k] for k in inside))
    model = VaryingSlopes(within, cells, [_levels(columns[k], k, steps) for k in inside])

    if own := [step for step in steps if step.column in inside]:
        contrasts = [Contrast(inside.index(k), start, end) for k, start, end in own]
        for step, measured in zip(own, model.measure(contrasts), strict=True):
            pooled = measured.estimates.pooled(level, model.variance_across(measured))
            found[step] = Relationship(step, None, pooled, measured.estimates.values)
    levels, firsts = model.levels(), model.likelihood.edges[:-1]
    constant = {k: column.take(firsts) for k, column in columns.items() if k not in inside}
    for step in (step for step in steps if step.column in constant):
        found[step] = Relationship(
            step, None, _between(levels, constant, step, level), np.empty(0), True
        )
    return list(found.values()), levels.heterogeneity()


def _levels(column: Column, position: int, steps: Sequence[Step]) -> list[float]:
    """Return a category's levels that get a feature. The rarest count as one."""
    if column.levels is None:
        return []
    named = {end for step in steps if step.column == position for end in step[1:]}
    return sorted(named.union(column.commonest_levels()[:_MOST_LEVELS].tolist()))


def _between(levels: Estimates, columns: dict[int, Column], step: Step, level: float) -> Pooled:
    """Regress the environments' levels on the columns that are constant in each (meta-regression).

    A number gets a line. The variance is the robust HC3, with the environments as the units.
    """
    moved = columns[step.column]
    others = [column for k, column in columns.items() if k != step.column]
    design = np.hstack([np.ones((len(moved.values), 1)), *(c.encoded() for c in (moved, *others))])
    start, end = replace(moved, values=np.array(step[1:])).encoded()
    direction = np.zeros(design.shape[1])
    direction[1:][feature_owners([moved, *others]) == 0] = end - start
    design[:, 1:] -= design[:, 1:].mean(axis=0)
    scales = np.sqrt(np.mean(design**2, axis=0)) + 1e-300
    design, direction = design / scales * (scales > 1e-150), direction / scales
    if (n_spare := len(design) - np.linalg.matrix_rank(design, 1e-8)) < 1:
        return Pooled()
    residuals = levels.values - design @ np.linalg.lstsq(design, levels.values, 1e-8)[0]
    between = max(residuals @ residuals / n_spare - levels.variances.mean(), 0)
    roots = (levels.variances + between) ** -0.5
    design, values = design * roots[:, None], levels.values * roots
    inverse = np.linalg.pinv(design, 1e-8)
    if not np.allclose(
        (weights := direction @ inverse) @ design, direction, atol=1e-6 * np.abs(direction).max()
    ):
        # Other columns that are constant within environments determine this one.
        return Pooled()
    leverages = np.sum(design * inverse.T, axis=1)
    # An environment that is alone in its kind has no residual, so the others' noise stands in.
    residuals = values - design @ (inverse @ values)
    noise = np.where(
        leverages < 0.99,
        residuals / (1 - leverages.clip(max=0.99)),
        np.sqrt(residuals @ residuals / n_spare),
    )
    error = np.sqrt(np.sum((weights * noise) ** 2) + np.sum((weights * roots @ levels.shared) ** 2))
    estimate, half_width = weights @ values, special.stdtrit(n_spare, (1 + level) / 2) * error
    return Pooled(estimate, estimate - half_width, estimate + half_width)
