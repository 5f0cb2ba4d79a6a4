"""Run the default test's steps on any set of a sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from skicp._data.sample import Array, Column, Columns, Label, Sample, UntestableError, is_constant
from skicp.independence._base import ASPECTS
from skicp.independence._codes import slope_codes
from skicp.independence._covariance.comparison import Comparison
from skicp.independence._covariance.layout import (
    Planned,
    Responses,
    exposure,
    plan_comparers,
    plan_known,
)
from skicp.independence._covariance.likelihood_scores import LikelihoodScorer
from skicp.independence._covariance.number_scores import NumberScorer
from skicp.independence._covariance.scores import Scorer, Scores, Slope
from skicp.independence._covariance.second_look import kept_shares
from skicp.independence._evidence import Evidence, environment_pvalue, family_pvalues, set_pvalue
from skicp.independence._prepared import (
    Finding,
    PartPreparer,
    PreparedTest,
    PreparedWithTwoLooks,
    Untestable,
    Verdict,
    level_shares,
)
from skicp.regression import SplineRegressor
from skicp.regression._additive import SharedLikelihood
from skicp.regression._basis import default_n_knots
from skicp.regression._design import SharedDesign
from skicp.regression._foreign import HeldOut
from skicp.regression._regressor import SharedSplines
from skicp.regression._residuals import (
    RefittedResiduals,
    is_additive_model,
    is_spline,
    likelihood_of,
)
from skicp.regression._rough import rough_if_it_pays

# With fewer complete rows than this share, the basis of all rows no longer suits a set.
_LEAST_SHARED = 0.3
# A block with a larger p-value rejects at no level in use, and needs no second look.
_LARGEST_REJECTION = 0.25


class Settings(NamedTuple):
    """The test's parameters, with the regressor resolved and the seed drawn."""

    model: Any
    aspects: frozenset[str]
    tolerance: float = 0.0
    seed: int = 0


