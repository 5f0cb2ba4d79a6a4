"""Test the sets of a search space."""

from collections.abc import Callable
from functools import partial

from skicp._data import Columns, Label
from skicp._search.cache import PvalueCache
from skicp._search.result import SearchResult
from skicp._search.space import SearchSpace
from skicp._search.workers import SetRunner, SetTask


def search(
    pvalue_of: Callable[[Columns], float],
    space: SearchSpace,
    labels: tuple[Label, ...],
    *,
    alpha: float,
    prune: bool,
    n_jobs: int | None,
    cache: PvalueCache | None,
    report: Callable[[int], None],
) -> SearchResult:
    """Test the sets of `space`, and pass the number of each batch to `report`."""
    stored = cache.load() if cache else {}
    pvalues: dict[Columns, float] = {}
    task = SetTask(partial(_checked_pvalue, pvalue_of), labels)
    with SetRunner(task, space.n_sets - len(stored), n_jobs) as runner:
        wave = [space.fixed] if prune else list(space)
        while wave:
            pvalues.update({columns: stored[columns] for columns in wave if columns in stored})
            for batch in runner.run([columns for columns in wave if columns not in stored]):
                pvalues.update(batch)
                if cache:
                    cache.save(batch)
                report(len(batch))
            if not prune or len(wave[0]) - len(space.fixed) >= space.most_free:
                break
            wave = space.unpruned_supersets([s for s in wave if pvalues[s] <= alpha])
    ordered = sorted(pvalues, key=lambda columns: (len(columns), columns))
    return SearchResult(space, labels, {columns: pvalues[columns] for columns in ordered}, alpha)


def _checked_pvalue(pvalue_of: Callable[[Columns], float], columns: Columns) -> float:
    pvalue = float(pvalue_of(columns))
    if not 0 <= pvalue <= 1:
        raise ValueError(f"The test gave the p-value {pvalue}; it must give one in [0, 1].")
    return pvalue
