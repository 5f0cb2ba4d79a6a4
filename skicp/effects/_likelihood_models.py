"""The additive models of classes and survival, whose refits are one Newton step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from skicp._data import Array, Column, Columns, Sample
from skicp.effects._bootstrap import Resampling, noise_chunks
from skicp.effects._models import Functions, Models, Refits
from skicp.regression import AdditiveModel, Predictors, likelihood_of

# As for a number, bands come from a lighter fit than the best one.
_LIGHTER = 4.0


@dataclass(frozen=True)
class _Probabilities:
    """`n_classes` counts those that the fitted rows lack, too; it is 0 for survival."""

    predictors: Predictors
    transform: Callable[[Array], Array]
    present: Array
    n_classes: int

    def __call__(self, table: Sequence[Column]) -> Array:
        values = self.transform(self.predictors(table))
        if len(self.present) >= self.n_classes:
            return values
        complete = np.zeros((*values.shape[:2], self.n_classes))
        complete[..., self.present] = values
        return complete


class LikelihoodModels(Models):
    def __init__(self, model: AdditiveModel, sample: Sample, seed: int) -> None:
        self.sample, self.seed = sample, seed
        self.likelihood = likelihood_of(sample.targets[0], sample.durations)
        self.shared = model.prepare(sample.candidates, self.likelihood, sample.n_rows)

    def predictor(self, columns: Columns, which: int = 0) -> Functions:
        """Return the classes' probabilities, or a survival target's risk score."""
        coefficients = self.shared.fit(columns).coefficients[None]
        if self.sample.durations is not None:
            return self.shared.functions(columns, coefficients).splines
        return self._probabilities(columns, coefficients)

    def held_out_residuals(self, columns: Columns, which: int = 0) -> Array:
        """These models are rigid enough for their own residuals to serve."""
        residuals = self.shared.fit(columns).state.residuals
        return residuals[min(which, len(residuals) - 1)]

    def own_residuals(self, columns: Columns) -> Array:
        return self.shared.fit(columns).state.residuals

    def explained(self, columns: Columns) -> float:
        """The loss on new rows is estimated by Takeuchi's criterion, which allows for groups."""
        fit, clusters, optimism = self.shared.fit(columns), self.sample.clusters, 0.0
        for residuals, inverse in zip(fit.state.residuals, fit.inverses, strict=True):
            scores = fit.features[1:] * residuals
            if clusters is not None and len(scores):
                scores = np.array([np.bincount(clusters, row) for row in scores])
            optimism += np.vdot(inverse[1:, 1:], scores @ scores.T)
        return self.likelihood.explained(fit.state.loss + optimism)

    def refits(self, columns: Columns, resampling: Resampling, budget: float) -> Refits:
        best, light = (self.shared.fit(columns, lighter) for lighter in (1.0, _LIGHTER))
        estimate, center = (
            self.likelihood.linearise(fit, resampling.horizon) for fit in (best, light)
        )
        residuals = light.state.residuals[-1]
        scheme = resampling.scheme_for(self.sample).suited_to(residuals)
        rng, draws = np.random.default_rng([self.seed, 4]), []
        for signs in noise_chunks(scheme, np.ones(len(residuals)), resampling.n_draws, self.seed):
            # The prior's noise stands for the bias of smoothing.
            prior = rng.normal(size=(len(signs), *light.coefficients.shape)) * np.sqrt(
                light.penalty
            )
            draws.append(center.coefficients + center.shifts(signs, prior))
        coefficients = np.concatenate([[estimate.coefficients, center.coefficients], *draws])
        functions = self._probabilities(columns, coefficients)
        return Refits([functions], residuals[:0], coefficients.nbytes, scheme.n_units, (0.0, 1.0))

    def _probabilities(self, columns: Columns, coefficients: Array) -> _Probabilities:
        target, predictors = self.sample.targets[0], self.shared.functions(columns, coefficients)
        present = np.unique(target.values).astype(int)
        return _Probabilities(
            predictors, self.likelihood.probabilities, present, len(target.levels or ())
        )
