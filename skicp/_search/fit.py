"""One call from a sample to a fit: screen, prepare, search, conclude."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skicp._base import one_blas_thread
from skicp._data import Sample, Schema
from skicp._search.cache import PvalueCache
from skicp._search.plan import Plan
from skicp._search.progress import Progress
from skicp._search.result import SearchResult
from skicp._search.run import search
from skicp._search.space import SearchSpace
from skicp.independence import Finding, PreparedTest, preparable


@dataclass(frozen=True, eq=False)
class Fit:
    """All that one search found. `tested` is the part of `sample` that the test saw."""

    sample: Sample
    tested: Sample
    schema: Schema
    plan: Plan
    test: Any
    result: SearchResult
    findings: Sequence[Finding]
    notes: Sequence[str]
    # What later steps derive from the fit when it is first needed, such as fitted models.
    derived: dict[str, Any] = field(default_factory=dict, repr=False)


def fit_of(estimator: Any) -> Fit:
    check_is_fitted(estimator)
    return estimator.result_


def find_invariant_sets(sample: Sample, schema: Schema, plan: Plan, progress: Progress) -> Fit:
    space, tested = plan.narrow(sample, schema)
    tests = plan.tests
    progress.begin(len(tests) * space.n_sets)
    for test in tests:
        result, prepared = _search(test, tested, space, plan, plan.alpha / len(tests), progress)
        if result.accepted:
            break
    findings = [] if result.accepted else prepared.explain(result.closest)
    return Fit(sample, tested, schema, plan, test, result, findings, prepared.notes)


def _search(
    test: Any, sample: Sample, space: SearchSpace, plan: Plan, alpha: float, progress: Progress
) -> tuple[SearchResult, PreparedTest]:
    kept = space.columns
    searched = replace(sample, candidates=tuple(sample.select(kept)))
    with one_blas_thread():
        prepared = preparable(test).prepare(searched)
    prepared.warn_if_unable_to_reject(alpha)
    cache = None
    if plan.memory is not None:
        # Without a seed any draw will do, so a fresh one does not empty the cache.
        seed = None if plan.random_state is None else getattr(test, "random_state", None)
        cache = PvalueCache.open(plan.memory, searched, (type(test), kept, plan.test, seed))
    prepared = prepared.at_positions(kept)
    result = search(
        prepared.pvalue,
        space,
        sample.labels,
        alpha=alpha,
        prune=plan.prune,
        n_jobs=plan.n_jobs,
        cache=cache,
        report=progress.advance,
    )
    return result, prepared
