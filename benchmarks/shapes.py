"""Level and power where the target and the environment follow one hard shape."""

from functools import partial

import _shapes as shapes
import numpy as np
from _common import main, repeat, report, seeds
from _searches import rejects_the_parents

EFFECT = 0.5


def rejects(case, n_rows, seed):
    return rejects_the_parents(**case(n_rows, seed))


def rates(options, case, draws):
    cells = {}
    for n_rows, count in ({500: 2} if options.quick else draws).items():
        work = [(case, n_rows, seed) for seed in seeds(options, count)]
        cells[f"{n_rows:,} rows"] = f"{np.mean(repeat(rejects, work, options.jobs)):.3f}"
    return cells


def level_and_power(name, cases, draws, options):
    rows = []
    for label, case in cases.items():
        (found,) = rates(options, partial(case, effect=EFFECT), {2000: 50}).values()
        rows.append({"Shape": label, **rates(options, case, draws), "Real effect found": found})
    report(options, name, rows)


def sums(options):
    draws = {500: 400, 2000: 400, 20_000: 50}
    rows = [{"Case": name, **rates(options, case, draws)} for name, case in shapes.SUMS.items()]
    report(options, "sums_level", rows)


if __name__ == "__main__":
    sizes = {500: 200, 2000: 200, 20_000: 30}
    tables = {
        "tuned": partial(level_and_power, "shapes_tuned", shapes.SHARED, sizes),
        "unseen": partial(level_and_power, "shapes_unseen", shapes.UNSEEN, sizes),
        "forms": partial(level_and_power, "shapes_forms", shapes.FORMS, {2000: 200}),
    }
    main(__doc__, tables | {"sums": sums})
