"""What the benchmarks share: options, timing, repetition and tables."""

import argparse
import os
import re
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from skicp import __version__
from skicp.exceptions import (
    AssumptionWarning,
    ExtrapolationWarning,
    LongWaitWarning,
    LowPowerWarning,
    ModelRejectedWarning,
    UndecidedEffectWarning,
)

HERE = Path(__file__).resolve().parent
OUTPUT = HERE / "output"
STAMP = f"# skicp {__version__}"
ALPHA = 0.05
# Methods are tuned on seeds below this one, and reported on seeds from it.
FIRST_SEED = 100_000


def main(description, parts):
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="few draws, to check that it runs")
    parser.add_argument("--jobs", type=int, default=-1, help="processes for independent draws")
    parser.add_argument("--output", type=Path, default=OUTPUT, help="where tables and plots go")
    parser.add_argument("--tuning", type=float, help="this share of the draws, on other seeds")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown}; choose from {list(parts)}")
    options.output.mkdir(parents=True, exist_ok=True)
    _ignore_verdicts()
    for name in options.parts or parts:
        with threadpool_limits(1):
            parts[name](options)


def _ignore_verdicts():
    """The tables count these."""
    verdicts = ModelRejectedWarning, AssumptionWarning, LowPowerWarning, ExtrapolationWarning
    for category in (*verdicts, LongWaitWarning, UndecidedEffectWarning):
        warnings.simplefilter("ignore", category)


def seeds(options, count, first=FIRST_SEED):
    if options.tuning:
        return range(round(options.tuning * count))
    return range(first, first + (1 if options.quick else count))


def reference(name):
    folder = os.environ.get("SKICP_REFERENCE_DATA")
    if not folder:
        sys.exit(f"This part needs {name}. Run build_data.py, and set SKICP_REFERENCE_DATA.")
    return Path(folder) / name


def fertility_table(path):
    """Return a nine-predictor country-year table, and the names of its predictors."""
    table = pd.read_csv(path)
    return table, [c for c in table if c not in ("country", "iso3", "continent", "year", "tfr")]


def judge(found, parents):
    """The paper's two metrics for one draw, and the share of parents found."""
    found, parents = set(found), set(parents)
    jaccard = len(found & parents) / len(found | parents) if found | parents else 1.0
    recall = len(found & parents) / max(len(parents), 1)
    return {"jaccard": jaccard, "recall": recall, "error": not found <= parents}


def repeat(function, arguments, jobs):
    """Call `function` on each tuple of arguments, in parallel."""
    return Parallel(jobs)(delayed(_quietly)(function, args) for args in arguments)


def mean_cells(function, work, jobs):
    """Average each key of the draws' dicts, as the cells of a table."""
    means = pd.DataFrame(repeat(function, work, jobs)).mean()
    return means.map("{:.3f}".format).where(means.notna(), "")


def _quietly(function, args):
    with warnings.catch_warnings():
        _ignore_verdicts()
        return function(*args)


def seconds(function, repeats=1):
    """The best wall time of some calls."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        best = min(best, time.perf_counter() - start)
    return best


def in_fresh_process(module, call):
    """Return the number that a call gives, and its process's peak memory in MB."""
    code = f"import _common, {module}; _common.print_with_peak(lambda: {module}.{call})"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=HERE, text=True)
    return tuple(map(float, output.split()[-2:]))


def print_with_peak(function):
    with threadpool_limits(1):
        value = _quietly(function, ())
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this is not inherited from the parent.
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(value, peak / 1e6)


def with_error(values):
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.3f} ± {values.std() / np.sqrt(len(values)):.3f}"


def report(options, name, rows):
    """Print a table, and save it as CSV under a stamp of what measured it."""
    table = pd.DataFrame(rows)
    stamp = STAMP + (", a part of the draws" if options.quick or options.tuning else "")
    text = table.to_csv(index=False, lineterminator="\n")
    (options.output / f"{name}.csv").write_text(f"{stamp}\n{text}", encoding="utf-8")
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
