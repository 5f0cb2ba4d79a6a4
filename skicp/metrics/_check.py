"""The placebo check: a test's level and power on the user's own rows, and its scorer."""

import textwrap
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skicp._base.estimators import draw_seed
from skicp._base.threads import one_blas_thread
from skicp._base.warning import collected_warnings
from skicp._compat import Constraints, Interval, check_arguments, check_parameters
from skicp._data.sample import Columns, Sample, UntestableError
from skicp._estimators.base import BaseICP
from skicp._estimators.regressor import NonlinearICP
from skicp._runtime.clock import Workload
from skicp._runtime.progress import counted, querying
from skicp._runtime.workers import SetRunner
from skicp._search.evaluator import Evaluator, checked_look
from skicp._search.fit import as_searched, fit_of
from skicp._search.plan import Plan
from skicp._search.screening import Screening
from skicp.independence._prepared import testable_part
from skicp.independence._registry import preparable
from skicp.metrics._placebos import Placebo, placebos_for

# A test's level on one table scatters around alpha even if it is valid, so the intervals are wide.
_CONFIDENCE = 0.99
# Enough to tell a placebo that a test fails on from one that it passes.
_N_PILOT_DRAWS = 5
_ARGUMENTS: Constraints = {
    # With fewer draws, only a test that nearly always errs would be caught.
    "n_draws": [Interval(Integral, 10, None, closed="left")],
    "random_state": ["random_state"],
    "n_jobs": [Integral, None],
}


@dataclass(frozen=True, repr=False)
class PlaceboCheck:
    """How a test did on placebos. Print it for the verdict in words.

    Attributes
    ----------
    level : float
        The share of placebos that were rejected. None of them acts on the target.
    level_interval : tuple of float
        Its 99% confidence interval, by Clopper and Pearson.
    power : float
        The share that were rejected when a small change was planted.
    power_interval : tuple of float
        Its 99% confidence interval.
    holds : bool
        False if all of `level_interval` lies above `alpha`. True is no proof of the level.
    alpha : float
        The level that the test promises.
    n_draws : int
        The number of placebos behind each share.
    test : str
        The name of the test.
    column : str
        The environment or known column whose placebos were hardest for the test.

    See Also
    --------
    placebo_check : Returns this.

    Notes
    -----
    :doc:`/method` says how a placebo is drawn.
    """

    level: float
    level_interval: tuple[float, float]
    power: float
    power_interval: tuple[float, float]
    holds: bool
    alpha: float
    n_draws: int
    test: str
    column: str

    def __repr__(self) -> str:
        def rate(share: float, interval: tuple[float, float]) -> str:
            count = f"{round(share * self.n_draws):,} of {self.n_draws:,}"
            return f"{count} ({share:.0%}; 99% interval {interval[0]:.0%} to {interval[1]:.0%})"

        verdict = "shows no sign of losing its level" if self.holds else "loses its level"
        lines = [
            f"{self.test} {verdict} on this table.",
            f"Of the placebos for {self.column}, which cannot act on the target, it rejected "
            f"{rate(self.level, self.level_interval)}, where alpha allows {self.alpha:.1%}.",
        ]
        power = f"Of small planted changes it found {rate(self.power, self.power_interval)}."
        if not self.holds:
            lines.append(
                "So it can reject the true causes, and name false ones. Use another test, or add "
                "as a column any shape that you know of, such as a product."
            )
        elif self.power_interval[0] <= self.alpha:
            lines.append(f"{power} That is no more than chance, so it may find no cause here.")
        else:
            lines.append(power)
        return "\n".join(textwrap.fill(line, 80) for line in lines)


