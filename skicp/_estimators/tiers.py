"""What an order of tiers says about each target's candidates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skicp._data import Label, as_labels, is_collection, positions_of


@dataclass(frozen=True)
class Tiers:
    """`tier_of` maps a listed variable's label to its tier, the earliest first."""

    tier_of: dict[Label, int]

    @classmethod
    def read(cls, tiers: Any, labels: tuple[Label, ...]) -> "Tiers":
        tier_of: dict[Label, int] = {}
        if tiers is not None and not isinstance(tiers, list | tuple):
            raise ValueError(
                "tiers must be a list of lists of labels, the earliest first, as in [['a', 'b'], "
                f"['c']]; got {type(tiers).__name__}."
            )
        _refuse_ranks(tiers or (), labels)
        for tier, members in enumerate(tiers or ()):
            for position in positions_of(as_labels(members), labels, "tiers"):
                if tier_of.setdefault(labels[position], tier) != tier:
                    raise ValueError(f"{labels[position]!r} is in two tiers. Keep it in one.")
        return cls(tier_of)

    def earlier_than(self, target: Label) -> list[Label]:
        """Return the variables that cannot be effects of a target."""
        return [label for label, tier in self.tier_of.items() if tier < self.tier_of.get(target, 0)]

    def later_than(self, target: Label) -> set[Label]:
        """Return the variables that cannot be causes of a target."""
        if target not in self.tier_of:
            return set()
        return {label for label, tier in self.tier_of.items() if tier > self.tier_of[target]}


def _refuse_ranks(tiers: Any, labels: tuple[Label, ...]) -> None:
    """One number for each column could be its tier, or a column in order. Both must agree."""
    if len(tiers) < len(labels) or any(is_collection(t) or isinstance(t, str) for t in tiers):
        return
    if list(tiers) != [labels[k] for k in np.argsort(tiers[: len(labels)], kind="stable")]:
        raise ValueError(
            "tiers must be a list of lists of labels, the earliest first, as in [[1, 2], [0]]. "
            f"{list(tiers[:20])} could also give each column's tier. For that, pass "
            "[[x for x, rank in zip(labels, ranks) if rank == k] for k in sorted(set(ranks))]."
        )
