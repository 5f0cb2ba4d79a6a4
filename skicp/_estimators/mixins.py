"""The methods that ask what an intervention would do, and those that select features."""

from typing import Any

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from skicp._base.warning import warn
from skicp._compat import transform_output
from skicp._data.building import take_columns
from skicp._data.sample import Array, Label
from skicp._runtime.progress import querying
from skicp._search.fit import fit_of
from skicp.effects import Effect
from skicp.effects._query import estimate_effect
from skicp.effects._sizes import effect_frame
from skicp.effects._stability import stability_frame

SELECTIONS = {
    "parents": "causal_parents_",
    "ancestors": "causal_ancestors_",
    "predictive": "predictive_set_",
    "all": "candidates_",
}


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
            Return one row: the debiased mean over the given rows, with its own interval. It needs
            no draws, so `bootstrap` only says which rows are dependent.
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
        simultaneous, average : bool, default=False
            Cover all rows at once, or their debiased mean.
        bootstrap : str, default="auto"
            As in :meth:`predict_intervention`.
        n_bootstrap, block_length : int, default=200 and 3
            As in :meth:`predict_intervention`.

        Returns
        -------
        Effect
            The estimate and its band, at level ``1 - 2 * alpha``.
        """
        return self._effect(X, do, locals(), is_contrast=True)

    def effect_table(
        self,
        X: Any = None,
        *,
        steps: Any = None,
        by: Any = None,
        sample_weight: Any = None,
        scale: str = "difference",
    ) -> Any:
        """Return the effect of a step in each candidate, averaged over rows or subgroups.

        All other candidates are held at their values. Estimates are debiased, so they do not rely
        on the model's having found every interaction; see :doc:`/interventions`.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            The rows to average over; by default those of `fit`.
        steps : list of labels or dict, optional
            The candidates to report, by default all. A dict maps a label to its (from, to). Without
            one, a number moves from its lower to its upper quartile, and a category from its
            commonest level to each other one.
        by : label or array-like of shape (n_samples,), optional
            Each row's subgroup: a column, or one value for each row. It must be no effect of the
            target, or of a moved column.
        sample_weight : array-like of shape (n_samples,), optional
            Survey weights, of any scale. The effect is then the population's.
        scale : {"difference", "ratio"}, default="difference"
            How the two averages are compared.

        Returns
        -------
        data frame
            Indexed by candidate, with ``step``, ``estimate``, ``lower``, ``upper`` and
            ``decided``, as in :class:`~skicp.effects.Effect`. Report an estimate only where it is
            decided; a warning says where the rows cannot answer. A classifier's also has the
            ``class`` whose probability changes. With `by`, there is a row for each ``subgroup``,
            and ``pvalue_equal`` tests that the step has one effect in all of them.
        """
        return self._effect_table(X, locals())

    def stability_table(
        self, columns: Any = None, *, steps: Any = None, confidence_level: float = 0.9
    ) -> Any:
        """Say which candidates' relationships with the target are the same in all environments.

        It works whether or not any set was accepted. A stable relationship is no proof of a cause,
        since an effect of the target can be stable too. See :doc:`/stability`.

        Parameters
        ----------
        columns : label or list of labels, optional
            The candidates to report, by default all. Of more than 40, the default is those that
            screening kept, or else those that add to the fit. The default ones are held still.
        steps : dict, optional
            Maps a label to its (from, to). Other candidates take the step of :meth:`effect_table`,
            and a category does so for its 20 commonest levels.
        confidence_level : float, default=0.9
            The level of both intervals.

        Returns
        -------
        data frame
            Indexed by candidate. ``estimate`` is what goes with the ``step`` within an environment,
            averaged over environments, and ``lower`` and ``upper`` are its confidence interval. For
            classes it is a log odds ratio, and for survival a log hazard ratio. ``spread`` is its
            standard deviation between environments, and ``pvalue_equal`` tests that it is the same
            in all. ``new_lower`` and ``new_upper`` are its prediction interval for a new
            environment, which needs three. The ``verdict`` is ``"stable"`` if that interval
            excludes 0, else ``"varies"`` if ``pvalue_equal`` is at most `alpha`, and else
            ``"unclear"``. Of more than two classes, each ``class`` is compared with the commonest.
            If a candidate is constant within each environment, ``between_environments`` marks its
            row, which compares whole environments.
        """
        return stability_frame(fit_of(self), columns, steps, confidence_level)

    def _effect_table(self, X: Any, options: dict[str, Any]) -> Any:
        with querying(self, "effect"):
            return effect_frame(fit_of(self), X, options, type(self).__name__, self.n_jobs)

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


class SelectionMixin(SelectorMixin):
    """Keeps the columns that `selection` names."""

    selection: Any

    @property
    def selection_(self) -> str:
        """The choice in `selection` that is used: the first that is not empty, or else the last."""
        check_is_fitted(self)
        *preferred, last = read_selection(self.selection)
        return next((name for name in preferred if getattr(self, SELECTIONS[name])), last)

    def transform(self, X: Any) -> Any:
        """Keep the columns that `selection` names.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates. Environment, groups and time columns may be left out.

        Returns
        -------
        ndarray or data frame
            The selected columns, with their values unchanged. `set_output` chooses the type.
        """
        selected = self._selected()
        positions = fit_of(self).schema.positions_in(X, type(self).__name__)
        if not selected:
            order = tuple(dict.fromkeys([*read_selection(self.selection), "predictive", "all"]))
            warn(
                f"No features were selected with selection={self.selection!r}. That does not "
                "mean that there are no causes; see summary(). Most later steps need a column. To "
                f"hand some on that need not be causes, set selection={order!r}.",
                UserWarning,
            )
        return take_columns(X, [positions[label] for label in selected], transform_output(self))

    def inverse_transform(self, X: Any) -> Array:
        """Put the selected columns back in their places, with zeros in all others.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_selected)
            What :meth:`transform` returned, which may have no column.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The columns as in `fit`.
        """
        if self._selected() or np.shape(X)[1:] != (0,):
            return super().inverse_transform(X)
        return np.zeros((len(X), len(self._get_support_mask())))

    def _get_support_mask(self) -> Array:
        selected = set(self._selected())
        return np.array([label in selected for label in fit_of(self).schema.labels])

    def _selected(self) -> tuple[Label, ...]:
        return getattr(self, SELECTIONS[self.selection_])


def read_selection(selection: Any) -> list[str]:
    """Return the choices in their order. A set has none, and is refused."""
    names = list(selection) if isinstance(selection, list | tuple) else [selection]
    if not names or not all(isinstance(name, str) and name in SELECTIONS for name in names):
        raise ValueError(
            f"selection must be one of {list(SELECTIONS)}, or a tuple of those in order of "
            f"preference; got {selection!r}."
        )
    return names
