"""Bundled real data, and simulators with known causes."""

from skicp.datasets._examples import make_paper_example
from skicp.datasets._farms import make_farms
from skicp.datasets._gapminder import load_fertility_example, load_gapminder
from skicp.datasets._scenarios import INVARIANT_SCENARIOS, SHIFTED_SCENARIOS, make_scenario
from skicp.datasets._study import make_paper_study
from skicp.datasets._systems import make_causal_system, make_perturbation_screen
from skicp.datasets._targets import TARGET_SCENARIOS, make_target_scenario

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
