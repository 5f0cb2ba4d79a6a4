"""A lean random forest for tests that fit thousands of small ones."""

from typing import Any, Self

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.tree import DecisionTreeRegressor

from skicp._data.sample import Array


class Forest(RegressorMixin, BaseEstimator):
    """Bagged scikit-learn trees, each on half of the rows and a third of the columns a split.

    RandomForestRegressor spends most of a small fit on validating and cloning for each tree.
    The trees fit what a linear trend leaves: alone, they flatten a trend at its ends, and that
    bias differs between shifted environments. Fitted to indicator columns, this is also a
    classifier, since their variance is Gini's impurity.
    """

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        min_samples_leaf: int = 2,
        oob_score: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.oob_score = oob_score
        self.random_state = random_state

    def fit(self, X: Array, y: Array) -> Self:
        # Trees work in single precision with fixed tolerances, so units would matter.
        self._origin, self._unit = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
        self._center, self._scale = y.mean(axis=0), y.std() or 1.0
        inputs = self._inputs(X)
        scaled = ((y - self._center) / self._scale).astype(np.float32).reshape(len(y), -1)
        self._slopes = np.linalg.lstsq(inputs.astype(float), scaled, rcond=1e-6)[0]
        targets = scaled - inputs @ self._slopes
        rng = np.random.RandomState(self.random_state)
        totals, counts = np.zeros(targets.shape), np.zeros((len(y), 1))
        self.trees_ = []
        with config_context(skip_parameter_validation=True, assume_finite=True):
            for _ in range(self.n_estimators):
                bag, rest = np.split(rng.permutation(len(y)), [(len(y) + 1) // 2])
                tree = DecisionTreeRegressor(
                    max_features=max(1, X.shape[1] // 3),
                    min_samples_leaf=self.min_samples_leaf,
                    random_state=rng,
                )
                self.trees_.append(tree.fit(inputs[bag], targets[bag], check_input=False))
                if self.oob_score:
                    predicted = tree.predict(inputs[rest], check_input=False)
                    totals[rest] += predicted.reshape(len(rest), -1)
                    counts[rest] += 1
        if self.oob_score:
            self.oob_prediction_ = self._outputs(inputs, totals / np.maximum(counts, 1))
        return self

    def predict(self, X: Array) -> Array:
        inputs = self._inputs(X)
        total = sum(tree.predict(inputs, check_input=False) for tree in self.trees_)
        return self._outputs(inputs, total / len(self.trees_))

    def _inputs(self, X: Array) -> Array:
        return np.ascontiguousarray((X - self._origin) / self._unit, dtype=np.float32)

    def _outputs(self, inputs: Array, from_trees: Any) -> Array:
        values = inputs @ self._slopes + from_trees.reshape(len(inputs), -1)
        return self._center + self._scale * values.reshape(-1, *np.shape(self._center))
