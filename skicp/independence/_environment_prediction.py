"""The invariant environment prediction test."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor

from skicp._base.estimators import fresh
from skicp._compat import HasMethods, StrOptions
from skicp._data.sample import Array, Column, Columns, Sample, indicators
from skicp.independence._base import COMMON_CONSTRAINTS, IndependenceTest, Offers
from skicp.independence._prepared import PreparedTest, Verdict, bonferroni
from skicp.independence._split_comparison import (
    Decoy,
    Split,
    paired_mean_test,
    signed_rank_test,
    two_proportion_test,
)
from skicp.regression._foreign import checked_predictions
from skicp.regression._forest import Forest


class EnvironmentPredictionTest(IndependenceTest):
    r"""Ask whether the target helps to predict the environment (the paper's test C).

    Two models predict the environment on two thirds of the rows: one from the set and the
    target, one from the set and a permuted target. The other third compares them.

    Parameters
    ----------
    estimator : estimator or None, default=None
        A classifier for discrete environments, a regressor for continuous ones. None is a
        fast random forest of 100 trees, which serves both.
    method : {"auto", "chi2", "wilcoxon"}, default="auto"
        ``"chi2"`` compares the two accuracies, and needs discrete environments.
        ``"wilcoxon"`` compares absolute errors, or Brier scores. ``"auto"`` is the first where
        it applies, else the second.
    calibrated : bool, default=True
        Permute the target only among rows that the set makes alike, compare hits in pairs as
        McNemar's test does, and allow for the randomness of training. False is the paper's
        form, whose unpaired test has less power; with `groups`, hits are always paired.
    missing : {"raise", "drop"}, default="raise"
        Whether to use only the complete rows; see :ref:`missing-values`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    random_state : int, RandomState or None, default=None
        Seeds the split, the permutation and the estimator.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    statistic_ : float
        The standardised statistic of the paired test, or chi-squared.

    See Also
    --------
    ResidualCovarianceTest : The default, which also serves groups and series.
    TargetPredictionTest : Predicts in the other direction.

    Notes
    -----
    The null is :math:`P(e \mid x, y) = P(e \mid x)`, under which the model that has the target
    predicts no better on new rows.

    References
    ----------
    Heinze-Deml, Peters and Meinshausen (2018), Appendix B.3.

    Examples
    --------
    >>> import numpy as np
    >>> site = np.arange(300) % 2
    >>> y = 2 * site + np.random.default_rng(0).normal(size=300)
    >>> EnvironmentPredictionTest(random_state=0).fit(None, y, environment=site).pvalue_ < 0.05
    True
    """

    _parameter_constraints = {
        "estimator": [HasMethods(["fit", "predict"]), None],
        "method": [StrOptions({"auto", "chi2", "wilcoxon"})],
        "calibrated": ["boolean"],
        **COMMON_CONSTRAINTS,
    }

    def __init__(
        self,
        estimator: Any = None,
        *,
        method: str = "auto",
        calibrated: bool = True,
        missing: str = "raise",
        environment_type: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.calibrated = calibrated
        self.missing = missing
        self.environment_type = environment_type
        self.random_state = random_state

    def _offers(self) -> Offers:
        return Offers(groups=True)

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        has_tags = hasattr(self.estimator, "__sklearn_tags__")
        for environment in sample.environments:
            discrete = environment.levels is not None
            if self.method == "chi2" and not discrete:
                raise ValueError(
                    "method='chi2' needs discrete environments, and this one is continuous. Use "
                    "method='wilcoxon'."
                )
            if has_tags and (is_regressor if discrete else is_classifier)(self.estimator):
                kind, needed = (
                    ("discrete", "classifier") if discrete else ("continuous", "regressor")
                )
                raise ValueError(
                    f"A {kind} environment needs a {needed} as estimator. Pass one, or None, "
                    "which serves both kinds."
                )
        return _Prepared(self, sample, seed)


class _Prepared(PreparedTest):
    def __init__(self, test: EnvironmentPredictionTest, sample: Sample, seed: int) -> None:
        self.test, self.sample, self.seed = test, sample, seed
        self.split = Split(sample, seed)
        self.decoy = Decoy(sample.y, sample, test.calibrated, seed)

    def evaluate(self, columns: Columns) -> Verdict:
        X = self.sample.matrix(columns)
        small = np.hstack([X, self.decoy(self.sample.varying(columns))])
        full = np.hstack([X, self.sample.y])
        return bonferroni(self._compare(small, full, e) for e in self.sample.environments)

    def _compare(self, small: Array, full: Array, environment: Column) -> Verdict:
        truth = environment.encoded()[self.split.test]
        predictions = [self._predict(inputs, environment) for inputs in (small, full)]
        if environment.levels is None or self.test.method == "wilcoxon":
            errors = [np.linalg.norm(truth - predicted, axis=1) for predicted in predictions]
            power = 1 if environment.levels is None else 2
            gains = self.split.gains(errors[0] ** power, errors[1] ** power)
            return signed_rank_test(gains, corrected=self.test.calibrated)
        hits = [predicted.argmax(axis=1) == truth.argmax(axis=1) for predicted in predictions]
        if self.test.calibrated or self.sample.has_dependent_rows:
            gains = self.split.gains(1.0 - hits[0], 1.0 - hits[1])
            return paired_mean_test(gains, corrected=self.test.calibrated)
        return two_proportion_test(*hits)

    def _predict(self, inputs: Array, environment: Column) -> Array:
        """Predict the test rows' environment: its value, or each level's probability."""
        train, test = self.split.train, self.split.test
        if self.test.estimator is None:
            forest = Forest(min_samples_leaf=5, random_state=self.seed).fit(
                inputs[train], environment.encoded()[train]
            )
            return forest.predict(inputs[test])
        model = fresh(self.test.estimator, self.seed).fit(inputs[train], environment.values[train])
        if environment.levels is None:
            return checked_predictions(model.predict(inputs[test])).reshape(-1, 1)
        if not hasattr(model, "predict_proba"):
            return indicators(model.predict(inputs[test]), len(environment.levels)).T
        probabilities = np.zeros((test.sum(), len(environment.levels)))
        probabilities[:, model.classes_] = model.predict_proba(inputs[test])
        return checked_predictions(probabilities)
