"""From a fit and the arguments of a query to predictions and effects."""

from numbers import Integral
from typing import Any

from skicp._base import fresh
from skicp._compat import Constraints, Interval, StrOptions, check_arguments
from skicp._data import Columns, intervene, read_sets
from skicp._search import Fit
from skicp.effects._bands import Query
from skicp.effects._bootstrap import SCHEMES
from skicp.effects._predictor import Predictor, Resampling
from skicp.effects._result import Effect
from skicp.effects._support import warn_if_outside
from skicp.exceptions import ModelRejectedError
from skicp.sets import union

_OPTIONS: Constraints = {
    "interval": [StrOptions({"confidence", "prediction"})],
    "simultaneous": ["boolean"],
    "average": ["boolean"],
    "bootstrap": [StrOptions(set(SCHEMES))],
    "n_bootstrap": [Interval(Integral, 20, None, closed="left")],
    "block_length": [Interval(Integral, 1, None, closed="left")],
}


def predictor_of(fit: Fit) -> Predictor:
    if "predictor" not in fit.derived:
        model = fresh(fit.plan.model, fit.plan.seed)
        fit.derived["predictor"] = Predictor(model, fit.sample, fit.plan.seed)
    return fit.derived["predictor"]


def predictive_set(fit: Fit, n_jobs: int | None) -> Columns:
    return predictor_of(fit).best_set(fit.result.accepted or [fit.result.closest], n_jobs)


def estimate_effect(
    fit: Fit,
    X: Any,
    do: Any,
    options: dict[str, Any],
    *,
    is_contrast: bool,
    owner: str,
    n_jobs: int | None,
) -> Effect:
    result, sets = fit.result, options["sets"]
    check_arguments(_OPTIONS, options, owner)
    sample, prediction = fit.sample, options["interval"] == "prediction"
    if len(sample.targets) > 1:
        raise ValueError("Effects are for one target. Fit each column of y on its own.")
    if prediction and options["average"]:
        raise ValueError("An average is no observation. Use interval='confidence' with it.")
    if sets is None and not result.accepted:
        raise ModelRejectedError(
            "Every set was rejected, so the data support no model of an intervention. See "
            "summary() for what to try, or pass sets=[...] to assume one."
        )
    chosen = result.not_rejected() if sets is None else read_sets(sets, fit.schema)
    baseline = fit.schema.read(X, owner)
    table = intervene(X, baseline, do, fit.schema, owner)
    query = Query(
        table,
        baseline if is_contrast else None,
        fit.plan.alpha,
        prediction,
        options["simultaneous"],
        options["average"],
    )
    changed = tuple(k for k, column in enumerate(table) if column is not baseline[k])
    warn_if_outside([table, baseline] if is_contrast else [table], union(chosen), changed, sample)
    resampling = Resampling(options["bootstrap"], options["n_bootstrap"], options["block_length"])
    return predictor_of(fit).effect(chosen, query, resampling, n_jobs)
