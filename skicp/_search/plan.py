"""The settings of a search, and the sets and rows that they lead to."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from skicp._base.warning import warn
from skicp._data.labels import as_labels
from skicp._data.sample import Columns, Sample, UntestableError
from skicp._data.schema import Schema, candidate_positions
from skicp._search.screening import screen, split_rows
from skicp._search.space import SearchSpace, refuse_if_too_many
from skicp.exceptions import AssumptionWarning
from skicp.independence import LinearTest
from skicp.independence._registry import inherit, offers, tolerance_of, with_tolerance

# Up to this many known non-descendants, pruning still tries every subset of them. That costs 64
# times the sets at most, and finds more.
_MOST_KNOWN_IN_FULL = 6


@dataclass(frozen=True)
class Plan:
    """An estimator's parameters of the same names, with `test` and `model` resolved.

    `averages` says that no model was given, so that predictions come from the default average.
    """

    test: Any
    model: Any
    averages: bool
    seed: int
    alpha: float
    max_invalid_environments: int
    max_set_size: int | None
    always_include: Any
    non_descendants: Any
    screening: Any
    screening_fraction: float | None
    prune: bool
    max_sets: int | None
    linear_first: bool
    n_jobs: int | None
    random_state: Any
    memory: Any
    shift_factor: float
    # With `prune`, end the search with the first round in which a set passes.
    stops_at_first: bool = False
    # With `prune`, reject hopeless sets on subsamples, where that pays.
    rejects_early: bool = True

    @property
    def tests(self) -> list[Any]:
        """The tests to run in turn, until one accepts a set."""
        seeded = inherit(self.test, random_state=self.seed)
        if not self.linear_first:
            return [seeded]
        if offers(seeded).effects == "instruments":
            raise ValueError(
                "linear_first would accept sets by least squares, which a hidden confounder "
                "misleads. InstrumentalTest is linear already, so set linear_first=False."
            )
        return [with_tolerance(LinearTest(), tolerance_of(seeded)), seeded]

    @property
    def _may_hold_known(self) -> bool:
        """Sets that hold every known column would not keep to `max_set_size`."""
        return self.prune and self.non_descendants is not None and self.max_set_size is None

    def refuse_if_hopeless(self, n_candidates: int) -> None:
        """Needs no data, so that a search that is too large costs nothing."""
        n_fixed = len(set(as_labels(self.always_include)))
        if isinstance(self.screening, Integral | None) and not self._may_hold_known:
            n_free = n_candidates - n_fixed
            self._most_free(min(n_free, int(self.screening or n_free)), n_fixed)

    def narrow(self, sample: Sample, schema: Schema) -> tuple[SearchSpace, Sample]:
        """Return the sets to test and the rows to test them on."""
        fixed = candidate_positions(self.always_include, schema, "always_include")
        named = self._named_non_descendants(sample, schema)
        filled = [k for k, column in enumerate(sample.candidates) if not column.is_empty]
        if empty := [sample.labels[k] for k in fixed if k not in filled]:
            raise ValueError(f"Column {empty[0]!r} in always_include is empty. Remove it.")
        free = tuple(k for k in filled if k not in fixed)
        screened, tested = self.split(sample)
        if self.screening == 0:
            free = ()
        elif self.screening is not None and free:
            free = screen(self.screening, screened, free, fixed, self.seed)
        known = tuple(k for k in sample.varying(named) if k in free)
        if not known and not sample.environments:
            raise UntestableError(
                "There is no environment, and non_descendants names no searched column that "
                "varies, so nothing can be compared. Pass an environment, or name more columns."
            )
        holds_known = self._may_hold_known and len(known) > _MOST_KNOWN_IN_FULL
        most_free = self._most_free(
            len(free) - len(known) if holds_known else len(free), len(fixed)
        )
        dropped = tuple(k for k in sample.varying(named) if k not in free + fixed)
        space = SearchSpace(free, fixed, most_free, known, holds_known, dropped)
        return space, as_searched(tested, space)

    def _named_non_descendants(self, sample: Sample, schema: Schema) -> Columns:
        if not callable(self.non_descendants):
            return candidate_positions(self.non_descendants, schema, "non_descendants")
        picked = tuple(k for k, label in enumerate(sample.labels) if self.non_descendants(label))
        if not picked and sample.environments:
            warn(
                f"The function in non_descendants picks none of {list(sample.labels[:20])}, so no "
                "knowledge is used. It is given labels: an array has only positions, and a "
                "transformer may have renamed the columns. Pass a frame, or a list of labels.",
                AssumptionWarning,
            )
        return picked

    def split(self, sample: Sample) -> tuple[Sample, Sample]:
        """Return the rows to screen on and the rows to test on."""
        if self.screening_fraction is None:
            return sample, sample
        if self.screening is None:
            raise ValueError("screening_fraction needs screening. Set both or neither.")
        return split_rows(sample, self.screening_fraction, self.seed)

    def _most_free(self, n_free: int, n_fixed: int) -> int:
        most = n_free = max(n_free, 0)
        if self.max_set_size is not None:
            most = min(n_free, self.max_set_size - n_fixed)
        if most < 0:
            raise ValueError(
                f"max_set_size={self.max_set_size} is below the {n_fixed} label(s) in "
                "always_include, which count towards it. Raise it."
            )
        refuse_if_too_many(n_free, most, self.max_sets)
        return most


def as_searched(sample: Sample, space: SearchSpace) -> Sample:
    """Tell a sample which candidates are known non-descendants, and which are in every set."""
    controls = tuple(sample.labels[k] for k in space.fixed)
    return replace(sample.knowing(space.known), controls=controls)
