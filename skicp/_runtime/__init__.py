"""How work runs, whatever it is: workers, the cluster, the cache, progress and the clock."""

from skicp._runtime.cache import VerdictCache
from skicp._runtime.clock import Workload, preparing_for
from skicp._runtime.progress import Progress, counted, showing_progress
from skicp._runtime.workers import SetRunner

__all__ = [
    "Progress",
    "SetRunner",
    "VerdictCache",
    "Workload",
    "counted",
    "preparing_for",
    "showing_progress",
]
