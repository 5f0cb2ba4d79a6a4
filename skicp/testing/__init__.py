"""Tools for testing code that builds on skicp, and tests of your own."""

from skicp.testing._checks import binomial_bound, check_independence_test
from skicp.testing._models import CausalData, CausalModel, causal_data, causal_models

__all__ = [
    "CausalData",
    "CausalModel",
    "binomial_bound",
    "causal_data",
    "causal_models",
    "check_independence_test",
]
