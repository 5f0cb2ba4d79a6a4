"""Compare only some aspects of the target's distribution."""

from collections.abc import Iterable
from typing import Any

from skicp._data import Sample
from skicp.independence._covariance.many_environments import has_many_levels

ASPECTS = ("location", "slope", "scale", "shape")
_IN_WORDS = {"location": "mean", "slope": "slopes", "scale": "spread", "shape": "shape"}


def read_aspects(aspects: Any) -> frozenset[str]:
    """Return the aspects that the parameter names: None for all, one name, or several."""
    if aspects is None:
        return frozenset(ASPECTS)
    names = [aspects] if isinstance(aspects, str) else list(aspects)
    if not names or any(name not in ASPECTS for name in names):
        raise ValueError(f"aspects must be None, or one or more of {ASPECTS}; got {aspects!r}.")
    return frozenset(names)


def check_aspects(aspects: frozenset[str], sample: Sample) -> None:
    """Refuse a choice that this target or these environments do not allow."""
    if "location" in aspects:
        return
    for which, target in enumerate(sample.targets):
        if sample.target_kind(which) == "number":
            continue
        if "slope" not in aspects or (target.ordered and aspects != {"slope"}):
            raise ValueError(
                "Classes, grades and survival times have no scale or shape apart from their "
                "location. Add 'location' to aspects, or compare 'slope' alone."
            )
    if any(has_many_levels(sample, column) for column in sample.environments):
        raise ValueError(
            "Without 'location' in aspects each environment gets its own mean, and these "
            "environments are too many or too small for that. Merge some, or add 'location'."
        )


def weaker_null(aspects: frozenset[str]) -> str:
    """Return what a summary says of a test that leaves some aspects out."""
    message = (
        f"Only the target's {_in_words(aspects)} had to be invariant, and its "
        f"{_in_words(set(ASPECTS) - aspects)} may differ between environments."
    )
    if "location" not in aspects:
        return f"{message} Bands pool the environments, so they hold for none in particular."
    if not {"scale", "shape"} <= aspects:
        return (
            f"{message} Bands for means hold if the mean is invariant; prediction intervals do not."
        )
    return message


def _in_words(aspects: Iterable[str]) -> str:
    *others, last = (_IN_WORDS[name] for name in ASPECTS if name in aspects)
    return f"{', '.join(others)} and {last}" if others else last
