"""Bundled real data, and simulators with known causes."""

from skicp.datasets._gapminder import load_fertility_example, load_gapminder
from skicp.datasets._paper import make_paper_example, make_paper_study
from skicp.datasets._scenarios import (
    INVARIANT_SCENARIOS,
    SHIFTED_SCENARIOS,
    TARGET_SCENARIOS,
    make_scenario,
    make_target_scenario,
)
from skicp.datasets._systems import make_causal_system, make_farms, make_perturbation_screen

__all__ = [
    "INVARIANT_SCENARIOS",
    "SHIFTED_SCENARIOS",
    "TARGET_SCENARIOS",
    "load_fertility_example",
    "load_gapminder",
    "make_causal_system",
    "make_farms",
    "make_paper_example",
    "make_paper_study",
    "make_perturbation_screen",
    "make_scenario",
    "make_target_scenario",
]