def placebo_check(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    n_draws: int = 40,
    random_state: Any = None,
    n_jobs: int | None = None,
    environment: Any = None,
    groups: Any = None,
    time: Any = None,
) -> PlaceboCheck:
    """Measure a test's level and power on your own rows.

    A *placebo* is a made-up environment that depends on the candidates as the real one does, but
    cannot act on the target. So the set of all candidates is invariant, and a test should seldom
    reject it. Known non-descendants get placebos too. See :ref:`placebo-check`.

    Parameters
    ----------
    estimator : ICP estimator, pipeline that holds one, test or str
        Its test, model, `alpha`, `non_descendants` and screening are used. It is not changed, and
        need not be fitted. With ``verbose=1`` it shows a progress bar.
    X : array-like or data frame of shape (n_samples, n_features)
        The candidates.
    y : array-like of shape (n_samples,)
        The target, of the kind that the estimator takes.
    n_draws : int, default=40
        The number of placebos for the level, and again for the power. At least 10.
    random_state : int, RandomState or None, default=None
        Seeds the placebos. The default is the estimator's.
    n_jobs : int, optional
        Workers, through joblib. The default is the estimator's.
    environment, groups, time : array-like of shape (n_samples,), optional
        As in :meth:`~skicp.NonlinearICP.fit`, unless the estimator names their columns.

    Returns
    -------
    PlaceboCheck
        The level, the power, and whether the level holds.

    Examples
    --------
    >>> from skicp.datasets import make_scenario
    >>> data = make_scenario("interaction", random_state=0)
    >>> site = data.environment
    >>> placebo_check("linear", data.data, data.target, environment=site, random_state=0).holds
    False
    """
    check_arguments(_ARGUMENTS, locals(), "placebo_check")
    icp, steps_before = _find_estimator(estimator)
    is_a_test = icp is None
    if icp is None:
        icp = NonlinearICP(test=estimator)
    elif steps_before:
        X = clone(Pipeline(steps_before)).fit_transform(X, y)
    check_parameters(icp)
    passed = {"environment": environment, "groups": groups, "time": time}
    # Only one set is tested, so there is no limit on their number.
    plan = replace(icp._plan(), max_sets=None, n_jobs=icp.n_jobs if n_jobs is None else n_jobs)
    sample, schema = icp._read(X, y, passed, plan, "any" if is_a_test else icp._target)
    screening, tested = Screening.of(plan, sample, schema)
    space = screening.space()
    seed = draw_seed(icp.random_state if random_state is None else random_state)
    with querying(icp, "placebo check"):
        return _check(as_searched(tested, space).only(space.columns), plan, n_draws, seed)


def make_placebo_scorer(*, n_draws: int = 40, random_state: Any = 0) -> Callable[..., float]:
    """Make a scorer under which the most powerful test whose level holds wins a grid search.

    It runs :func:`placebo_check` on the rows that the estimator was fitted on, and ignores the
    held-out ones. So one split that holds nothing out is enough; see :ref:`grid-search`.

    Parameters
    ----------
    n_draws : int, default=40
        The number of placebos for the level, and again for the power. At least 10.
    random_state : int, RandomState or None, default=0
        Seeds the placebos, which are the same for every test.

    Returns
    -------
    callable
        A scorer for an ICP estimator, or a pipeline that holds one. It gives the power if the level
        holds. Else it gives -1 less the level, so that no other fold's power makes up for it.
    """
    check_arguments(_ARGUMENTS, locals(), "make_placebo_scorer")
    return partial(_score, n_draws=n_draws, seed=draw_seed(random_state))


def _score(estimator: Any, X: Any, y: Any = None, *, n_draws: int, seed: int) -> float:
    if (icp := _find_estimator(estimator)[0]) is None:
        raise ValueError(
            f"The placebo scorer needs an ICP estimator, and got {type(estimator).__name__}. "
            "Search over NonlinearICP's test, as in GridSearchCV(icp, {'test': [...]})."
        )
    fit = fit_of(icp)
    with querying(icp, "placebo check"):
        check = _check(fit.tested.only(fit.result.columns), fit.plan, n_draws, seed)
    return check.power if check.holds else -1 - check.level


def _find_estimator(estimator: Any) -> tuple[BaseICP | None, list[Any]]:
    """Return the ICP estimator, if there is one, and the steps of any pipeline that lead to it."""
    if isinstance(estimator, BaseICP):
        return estimator, []
    steps = estimator.steps if isinstance(estimator, Pipeline) else []
    for position, (_, step) in enumerate(steps):
        icp, inner = _find_estimator(step)
        if icp is not None:
            return icp, steps[:position] + ([("inner", Pipeline(inner))] if inner else [])
    # Other estimators would be taken for tests, and fail obscurely.
    if steps or hasattr(estimator, "score") or hasattr(estimator, "summary"):
        raise ValueError(
            f"{type(estimator).__name__} is no ICP estimator, and no pipeline that holds one. Pass "
            "a NonlinearICP, a NonlinearICPClassifier or a NonlinearICPSurvival."
        )
    return None, []