class PreparedCovarianceTest(PreparedWithTwoLooks):
    """Holds one spline design of all candidates, with targets and codes as its responses."""

    def __init__(
        self,
        settings: Settings,
        sample: Sample,
        design: Callable[[Array], SharedDesign] | None = None,
    ) -> None:
        self.tolerance, self.labels = settings.tolerance, sample.labels
        self.candidates, self.clusters = sample.candidates, sample.clusters
        self.compared = sample.environments + sample.known
        # The last set's second looks, since a test's `fit` asks for its verdict and its findings.
        self._last_kept: dict[Columns, list[Array]] = {}
        self.targets = [target.label for target in sample.targets]
        self.slopes = [
            [Slope(column.label, code) for code in slope_codes(column)]
            for column in sample.candidates
        ]
        responses = Responses(sample.y.T)
        self.of_environments = [plan_comparers(sample, c, responses) for c in sample.environments]
        self.left_out = dict.fromkeys(set(ASPECTS) - settings.aspects, 0.0)
        # Where the means may differ, the environments' codes join the target's model.
        offsets = responses.since(len(self.targets)) if "location" in self.left_out else None
        self.of_known = {c.label: plan_known(sample, c, responses) for c in sample.known}
        self.exposures = {c.label: exposure(c, sample.environments) for c in sample.known}
        likelihoods = {
            which: likelihood_of(target, sample.durations)
            for which, target in enumerate(sample.targets)
            if sample.target_kind(which) != "number"
        }
        places = {
            which: responses.add(of.null_state.residuals) for which, of in likelihoods.items()
        }
        self.splines = SharedSplines(
            _splines_for(settings, sample.n_rows),
            sample.candidates,
            np.vstack(responses.parts),
            in_test=True,
            n_targets=len(self.targets),
            is_one_set=sample.is_one_set,
            design=design,
        )
        for which, place in places.items():
            # The codes of classes are arbitrary, and so are no response.
            self.splines.fitted_responses.remove(which)
            self.splines.fitted_responses += range(place.start, place.stop)
        refitted = _refitted(settings, sample)
        self.scorers: list[Scorer] = []
        for which in range(len(sample.targets)):
            if which in likelihoods:
                terms = self.splines.design.terms
                shared = SharedLikelihood(terms, likelihoods[which], sample.n_rows, in_test=True)
                if offsets is not None:
                    shared.always_include(self.splines.design.responses[offsets])
                self.scorers.append(
                    LikelihoodScorer(sample, which, shared, places[which], refitted)
                )
            else:
                self.scorers.append(
                    NumberScorer(self.splines, which, sample, refitted, settings.aspects, offsets)
                )

    def look(self, columns: Columns, twice: bool) -> Verdict:
        try:
            blocks, explained, untested = self._compare(columns, twice)
        except UntestableError as error:
            return Untestable(str(error)).evaluate(columns)
        evidence = _joined(blocks)
        standing = evidence.kept * evidence.statistic
        is_discounted = twice and evidence.kept.min() < 1
        return Verdict(
            pvalue=set_pvalue(evidence, self.tolerance) if blocks else 1.0,
            statistic=float(standing[np.argmax(standing / evidence.degrees_of_freedom)]),
            evidence=evidence,
            explained=explained,
            determined=max(
                (b.comparison.determined for b in blocks if b.exposure == 1), default=np.nan
            ),
            untested=untested,
            environment_pvalue=(
                environment_pvalue(evidence, self.tolerance) if self.of_known else np.nan
            ),
            awaits_second_look=bool(columns) and not twice,
            first_pvalue=(
                set_pvalue(evidence.undiscounted(), self.tolerance) if is_discounted else np.nan
            ),
            kept=float(_strongest(blocks).kept.min()) if is_discounted else 1.0,
        )

    def explain(self, columns: Columns) -> list[Finding]:
        best: dict[Any, Finding] = {}
        for _, found in self.ranked_scores(columns, twice=True):
            if self._is_slope_of_a_constant(found):
                found = replace(found, aspect="location", column=None)
            key = found.aspect, found.column, found.environment_column, found.target
            best.setdefault(key, found)
        return list(best.values())

    def _is_slope_of_a_constant(self, found: Finding) -> bool:
        """Where a column does not vary, the score of its slope is a multiple of the location's."""
        compared = next(c for c in self.compared if c.label == found.environment_column)
        if found.aspect != "slope" or found.environment not in (compared.levels or ()):
            return False
        rows = compared.values == (compared.levels or ()).index(found.environment)
        return is_constant(self.candidates[self.labels.index(found.column)].values[rows])

    def ranked_scores(self, columns: Columns, twice: bool = False) -> list[tuple[Array, Finding]]:
        """Return each score's values and how it differs, the strongest evidence first."""
        try:
            blocks = self._compare(columns, twice).blocks
        except UntestableError:
            return []
        found = [pair for block in blocks for pair in block.findings()]
        return sorted(found, key=lambda pair: pair[1].pvalue)

    def _compare(self, columns: Columns, twice: bool) -> "_Compared":
        sources, given = self._sources(columns), columns
        columns = tuple(self.splines.design.varying(columns))
        path, explained, untested = self.splines.path(columns), [], ""
        # A second look sorts the rows, so that rounding would shuffle its folds.
        features = path.design if twice else rough_if_it_pays(path.design)
        blocks: list[_Block] = []
        slopes = [slope for column in columns for slope in self.slopes[column]]
        for target, scorer in zip(self.targets, self.scorers, strict=True):
            if (scores := scorer(columns, path, features, slopes)) is None:
                continue
            explained.append(scores.explained)
            for source in sources:
                own, reason = self._blocks(target, source, scores)
                blocks, untested = blocks + own, reason or untested
        if twice and columns:
            kept = self._last_kept.get(given) or [self._kept(block, columns) for block in blocks]
            self._last_kept = {given: kept}
            blocks = [replace(block, kept=k) for block, k in zip(blocks, kept, strict=True)]
        return _Compared(blocks, max(explained, default=1.0), untested)

    def _kept(self, block: "_Block", columns: Columns) -> Array:
        if set_pvalue(block.evidence(), 0.0) * block.level_share > _LARGEST_REJECTION:
            return block.kept
        members = [self.candidates[k] for k in columns]
        return kept_shares(
            block.scores, block.comparison, members, block.environment, self.clusters
        )

    def _blocks(
        self, target: Label, source: "_Source", scores: Scores
    ) -> tuple[list["_Block"], str]:
        """Compare one target across one column. Also say why a block is missing, if one is."""
        blocks, untested = [], ""
        for comparer, share, emphasis in source.plans:
            part = scores.reweighted({**emphasis, **self.left_out})
            if not part.families:
                continue
            try:
                comparison = comparer(part)
            except UntestableError as error:
                if not self.of_known:
                    raise
                # Residuals that wander may still follow a lag, which rejects the set.
                untested = str(error)
                continue
            share *= source.share / len(self.targets)
            whole = np.ones(len(part.families))
            blocks.append(
                _Block(target, comparer.column, source.exposure, part, comparison, whole, share)
            )
        return blocks, untested

    def _sources(self, columns: Columns) -> list["_Source"]:
        """Return the environment columns, and the known columns that a set lacks."""
        held = {self.labels[column] for column in columns}
        lacking = [label for label in self.of_known if label not in held]
        shares = level_shares(bool(self.of_environments), len(lacking))
        each = shares.environments / max(len(self.of_environments), 1)
        return [
            *(_Source(plans, each, exposure=1.0) for plans in self.of_environments),
            *(_Source(self.of_known[k], shares.each_known, self.exposures[k]) for k in lacking),
        ]


