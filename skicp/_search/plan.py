"""The settings of a search."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from skicp._base.warning import warn
from skicp._data.labels import as_labels, is_collection
from skicp._data.sample import Columns, Label, Sample
from skicp._data.schema import Schema, candidate_positions
from skicp._search.space import SearchSpace, count_sets, show_count
from skicp.exceptions import AssumptionWarning
from skicp.independence import LinearTest
from skicp.independence._registry import inherit, offers, tolerance_of, with_tolerance

# Up to this many known non-descendants, pruning still tries every subset of them. That costs 64
# times the sets at most, and finds more.
_MOST_KNOWN_IN_FULL = 6
# Past so many columns, even a pruned search may take minutes.
_MOST_TO_PRUNE = 13
# With fewer rows or sets, preparing on subsamples too costs more than it saves.
_FEWEST_ROWS, _FEWEST_SETS = 20_000, 8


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
    estimates_tolerance: bool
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
    for_detector: bool = False

    @property
    def distrusts_identifiers(self) -> bool:
        """Whether a set that passes by identifying an environment counts as untested.

        Instruments learn from nothing but the differences between environments.
        """
        return not self.for_detector and offers(self.test).effects != "instruments"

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

    @property
    def screens_automatically(self) -> bool:
        return isinstance(self.screening, str)

    def refuse_if_hopeless(self, n_candidates: int) -> None:
        """Needs no data, so that a search that is too large costs nothing."""
        is_sure = not (self._may_hold_known or callable(self.non_descendants))
        if isinstance(self.screening, Integral | None) and is_sure:
            fixed = set(as_labels(self.always_include))
            n_kept = n_candidates if self.screening is None else int(self.screening)
            n_free = min(n_candidates - len(fixed), n_kept)
            n_known = min(len(set(as_labels(self.non_descendants)) - fixed), n_free)
            self._most_free(n_free, len(fixed), n_known)

    def may_reject_early(self, n_rows: int, n_sets: int) -> bool:
        return self.prune and n_rows >= _FEWEST_ROWS and n_sets >= _FEWEST_SETS

    def shortcut(self, n_free: int, n_known: int, n_rows: int = 0) -> str:
        """Return the one setting that best shortens a search of so many columns."""
        is_held = self.max_set_size is None and n_known > _MOST_KNOWN_IN_FULL
        # Pruning holds many known columns in every set, and rejects most sets on few of many rows.
        pruning_pays = is_held or n_rows >= _FEWEST_ROWS or self.screens_automatically
        if not self.prune and pruning_pays and n_free - is_held * n_known <= _MOST_TO_PRUNE:
            return "set prune=True, which keeps the guarantee"
        if self.screens_automatically:
            return f"set screening={max(n_free - 3, 1)}, which keeps fewer columns"
        return 'set screening="auto", which keeps the columns that add to the fit'

    def space(self, free: Columns, fixed: Columns, named: Columns) -> SearchSpace:
        known, dropped = (
            tuple(k for k in named if k in free),
            tuple(k for k in named if k not in free),
        )
        holds_known = self._may_hold_known and len(known) > _MOST_KNOWN_IN_FULL
        n_held = len(known) * holds_known
        most_free = self._most_free(len(free) - n_held, len(fixed), len(known) - n_held)
        return SearchSpace(free, fixed, most_free, known, holds_known, dropped)

    def named_non_descendants(self, sample: Sample, schema: Schema) -> Columns:
        if not callable(self.non_descendants):
            return candidate_positions(self.non_descendants, schema, "non_descendants")
        picked = tuple(k for k, label in enumerate(sample.labels) if self._is_known(label))
        if not picked and sample.environments:
            warn(
                f"The function in non_descendants picks none of {list(sample.labels[:20])}, so no "
                "knowledge is used. It is given labels: an array has only positions, and a "
                "transformer may have renamed the columns. Pass a frame, or a list of labels.",
                AssumptionWarning,
            )
        return picked

    def _is_known(self, label: Label) -> bool:
        usage = (
            "The function in non_descendants gets one label at a time, and must return True or "
            "False, as lambda label: label.startswith('before_') does. For one that takes the "
            "table, as make_column_selector does, pass its result: non_descendants=function(X)."
        )
        try:
            answer = self.non_descendants(label)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{usage} For {label!r} it failed: {error}") from error
        if is_collection(answer) or isinstance(answer, str | slice):
            raise ValueError(f"{usage} For {label!r} it returned {answer!r}.")
        return bool(answer)

    def _most_free(self, n_free: int, n_fixed: int, n_known: int = 0) -> int:
        most = n_free = max(n_free, 0)
        if self.max_set_size is not None:
            most = min(n_free, self.max_set_size - n_fixed)
        if most < 0:
            raise ValueError(
                f"max_set_size={self.max_set_size} is below the {n_fixed} label(s) in "
                "always_include, which count towards it. Raise it."
            )
        if self.max_sets is not None and (count := count_sets(n_free, most)) > self.max_sets:
            raise ValueError(
                f"{n_free:,} candidates make {show_count(count)} sets, more than "
                f"max_sets={self.max_sets:,}. To search them, {self.shortcut(n_free, n_known)}."
            )
        return most
