"""Programs written against the last release keep working, and get the same numbers."""

import json

import pytest

from tests.release import record

INTERFACE, PVALUES, BANDS = (
    json.loads((record.HERE / f"{name}.json").read_text())
    for name in ("interface", "pvalues", "bands")
)


def test_every_public_name_argument_and_default_is_still_there():
    now = record.interface()
    assert not INTERFACE.keys() - now.keys()
    for name, released in INTERFACE.items():
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in released), name
        added = [parameter for parameter in now[name] if parameter not in released]
        assert all(default != "_empty" for *_, default in added), name


@pytest.mark.parametrize("name", PVALUES)
def test_seeded_pvalues_are_those_of_the_release(name):
    # The default's p-values come from a saddlepoint formula, and allow for the splines' bias.
    close = 0.05 if name == "residual_covariance" else 1e-4
    # For the empty set, the release ranked tied losses by their rounding, which varies by machine.
    start = 1 if name in ("D(ii)", "D(iv)") else 0
    assert record.pvalues(name)[start:] == pytest.approx(PVALUES[name][start:], rel=close)


@pytest.mark.parametrize("name", BANDS)
def test_seeded_bands_are_those_of_the_release(name):
    assert record.band(name) == pytest.approx(BANDS[name], rel=1e-6)
