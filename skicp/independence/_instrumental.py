"""The test that uses the environments as instruments, and so allows for hidden confounders."""

import numpy as np
from scipy import special

from skicp._data.sample import (
    Array,
    Columns,
    Sample,
    UntestableError,
    encode,
    feature_owners,
    standardize,
)
from skicp.independence._anderson_rubin import InstrumentMoments
from skicp.independence._base import COMMON_CONSTRAINTS, IndependenceTest, Note, Offers
from skicp.independence._prepared import NO_EVIDENCE, PreparedTest, Verdict, bonferroni

# With fewer independent units for each instrument, their covariance matrix is mostly noise.
_UNITS_PER_INSTRUMENT = 3
# The rows' products of variables and instruments are held at once.
_MOST_VALUES = 3 * 10**8
# A local minimum could tip a p-value in this range, so the search starts from every solution.
_IN_DOUBT = (1e-5, 0.2)


class InstrumentalTest(IndependenceTest):
    r"""Test whether some linear function of the set leaves residuals with one mean everywhere.

    The environments serve as instruments, so a hidden cause of both the target and its parents
    does no harm, if the environments do not act on it. The price is that **the target must be
    linear in its parents**. Effects come from the same statistic, and their bands can be infinite.
    Columns in a search's `always_include` are controls, which no hidden cause may affect. A
    continuous environment is one instrument: a line. See :doc:`/hidden_causes`.

    Parameters
    ----------
    missing : {"raise", "drop"}, default="raise"
        Whether to use only the complete rows; see :ref:`missing-values`.
    environment_type : {"auto", "discrete", "continuous"}, default="auto"
        How to read the environment; see :ref:`environment-types`.

    Attributes
    ----------
    pvalue_ : float
        The p-value. It is 1 for a set with as many columns as there are instruments.
    statistic_ : float
        Anderson and Rubin's statistic at its minimum over the slopes.

    See Also
    --------
    ResidualCovarianceTest : The default, which is nonlinear, and allows no hidden confounder.

    Notes
    -----
    With the centred codes :math:`z` of the environments, the null is that
    :math:`E[z (y - x'\beta)] = 0` for some :math:`\beta`. The statistic has a variance that is
    robust to unequal spreads and to `groups`. Its degrees of freedom are the number of instruments
    less that of the set's columns; see :doc:`/method`.

    Examples
    --------
    >>> rng, site = np.random.default_rng(0), np.arange(900) % 3
    >>> hidden = rng.normal(size=900)
    >>> x = site + hidden + rng.normal(size=900)
    >>> InstrumentalTest().fit(x[:, None], x - 2 * hidden, environment=site).pvalue_ > 0.05
    True
    """

    _parameter_constraints = {
        key: COMMON_CONSTRAINTS[key] for key in ("environment_type", "missing")
    }

    def __init__(self, *, missing: str = "raise", environment_type: str = "auto") -> None:
        self.missing = missing
        self.environment_type = environment_type

    def _offers(self) -> Offers:
        # Any target and known columns get as far as `_check_support`, which says why they fail.
        return Offers(
            any_target=True,
            known_columns=True,
            groups=True,
            effects="instruments",
            relative_cost=1.0,
            advice=("transform the target or the candidates, as this test is linear",),
        )

    def _prepare(self, sample: Sample, seed: int) -> PreparedTest:
        return _Prepared(sample)

    def _check_support(self, sample: Sample) -> list[Note]:
        if not sample.has_numeric_targets:
            raise ValueError(
                "InstrumentalTest needs a target that is linear in its parents, which more than "
                "two classes and survival times are not. Use ResidualCovarianceTest."
            )
        if sample.known:
            raise ValueError(
                "InstrumentalTest cannot use non_descendants: with a hidden confounder, the target "
                "depends on them even given its parents. Leave them out, or pass columns that no "
                "hidden cause affects in always_include."
            )
        super()._check_support(sample)
        count, n_units = n_instruments(sample), sample.n_groups or sample.n_rows
        if n_units < _UNITS_PER_INSTRUMENT * count:
            raise UntestableError(
                f"{count:,} instruments need {_UNITS_PER_INSTRUMENT} times as many independent "
                f"rows or groups, and there are {n_units:,}. Merge environments, or use finer "
                "groups."
            )
        if sample.n_rows * count * (len(sample.candidates) + 1) > _MOST_VALUES:
            raise ValueError(
                f"{count:,} instruments on {sample.n_rows:,} rows are too many for "
                "InstrumentalTest's memory. Merge environments, or screen the candidates."
            )
        return [("The target was taken to be linear in its parents.", None)]


def n_instruments(sample: Sample) -> int:
    return sum(column.n_features(drop_first=True) for column in sample.environments)


def instruments(sample: Sample) -> Array:
    """Return, as columns, each environment's indicator, or a continuous environment itself."""
    return standardize(encode(sample.environments, sample.n_rows))


def uses_up_instruments(sample: Sample, columns: Columns) -> bool:
    """Tell whether a set has a slope for each instrument, so that it could never be rejected."""
    tested = [c for c in sample.select(sample.varying(columns)) if c.label not in sample.controls]
    return sum(c.n_features(drop_first=True) for c in tested) >= n_instruments(sample)


class _Prepared(PreparedTest):
    """The moments of all targets and candidates, from which each set takes its own."""

    def __init__(self, sample: Sample) -> None:
        is_control = [column.label in sample.controls for column in sample.candidates]
        others = [k for k in sample.varying(range(len(is_control))) if not is_control[k]]
        features = standardize(sample.matrix(others))
        self.n_targets = len(sample.targets)
        self.owners = np.array(others, dtype=np.intp)[feature_owners(sample.select(others))]
        self.moments = InstrumentMoments.of(
            np.hstack([standardize(sample.y), features]),
            instruments(sample),
            standardize(sample.matrix(np.flatnonzero(is_control).tolist())),
            sample.groups,
        )

    def evaluate(self, columns: Columns) -> Verdict:
        own = self.n_targets + np.flatnonzero(np.isin(self.owners, columns))
        of_targets = (self.moments.of_variables(np.append(k, own)) for k in range(self.n_targets))
        return bonferroni(map(_verdict, of_targets))


def _verdict(moments: InstrumentMoments) -> Verdict:
    starts = moments.starts()
    rank = moments.independent(np.eye(len(moments.gram))[:, 1:]).shape[1]
    degrees_of_freedom = moments.n_instruments - rank
    if degrees_of_freedom <= 0 or len(starts) == rank:
        # Some slopes fit every instrument, or the target itself.
        return NO_EVIDENCE
    statistic = moments.minimum(starts)[0]
    if _IN_DOUBT[0] < special.chdtrc(degrees_of_freedom, statistic) < _IN_DOUBT[1]:
        statistic = moments.minimum(starts, len(starts))[0]
    return Verdict(float(special.chdtrc(degrees_of_freedom, statistic)), statistic)
