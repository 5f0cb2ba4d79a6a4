"""The invariant target prediction test."""

from functools import partial
from typing import Any

import numpy as np

from skicp._compat import StrOptions
from skicp._data.sample import Array, Column, Columns, Sample, encode, standardize
from skicp.independence._base import COMMON_CONSTRAINTS, REGRESSORS, IndependenceTest, Offers
from skicp.independence._prepared import NO_EVIDENCE, PreparedTest, Verdict, bonferroni
from skicp.independence._split_comparison import (
    Decoy,
    Split,
    nested_f_test,
    paired_mean_test,
    signed_rank_test,
)
from skicp.regression._foreign import checked_predictions, fit_on
from skicp.regression._regressor import SharedSplines
from skicp.regression._residuals import is_exact_fit, is_spline, resolve_regressor, typical_spread


class TargetPredictionTest(IndependenceTest):
    r"""Ask whether the environment helps to predict the target (the paper's test D).

    Two models predict the target on two thirds of the rows: one from the set and the
    environment, one from the set and a permuted environment. The other third compares them.
    It sees only changes in the mean, and none in the spread.

    Parameters
    ----------
    regressor : estimator, "forest" or None, default=None
        None is a :class:`~skicp.regression.SplineRegressor`, whose smaller model needs no
        permuted column. ``"forest"`` is a fast random forest of 100 trees.
    method : {"f", "wilcoxon"}, default="f"
        Compare squared errors by an F test, or absolute errors by Wilcoxon's signed ranks.
    calibrated : bool, default=True
        Pair the squared errors row by row, permute the environment only among rows that the
        set makes alike, and allow for the randomness of training. False is the paper's form,
        with the F test of nested models, which on forests rejects far too often.
    missing : {"raise", "drop"}, default="raise"
        Whether to use only the complete rows; see :ref:`missing-values`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.
    random_state : int, RandomState or None, default=None
        Seeds the split, the permutation and the regressor.

    Attributes
    ----------
    pvalue_ : float
        The p-value.
    statistic_ : float
        The standardised statistic of the paired test, or F.

    See Also
    --------
    ResidualCovarianceTest : The default, which also serves groups and series.
    EnvironmentPredictionTest : Predicts in the other direction.

    Notes
    -----
    The null is :math:`E[y \mid x, e] = E[y \mid x]`, under which the model that has the
    environment predicts no better on new rows.

    References
    ----------
    Heinze-Deml, Peters and Meinshausen (2018), Appendix B.4.

    Examples
    --------
    >>> import numpy as np
    >>> site = np.arange(300) % 2
    >>> y = 2 * site + np.random.default_rng(0).normal(size=300)
    >>> TargetPredictionTest(random_state=0).fit(None, y, environment=site).pvalue_ < 0.05
    True
    """

    _parameter_constraints = {
        "regressor": REGRESSORS,
        "method": [StrOptions({"f", "wilcoxon"})],
        "calibrated": ["boolean"],
        **COMMON_CONSTRAINTS,
    }

    def __init__(
        self,
        regressor: Any = None,
        *,
        method: str = "f",
        calibrated: bool = True,
        missing: str = "raise",
        environment_type: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.regressor = regressor
        self.method = method
        self.calibrated = calibrated
        self.missing = missing
        self.environment_type = environment_type
        self.random_state = random_state

    def _probed(self) -> IndependenceTest:
        return TargetPredictionTest(method=self.method, calibrated=self.calibrated)

    def _offers(self) -> Offers:
        return Offers(groups=self.calibrated or self.method == "wilcoxon")

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        return _Prepared(self, sample, seed)


class _Prepared(PreparedTest):
    def __init__(self, test: TargetPredictionTest, sample: Sample, seed: int) -> None:
        self.test, self.sample, self.split = test, sample, Split(sample, seed)
        regressor = resolve_regressor(test.regressor)
        if is_spline(regressor):
            # The environments follow the candidates, as more columns of the design.
            columns, split = [*sample.candidates, *sample.environments], self.split
            training = [column.take(split.train) for column in columns]
            splines = SharedSplines(regressor, training, sample.y[split.train].T, in_test=True)
            added = tuple(range(len(sample.candidates), len(columns)))
            self.predict = partial(
                _by_splines, splines, [c.take(split.test) for c in columns], added
            )
        else:
            environment = standardize(encode(sample.environments, sample.n_rows))
            decoy = Decoy(environment, sample, test.calibrated, seed)
            self.predict = partial(_by_refits, regressor, sample, self.split, decoy)
        self.spreads = [typical_spread(target.values) for target in sample.targets]
        self.n_added = sum(column.n_features(drop_first=True) for column in sample.environments)

    def evaluate(self, columns: Columns) -> Verdict:
        columns = self.sample.varying(columns)
        verdicts = []
        for which, target in enumerate(self.sample.targets):
            truth = target.values[self.split.test]
            small, full = (truth - predicted for predicted in self.predict(columns, which))
            exact = is_exact_fit(small, self.spreads[which])
            verdicts.append(NO_EVIDENCE if exact else self._compare(small, full, len(columns)))
        return bonferroni(verdicts)

    def _compare(self, small: Array, full: Array, n_given: int) -> Verdict:
        if self.test.method == "wilcoxon":
            gains = self.split.gains(np.abs(small), np.abs(full))
            return signed_rank_test(gains, corrected=self.test.calibrated)
        if self.test.calibrated:
            return paired_mean_test(self.split.gains(small**2, full**2), corrected=True)
        return nested_f_test(small**2, full**2, self.n_added, n_given + 1)


def _by_splines(
    splines: SharedSplines, held_out: list[Column], added: Columns, columns: Columns, which: int
) -> list[Array]:
    """Predict the test rows without and with the `added` environments, from one design."""
    predictions = []
    for members in (columns, columns + added):
        path, fit = splines.fit(members, which)
        predictions.append(splines.functions(members, path, fit.coefficients, which)(held_out)[0])
    return predictions


def _by_refits(
    regressor: Any, sample: Sample, split: Split, decoy: Decoy, columns: Columns, which: int
) -> list[Array]:
    """Predict the test rows with a decoy of the environment, and with the environment itself."""
    X, y, predictions = sample.matrix(columns), sample.targets[which].values, []
    for added in (decoy(columns), decoy.values):
        inputs = np.hstack([X, added])
        model = fit_on(regressor, inputs[split.train], y[split.train], decoy.seed)
        predictions.append(checked_predictions(model.predict(inputs[split.test])).ravel())
    return predictions
