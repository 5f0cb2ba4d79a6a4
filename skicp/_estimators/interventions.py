"""The methods that ask what an intervention would do."""

from typing import Any

from skicp._estimators.waiting import querying
from skicp._search import fit_of
from skicp.effects import Effect, effect_frame, estimate_effect


class InterventionMixin:
    """Hands the fit and the arguments to `skicp.effects`."""

    n_jobs: int | None

    def predict_intervention(
        self,
        X: Any,
        do: Any = None,
        *,
        sets: Any = None,
        interval: str = "confidence",
        simultaneous: bool = False,
        average: bool = False,
        bootstrap: str = "auto",
        n_bootstrap: int = 200,
        block_length: int = 3,
    ) -> Effect:
        """Estimate E[Y | do(X = x)] for each row, with a band.

        All candidates are held at their values, so nothing flows through other columns.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The values that the candidates are set to.
        do : dict, table or None, default=None
            Overwrites columns of `X`. A dict maps a label to a scalar, to one value per row, or
            to a function of the column, as an array in which dates, durations and booleans
            keep their types. A table replaces all of `X`.
        sets : list of sets, optional
            Use these sets, on your own assumption that one of them is the set of parents. By
            default, all sets that were not rejected; a rejected model then raises.
        interval : {"confidence", "prediction"}, default="confidence"
            Cover the expected target, or a new observation of it.
        simultaneous : bool, default=False
            Cover all rows at once, not each on its own.
        average : bool, default=False
            Return one row: the mean over the given rows, with its own interval.
        bootstrap : {"auto", "wild", "groups", "block", "series"}, default="auto"
            Redraw noise by row, by whole group, in blocks of time, or in windows that suit a
            series. ``"auto"`` follows what `fit` was given; see :doc:`/interventions`.
        n_bootstrap : int, default=200
            The number of bootstrap draws, from 20 to 100,000.
        block_length : int, default=3
            The length of a block, in time steps.

        Returns
        -------
        Effect
            The estimate and its band, at level ``1 - 2 * alpha``.
        """
        return self._effect(X, do, locals(), is_contrast=False)

    def average_causal_effect(
        self,
        X: Any,
        do: Any,
        *,
        sets: Any = None,
        interval: str = "confidence",
        simultaneous: bool = False,
        average: bool = False,
        bootstrap: str = "auto",
        n_bootstrap: int = 200,
        block_length: int = 3,
    ) -> Effect:
        """Estimate E[Y | do(X = x̃)] - E[Y | do(X = x)] for each row, with a band.

        The effect is direct: all other candidates are held at their values. Where x̃ equals
        x, the estimate and the confidence band are exactly 0.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The baseline x.
        do : dict or table
            Makes x̃ from x. A dict maps a label to a scalar, to one value per row, or to a
            function of the column. A table is x̃ itself.
        sets : list of sets, optional
            As in :meth:`predict_intervention`.
        interval : {"confidence", "prediction"}, default="confidence"
            Cover the expected difference, or the difference between two independent new
            observations.
        simultaneous, average, bootstrap, n_bootstrap, block_length
            As in :meth:`predict_intervention`.

        Returns
        -------
        Effect
            The estimate and its band, at level ``1 - 2 * alpha``.
        """
        return self._effect(X, do, locals(), is_contrast=True)

    def effect_table(self, X: Any = None) -> Any:
        """Return the effect of a usual step in each candidate, averaged over rows.

        A number moves from its lower to its upper quartile. A category has a row for each level,
        against the commonest. All other candidates are held at their values.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            The rows to average over; by default those of `fit`.

        Returns
        -------
        data frame
            Indexed by candidate, with ``step``, ``estimate``, ``lower``, ``upper`` and
            ``decided``, as in :class:`~skicp.effects.Effect`. Report an estimate only where it is
            decided. A classifier's also has the ``class`` whose probability changes.
        """
        return self._effect_table(X, None)

    def _effect_table(self, X: Any, horizon: Any) -> Any:
        with querying(self, "effect"):
            return effect_frame(fit_of(self), X, horizon, type(self).__name__, self.n_jobs)

    def _effect(self, X: Any, do: Any, options: dict[str, Any], is_contrast: bool) -> Effect:
        if is_contrast and do is None:
            raise ValueError("An effect needs an intervention. Pass do={label: value}.")
        owner = type(self).__name__
        with querying(self, "effect"):
            return estimate_effect(
                fit_of(self),
                X,
                do,
                options,
                is_contrast=is_contrast,
                owner=owner,
                n_jobs=self.n_jobs,
            )