def _check(sample: Sample, plan: Plan, n_draws: int, seed: int) -> PlaceboCheck:
    try:
        sample = testable_part(sample, sample.usable_rows(range(len(sample.candidates))))
        if not sample.environments + sample.known:
            raise UntestableError("No known column varies in them.")
    except UntestableError as error:
        raise UntestableError(
            f"The placebo check uses the rows that are complete for all candidates. {error} Drop "
            "the columns with the most missing values."
        ) from error
    with one_blas_thread(), collected_warnings():
        for test in plan.tests:
            # A test that cannot serve these data says so here, in its own words.
            preparable(test).prepare(sample.only(()))

    # The guarantee needs the level against every column, so a pilot finds the hardest placebo.
    n_columns = len(sample.environments + sample.known)
    pilots = _map(partial(_pilot, sample, plan, seed), n_columns, plan, "column")
    placebo = min((pair for pairs in pilots for pair in pairs), key=lambda pair: pair[0])[1]

    # Fresh draws follow, so that choice does not bias the level. The second half has changes.
    pvalues = _map(partial(_draw, placebo, plan, seed, n_draws), 2 * n_draws, plan, "placebo")
    n_false, n_found = np.sum(np.reshape(pvalues, (2, n_draws)) <= plan.alpha, axis=1).tolist()
    level_interval, power_interval = (
        stats.binomtest(count, n_draws).proportion_ci(_CONFIDENCE) for count in (n_false, n_found)
    )
    is_named = placebo.is_known or len(sample.environments) > 1
    return PlaceboCheck(
        level=n_false / n_draws,
        level_interval=(float(level_interval.low), float(level_interval.high)),
        power=n_found / n_draws,
        power_interval=(float(power_interval.low), float(power_interval.high)),
        holds=bool(level_interval.low <= plan.alpha),
        alpha=plan.alpha,
        n_draws=n_draws,
        test=" with ".join(type(test).__name__ for test in plan.tests[::-1]),
        column=f"the column {placebo.real.label!r}" if is_named else "the environment",
    )


def _pilot(sample: Sample, plan: Plan, seed: int, job: Columns) -> list[tuple[float, Placebo]]:
    """Return one column's placebos, each with the mean logarithm of a few p-values."""
    (position,), found = job, []
    real, is_known = (
        (sample.environments + sample.known)[position],
        position >= len(sample.environments),
    )
    rng = np.random.default_rng([seed, 0, position])
    for placebo in placebos_for(sample, real, is_known, seed):
        pvalues = [_pvalue(placebo.draw(rng), plan, rng) for _ in range(_N_PILOT_DRAWS)]
        found.append((float(np.mean(np.log(np.add(pvalues, 1e-300)))), placebo))
    return found


def _draw(placebo: Placebo, plan: Plan, seed: int, n_draws: int, job: Columns) -> float:
    (number,) = job
    rng = np.random.default_rng([seed, 1, number])
    return _pvalue(placebo.draw(rng, None if number < n_draws else number), plan, rng)


def _pvalue(sample: Sample, plan: Plan, rng: np.random.Generator) -> float:
    """Test the set of all candidates as a search would. A random test gets a seed of its own."""
    tests, members = (
        replace(plan, seed=int(rng.integers(2**31))).tests,
        tuple(range(len(sample.candidates))),
    )
    pvalues = []
    for test in tests:
        prepared = Evaluator(test, sample, members, sample.labels).prepare(members)
        verdict = checked_look(prepared.look, False, members)
        if verdict.awaits_second_look and verdict.pvalue <= plan.alpha:
            verdict = checked_look(prepared.look, True, members)
        pvalues.append(verdict.pvalue)
    # With linear_first, either test could reject the set of parents.
    return min(len(tests) * min(pvalues), 1.0)


def _map(function: Callable[[Columns], Any], count: int, plan: Plan, noun: str) -> Sequence[Any]:
    jobs: list[Columns] = [(number,) for number in range(count)]
    with closing(SetRunner(function, range(count), plan.n_jobs, noun)) as runner:
        batches = counted(runner.run(jobs, Workload(count)), count, noun)
        results = {job: result for batch in batches for job, result in batch}
    return [results[job] for job in jobs]
