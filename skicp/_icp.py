"""NonlinearICP: parameters in, attributes out."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

from sklearn.callback import CallbackSupportMixin, with_callbacks
from sklearn.utils import Tags
from sklearn.utils._param_validation import HasMethods, Interval, StrOptions

from skicp import sets
from skicp._cache import PvalueCache
from skicp._effect_methods import PredictionMixin
from skicp._estimator import Estimator, draw_seed, one_blas_thread
from skicp._intervention import candidate_positions
from skicp._progress import progress_bar, reporting
from skicp._report import Facts, Summary, rejection_warning, summarize
from skicp._sample import Label, Sample
from skicp._screening import screen, split_rows
from skicp._search import SearchResult, SearchSpace, refuse_if_too_many, search
from skicp._selector_methods import SELECTIONS, SelectionMixin
from skicp._validation import Schema, as_labels, count_columns, read_sample
from skicp.effects._predictor import Predictor
from skicp.exceptions import ModelRejectedWarning
from skicp.independence import LinearTest
from skicp.independence._base import COMMON_CONSTRAINTS, REGRESSORS, PreparedTest
from skicp.independence._registry import inherit, instantiate, preparable
from skicp.regression._foreign import fresh
from skicp.regression._residuals import resolve_regressor

_LABELS = [str, Integral, "array-like", set, None]
_COUNT = Interval(Integral, 1, None, closed="left")


class NonlinearICP(CallbackSupportMixin, PredictionMixin, SelectionMixin, Estimator):
    """Find the causes of a target from data of several environments.

    Each set of candidates is tested for invariance: that the target, given the set, is
    distributed alike in every environment. The candidates that are in every accepted set are
    causes, with probability at least ``1 - alpha``; :doc:`/guarantee` has the assumptions.

    A *label* is a column's name if `X` has string column names, else its position. A *set* is
    a tuple of labels in column order. Lists of sets are sorted by size, then by column order.

    Parameters
    ----------
    regressor : estimator, "forest" or None, default=None
        Models the target given a set: for predictions, for bands, and inside a test whose own
        ``regressor`` is None. Any scikit-learn regressor or pipeline, or a raw pyGAM model.
        None is :class:`~skicp.regression.SplineRegressor`.
    test : test, str or None, default=None
        A test of :mod:`skicp.independence`, its short name, or any estimator with
        ``fit(X, y, environment=...)`` and ``pvalue_``. None is ``"residual_covariance"``; the
        paper's choice is ``"residual_distribution"``.
    alpha : float, default=0.05
        A set is accepted when its p-value exceeds it.
    environment : label or list of labels, optional
        The columns of `X` that hold the environment, if it is not passed to `fit`.
    groups, time : label, optional
        The columns of `X` that hold these, if they are not passed to `fit`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    max_set_size : int, optional
        Test no larger set. The guarantee then needs the target to have no more parents.
    always_include : label or list of labels, optional
        Known parents, which are in every set.
    screening : int or feature selector, optional
        Search only this many candidates, those most related to the target, or those that the
        selector keeps. The guarantee then needs every parent to be kept.
    screening_fraction : float, optional
        Screen on this share of the rows and test on the rest. By default both use all rows.
    prune : bool, default=False
        Skip supersets of accepted sets. Parents, ancestors and defining sets stay the same.
    max_sets : int or None, default=2**20
        A larger search is refused.
    linear_first : bool, default=False
        Run linear ICP, and `test` only if that rejects every set; each at ``alpha / 2``.
    selection : {"parents", "ancestors", "predictive"}, default="parents"
        What :meth:`transform` keeps.
    n_jobs : int, optional
        Workers, through joblib. They start only if the search would take some seconds.
    random_state : int, RandomState or None, default=None
        Seeds the bootstrap, the screening, and a test or regressor that has no seed itself.
    verbose : int, default=0
        Show a progress bar if positive; it needs the package ``rich``.
    memory : str, path or joblib.Memory, optional
        Where to keep finished p-values, to resume a search or repeat it at another `alpha`.

    Attributes
    ----------
    causal_parents_ : tuple
        The intersection of the accepted sets; ``()`` if none is accepted.
    accepted_sets_ : list of tuple
        The sets that were tested and accepted.
    set_pvalues_ : dict
        From each tested set to its p-value.
    candidates_ : tuple
        The labels of the candidates: all columns but the environment, groups and time.
    pvalues_ : ndarray of shape (n_candidates,)
        For each candidate, the largest p-value of a tested set without it. It is 0 for those
        in `always_include`, and 1 for all when no set is accepted. Pruning can lower those
        that exceed `alpha`, but not past it.
    model_rejected_ : bool
        Whether every set was rejected. `fit` then warns.
    causal_ancestors_ : tuple
        The union of the minimal accepted sets. Its guarantee is only asymptotic.
    screened_candidates_ : tuple
        The candidates that were searched.
    test_ : estimator
        The test that gave the result, unfitted.
    environment_type_ : str or tuple of str
        ``"discrete"`` or ``"continuous"``; a tuple for several environment columns.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    References
    ----------
    Heinze-Deml, Peters and Meinshausen (2018), "Invariant Causal Prediction for Nonlinear
    Models", arXiv 1706.08576.

    Examples
    --------
    >>> from skicp.datasets import load_fertility_example
    >>> data = load_fertility_example()
    >>> icp = NonlinearICP().fit(data.data, data.target, environment=data.year, groups=data.country)
    >>> icp.causal_parents_
    ('infant_mortality',)
    """

    # `groups` is left unrequested: for a splitter it often means the environment.
    __metadata_request__fit = {"environment": True, "time": True}

    _parameter_constraints: dict[str, list[Any]] = {
        "regressor": REGRESSORS,
        "test": [str, HasMethods(["fit"]), None],
        "alpha": [Interval(Real, 0, 1, closed="neither")],
        "environment": _LABELS,
        "groups": _LABELS,
        "time": _LABELS,
        "max_set_size": [Interval(Integral, 0, None, closed="left"), None],
        "always_include": _LABELS,
        "screening": [_COUNT, HasMethods(["fit", "get_support"]), None],
        "screening_fraction": [Interval(Real, 0, 1, closed="neither"), None],
        "prune": ["boolean"],
        "max_sets": [_COUNT, None],
        "linear_first": ["boolean"],
        "selection": [StrOptions(set(SELECTIONS))],
        "n_jobs": [Integral, None],
        "verbose": ["verbose"],
        "memory": [str, os.PathLike, HasMethods(["cache"]), None],
        **COMMON_CONSTRAINTS,
    }

    def __init__(
        self,
        regressor: Any = None,
        test: Any = None,
        alpha: float = 0.05,
        *,
        environment: Any = None,
        groups: Label | None = None,
        time: Label | None = None,
        environment_type: str = "auto",
        max_set_size: int | None = None,
        always_include: Any = None,
        screening: Any = None,
        screening_fraction: float | None = None,
        prune: bool = False,
        max_sets: int | None = 2**20,
        linear_first: bool = False,
        selection: str = "parents",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        memory: Any = None,
    ) -> None:
        self.regressor = regressor
        self.test = test
        self.alpha = alpha
        self.environment = environment
        self.groups = groups
        self.time = time
        self.environment_type = environment_type
        self.max_set_size = max_set_size
        self.always_include = always_include
        self.screening = screening
        self.screening_fraction = screening_fraction
        self.prune = prune
        self.max_sets = max_sets
        self.linear_first = linear_first
        self.selection = selection
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.memory = memory

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too.

        ``test__...`` and ``regressor__...`` also work when `test` or `regressor` is None or a
        name, which is then replaced by the estimator that it stands for.

        Parameters
        ----------
        **params : dict
            The parameters.

        Returns
        -------
        self
            The estimator.
        """
        for name, resolve in (("test", instantiate), ("regressor", resolve_regressor)):
            value = params.get(name, getattr(self, name))
            if isinstance(value, str | None) and any(k.startswith(f"{name}__") for k in params):
                params[name] = resolve(value)
        return super().set_params(**params)

    def fit(
        self, X: Any, y: Any, *, environment: Any = None, groups: Any = None, time: Any = None
    ) -> Self:
        """Test the sets of candidates.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidate causes. A text or categorical column is one candidate.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target: numbers, or two classes.
        environment : array-like of shape (n_samples,) or (n_samples, n_columns), optional
            The environment of each row, unless the constructor names its column.
        groups : array-like of shape (n_samples,), optional
            Rows that share a value are dependent: one country, one patient.
        time : array-like of shape (n_samples,), optional
            Orders the rows inside a group, for the block bootstrap.

        Returns
        -------
        self
            The fitted estimator. After an error or an interrupt it is unfitted.
        """
        self._forget_fit()
        self._validate_params()
        with progress_bar(self, self.verbose > 0):
            self._fit(X, y, {"environment": environment, "groups": groups, "time": time})
        if self.model_rejected_:
            warnings.warn(rejection_warning(self._result), ModelRejectedWarning, stacklevel=2)
        return self

    @property
    def defining_sets_(self) -> list[tuple[Label, ...]]:
        """The minimal sets that each hold a parent, found when first asked for.

        There are none when the empty set is accepted, or no set is. Past 10,000 the list is
        cut, with a warning.
        """
        result = self._result_when_fitted()
        return [result.named(columns) for columns in result.defining]

    def min_parents(self, labels: Any) -> int:
        """Return a lower confidence bound on how many of some candidates are parents.

        It is their smallest overlap with an accepted set, and holds with probability
        ``1 - alpha`` for all choices at once, also those made after seeing the result
        (arXiv 2401.03834).

        Parameters
        ----------
        labels : label or list of labels
            The candidates.

        Returns
        -------
        int
            The bound; 0 if every set was rejected.
        """
        result = self._result_when_fitted()
        return sets.min_overlap(result.minimal, candidate_positions(labels, self._schema, "labels"))

    def summary(self) -> Summary:
        """Say in words what was found, and what does not follow from it.

        Returns
        -------
        str
            Text to print, which a notebook shows as tables.
        """
        return summarize(self._result_when_fitted(), self._facts)

    @with_callbacks
    def _fit(self, X: Any, y: Any, passed: dict[str, Any]) -> None:
        regressor, seed = resolve_regressor(self.regressor), draw_seed(self.random_state)
        tests = [LinearTest()] if self.linear_first else []
        tests.append(inherit(self.test, regressor=self.regressor, random_state=seed))
        sample, schema = self._read(X, y, passed, tests[-1])
        space, tested = self._plan(sample, schema, seed)
        with reporting(self, len(tests) * space.n_sets) as report:
            for stage, test in enumerate(tests):
                result, prepared = self._search(
                    test,
                    tested,
                    space,
                    self.alpha / len(tests),
                    lambda count, done=stage * space.n_sets: report(done + count),  # type: ignore[misc]
                )
                if result.accepted:
                    break
        facts = Facts(
            test=type(test).__name__,
            sample=tested,
            findings=[] if result.accepted else prepared.explain(result.closest),
            test_notes=prepared.notes,
            max_set_size=self.max_set_size,
            screening_rows=None if self.screening is None else sample.n_rows - tested.n_rows,
            linear_first=self.linear_first,
        )
        fitted = {
            "causal_parents_": result.named(sets.intersection(result.minimal)),
            "causal_ancestors_": result.named(sets.union(result.minimal)),
            "accepted_sets_": [result.named(columns) for columns in result.accepted],
            "set_pvalues_": {result.named(s): pvalue for s, pvalue in result.pvalues.items()},
            "pvalues_": result.candidate_pvalues(),
            "model_rejected_": not result.accepted,
            "candidates_": sample.labels,
            "screened_candidates_": result.named(space.columns),
            "environment_type_": sample.environment_type,
            "test_": test,
            **schema.attributes(),
            "_alpha": self.alpha,
            "_facts": facts,
            "_predictor": Predictor(fresh(regressor, seed), sample, seed),
            "_result": result,
            "_schema": schema,
        }
        # In one step, so that an interrupt leaves all of it or none.
        self.__dict__.update(fitted)

    def _read(self, X: Any, y: Any, passed: dict[str, Any], test: Any) -> tuple[Sample, Schema]:
        named = {role: as_labels(getattr(self, role)) for role in passed}
        n_fixed = len(set(as_labels(self.always_include)))
        n_free = count_columns(X) - n_fixed - len({k for role in named for k in named[role]})
        if isinstance(self.screening, Integral | None):
            # Before the data are copied, so that a hopeless search costs nothing.
            self._most_free(min(n_free, int(self.screening or n_free)), n_fixed)
        environment_type = self.environment_type
        if environment_type == "auto":
            environment_type = getattr(test, "environment_type", "auto")
        return read_sample(
            X,
            y,
            passed,
            named=named,
            environment_type=environment_type,
            allow_nan=self.__sklearn_tags__().input_tags.allow_nan,
            for_search=True,
        )

    def _plan(self, sample: Sample, schema: Schema, seed: int) -> tuple[SearchSpace, Sample]:
        """Return the sets to test and the rows to test them on."""
        fixed = candidate_positions(self.always_include, schema, "always_include")
        free = tuple(k for k in range(len(sample.candidates)) if k not in fixed)
        screened = tested = sample
        if self.screening_fraction is not None:
            if self.screening is None:
                raise ValueError("screening_fraction needs screening. Set both or neither.")
            screened, tested = split_rows(sample, self.screening_fraction, seed)
        if self.screening is not None and free:
            free = screen(self.screening, screened, free, seed)
        return SearchSpace(free, fixed, self._most_free(len(free), len(fixed))), tested

    def _most_free(self, n_free: int, n_fixed: int) -> int:
        most = n_free = max(n_free, 0)
        if self.max_set_size is not None:
            most = min(n_free, self.max_set_size - n_fixed)
        if most < 0:
            raise ValueError(
                f"max_set_size={self.max_set_size} is below the {n_fixed} label(s) in "
                "always_include, which count towards it. Raise it."
            )
        refuse_if_too_many(n_free, most, self.max_sets)
        return most

    def _search(
        self,
        test: Any,
        sample: Sample,
        space: SearchSpace,
        alpha: float,
        report: Callable[[int], None],
    ) -> tuple[SearchResult, PreparedTest]:
        kept = space.columns
        searched = replace(sample, candidates=tuple(sample.select(kept)))
        with one_blas_thread():
            prepared = preparable(test).prepare(searched)
        prepared.warn_if_unable_to_reject(alpha)
        cache = None
        if self.memory is not None:
            # Without a seed any draw will do, so a fresh one does not empty the cache.
            seed = None if self.random_state is None else getattr(test, "random_state", None)
            settings = (type(test), kept, inherit(self.test, regressor=self.regressor), seed)
            cache = PvalueCache.open(self.memory, searched, settings)
        prepared = prepared.at_positions(kept)
        result = search(
            prepared.pvalue,
            space,
            sample.labels,
            alpha=alpha,
            prune=self.prune,
            n_jobs=self.n_jobs,
            cache=cache,
            report=report,
        )
        return result, prepared

    def _forget_fit(self) -> None:
        private = ("_alpha", "_facts", "_predictor", "_result", "_schema")
        for name in [name for name in vars(self) if name.endswith("_") or name in private]:
            delattr(self, name)

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        # Invariance, not fit, decides what is used.
        tags.regressor_tags.poor_score = True
        with suppress(ValueError):
            test = preparable(inherit(self.test, regressor=self.regressor))
            accepted = test.__sklearn_tags__().input_tags.allow_nan
            tags.input_tags.allow_nan = accepted and not self.linear_first
        return tags
