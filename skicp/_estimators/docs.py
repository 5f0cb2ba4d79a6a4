"""The parameters and attributes that the estimators share, described once."""

import inspect
import textwrap
from typing import Any

_PARAMETERS = """
    test : test, str or None, default=None
        A test of :mod:`skicp.independence`, its short name, or any estimator with
        ``fit(X, y, environment=...)`` and ``pvalue_``. None is ``"residual_covariance"``; the
        paper's choice is ``"residual_distribution"``.
    alpha : float, default=0.05
        A set is accepted when its p-value exceeds it.
    tolerance : "auto" or float, default="auto"
        A set passes unless its violation is significantly above this. ``"auto"`` estimates it from
        the set that comes closest to invariance, to allow for environments that are slightly off.
        It means 0 for a test that measures no violation. 0 gives the paper's estimator. See
        :doc:`/real_experiments`.
    max_invalid_environments : int, default=0
        A set passes if it does so without up to this many of the environments.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` tests and fits each set on the rows that are complete for it; see
        :ref:`missing-values`.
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
    non_descendants : label, list of labels or callable, optional
        Candidates that are known not to be effects of the target, or a function from one label to
        a boolean. Each is one more environment for the sets that lack it, so `environment` is
        then optional. See :doc:`/known_non_descendants`.
    screening : "auto", int or feature selector, optional
        Search only some candidates: so many by forward selection, or those that the selector keeps.
        ``"auto"`` keeps all if that is affordable, and else those that add to the fit. A claim
        stands only if a fresh screening without it finds no set that passes. The guarantee needs
        every parent to be kept; see :ref:`screening <screening>`.
    screening_fraction : float, optional
        Screen on this share of the rows and test on the rest. By default both use all rows.
    prune : bool, default=False
        Skip supersets of the sets that pass, and reject hopeless sets on a part of many rows.
        Parents, verdicts and predictions stay the same, but `robustness_` may be a lower bound on
        a long table; see :ref:`shortcuts`.
    max_sets : int or None, default=2**20
        A larger search is refused.
    linear_first : bool, default=False
        Run linear ICP, and `test` only if that rejects every set; each at ``alpha / 2``.
    selection : {"parents", "ancestors", "predictive", "all"} or tuple, default="parents"
        What :meth:`transform` keeps. ``"all"`` is every candidate. Of a tuple, the first that is
        not empty is used, and `selection_` names it. It is read at each call, so a change needs no
        new fit.
    n_jobs : int, optional
        Workers, through joblib. They start only if the search would take some seconds.
    random_state : int, RandomState or None, default=None
        Seeds the bootstrap, the screening, and a test or regressor that has no seed itself.
    verbose : int, default=0
        If positive, show a progress bar in `fit`, and for effects and the first prediction.
    memory : str, path or joblib.Memory, optional
        Where to keep finished p-values, to resume a search or repeat it at another `alpha`.
        Tests and regressors must be built from installed libraries; your own code is not cached.
    shift_factor : float, default=3.0
        How many times larger than those between the fitted environments a new site's shift may
        be. At 1, prediction is ordinary. At ``float("inf")`` it uses an accepted set whenever there
        is one. See :doc:`/prediction`.
"""

_ATTRIBUTES = """
    causal_parents_ : tuple
        The intersection of the accepted and the untested sets; ``()`` if none is accepted.
    accepted_sets_ : list of tuple
        The sets that were tested and accepted.
    untested_sets_ : list of tuple
        The sets that the data could never have rejected, such as those with a column that merely
        identifies an environment. They block claims, and support none.
    set_pvalues_ : dict
        From each set to its p-value, which is 1 for an untested one. It is a lower bound where
        the search had no need of the test's second look; see :ref:`lower-bounds`.
    candidates_ : tuple
        The labels of the candidates: all columns but the environment, groups and time.
    pvalues_ : ndarray of shape (n_candidates,)
        For each candidate, the largest p-value of a tested set without it. It is 0 for those
        in `always_include`, and 1 for all when no set is accepted. Pruning can lower those
        that exceed `alpha`, but not past it. `linear_first` doubles them, for its two tests.
    robustness_ : ndarray of shape (n_candidates,)
        For each candidate, the least tolerance at which a tested set without it passes. It is a
        parent exactly when ``min_tolerance_ <= tolerance_ < robustness_``. Infinite for those in
        `always_include`, and NaN if the test measures no violation. With `prune` and 20,000 rows
        or more, it may be a lower bound.
    tolerance_ : float
        The tolerance that was used. If it is above 0, effects are estimated within environments.
    min_tolerance_ : float
        The least tolerance at which any tested set passes; NaN likewise.
    invalid_environments_ : tuple
        The environments that every accepted set passes only without.
    diagnostics_ : list
        Signs that an assumption fails, each with a ``kind`` and a ``message``. If there are
        any, `fit` gives one :class:`~skicp.exceptions.AssumptionWarning`.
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
    result_ : object
        All that the fit found, for the displays. Its contents may change between versions.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
"""


SHARED_DOCS = {
    "{parameters}": textwrap.dedent(_PARAMETERS).strip(),
    "{attributes}": textwrap.dedent(_ATTRIBUTES).strip(),
}


def with_shared_docs(cls: Any) -> Any:
    """Fill in `{parameters}` and `{attributes}` in a class's docstring."""
    text = inspect.cleandoc(cls.__doc__ or "")
    for name, shared in SHARED_DOCS.items():
        text = text.replace(name, shared)
    cls.__doc__ = text
    return cls
