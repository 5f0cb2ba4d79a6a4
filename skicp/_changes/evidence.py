"""Whether a set that passes has explained a variable's move, or has only failed to show a change.

A set that holds other changed variables can nearly determine the environment. It then passes
whatever the variable did. So the change that could remain, given the set, is bounded from above.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._changes.result import ChangeFit
from skicp._changes.tracing import Explanation, accepted_as_explanations, leads_back_to
from skicp._data.sample import Label, UntestableError
from skicp._search.fit import Fit
from skicp.independence import ResidualCovarianceTest
from skicp.independence._evidence import largest_violation, violation
from skicp.independence._registry import offers

# A move counts as explained if no more than this share of it could remain.
LARGEST_REMAINDER = 0.5


def shown_to_be_explained(
    found: ChangeFit, with_data: Callable[[Label], Fit]
) -> dict[Label, Explanation]:
    """Return the explanations that the data bear out: the tracing's own, or else another."""

    def holds(target: Label, explanation: Explanation) -> bool:
        if explanation.is_overturned or all(map(found.has_not_moved, explanation.labels)):
            return False
        return remainder(with_data(target), explanation.labels) <= LARGEST_REMAINDER

    traced = found.tracing.explanations
    with one_blas_thread(), collected_warnings():
        shown = {target: own for target, own in traced.items() if holds(target, own)}
        for target in (label for label in traced if label not in shown):
            # A nearer cause leaves less noise. It must be accounted for without the target.
            settled = {*found.changed, *(v for v in shown if target not in leads_back_to(v, shown))}
            for other in accepted_as_explanations(found.fits[target].result):
                if (
                    set(other.labels) <= settled
                    and other != traced[target]
                    and holds(target, other)
                ):
                    shown[target] = other
                    break
    return shown


def remainder(fit: Fit, given: tuple[Label, ...]) -> float:
    """Return an upper confidence bound on the share of a move that some columns leave.

    Whatever the fit's test, this takes the default one, which measures how large a change is.
    """
    columns = [fit.tested.labels.index(label) for label in given]
    sample = fit.tested.only(columns).take(fit.tested.usable_rows(columns))
    test = ResidualCovarianceTest(aspects=sorted(offers(fit.test).aspects))
    try:
        prepared = test._prepare(replace(sample, is_one_set=True), 0)
    except UntestableError:
        return np.inf
    alone, beside = (prepared.look(s, twice=False) for s in ((), tuple(range(len(columns)))))
    if alone.evidence is None or beside.evidence is None or beside.untested:
        return np.inf
    # A violation is a correlation of what the set leaves of the variable and of the environment.
    # These two factors turn it into a difference on the scale of the variable's own move.
    of_variable, of_environment = max(1 - beside.explained, 0), 1 - np.nan_to_num(beside.determined)
    left = largest_violation(beside.evidence) * np.sqrt(of_variable / max(of_environment, 1e-9))
    return float(left / max(violation(alone.evidence), 1e-9))
