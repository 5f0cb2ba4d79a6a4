"""Effects of interventions, with confidence bands."""

from skicp.effects._result import Effect

__all__ = ["Effect"]