class _Source(NamedTuple):
    """A column to compare across: its comparers, the main one first, and its share of the level."""

    plans: list[Planned]
    share: float
    exposure: float


class _Compared(NamedTuple):
    blocks: list["_Block"]
    explained: float  # the largest share of a target that the set explains
    untested: str  # why a block is missing, if one is


def _joined(blocks: list["_Block"]) -> Evidence:
    return Evidence.joined([block.evidence() for block in blocks]) if blocks else Evidence.none()


def _strongest(blocks: list["_Block"]) -> "_Block":
    """Return the block that carries a rejection. The discounts of weak ones are mostly chance."""
    return max(
        blocks, key=lambda b: np.max(b.comparison.statistics - b.comparison.degrees_of_freedom)
    )


@dataclass(frozen=True)
class _Block:
    """The families of one target against one environment column."""

    target: Label
    environment: Column
    exposure: float
    scores: Scores
    comparison: Comparison
    kept: Array
    level_share: float

    def evidence(self) -> Evidence:
        comparison = self.comparison
        return Evidence(
            statistic=comparison.statistics,
            degrees_of_freedom=comparison.degrees_of_freedom,
            correlation=comparison.correlations,
            isotropy=comparison.isotropy,
            kept=self.kept,
            weight=self.scores.weights,
            block_sizes=np.array([len(self.scores.weights)]),
            level_shares=np.array([self.level_share]),
            exposures=np.array([self.exposure]),
        )

    def findings(self) -> Iterator[tuple[Array, Finding]]:
        evidence, families, levels = self.evidence(), self.scores.families, self.environment.levels
        pvalues, standouts = family_pvalues(evidence, 0.0), self.comparison.standouts()
        # The largest first, which orders the p-values that are too small to differ.
        for k in np.argsort(-evidence.kept * evidence.statistic):
            family = families[k]
            finding = Finding(
                aspect=family.aspect,
                pvalue=float(np.clip(pvalues[k] * families.count(family), 0, 1)),
                environment=None if levels is None else levels[standouts[k]],
                column=family.column,
                environment_column=self.environment.label,
                target=self.target,
            )
            yield self.scores.values[k], finding


def part_preparer(settings: Settings, sample: Sample) -> PartPreparer:
    """Return what prepares the test on a set's complete rows, from the design of all rows."""
    no_response = np.zeros((1, sample.n_rows))
    regressor = _splines_for(settings, sample.n_rows)
    whole = SharedSplines(
        regressor, sample.candidates, no_response, in_test=True, skip_missing=True
    )
    return partial(_prepare_part, settings, whole.design)


def _prepare_part(
    settings: Settings, whole: SharedDesign, part: Sample, columns: Columns, rows: Array
) -> PreparedTest:
    is_shared = _LEAST_SHARED <= rows.mean() < 1
    design = partial(whole.on_rows, columns, rows) if is_shared else None
    return PreparedCovarianceTest(settings, part, design)


def knots_in_test(n_rows: int) -> int:
    """Return fewer knots than a model has, since a second look makes up for finer shapes.

    At this rate the bias from a kink on both sides still shrinks faster than the power grows.
    """
    return min(default_n_knots(n_rows), int(4 * n_rows ** (1 / 5)))


def _splines_for(settings: Settings, n_rows: int) -> SplineRegressor:
    """Return the splines that model the environment, and a numeric target by default."""
    model = settings.model
    splines = clone(model) if is_spline(model) else SplineRegressor()
    n_knots = model.n_knots if is_spline(model) or is_additive_model(model) else None
    splines.n_knots = knots_in_test(n_rows) if n_knots is None else n_knots
    if not {"scale", "shape"} <= settings.aspects and splines.robust == "auto":
        # Clipping moves the fit away from the mean, by an amount that depends on the noise.
        splines.robust = False
    return splines


def _refitted(settings: Settings, sample: Sample) -> HeldOut | None:
    """Return the source of residuals from the user's own model, if there is one."""
    model = settings.model
    if is_spline(model) or is_additive_model(model):
        return None
    if sample.durations is not None:
        raise ValueError("A survival target needs the default model. Leave regressor at None.")
    if not sample.has_numeric_targets and not hasattr(model, "predict_proba"):
        raise ValueError("More than two classes need a classifier with predict_proba, or None.")
    return RefittedResiduals(model, sample, settings.seed)
