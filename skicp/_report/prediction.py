"""What a summary says of the set that predicts."""

from skicp._prediction import (
    choose_predictive_set,
    error_of_all,
    is_chosen_or_quick,
    loss_name,
    why_passed_over,
)
from skicp._report.render import braces
from skicp._search import Fit
from skicp.effects import models_probabilities


def describe_prediction(fit: Fit) -> str:
    if not is_chosen_or_quick(fit):
        return (
            "The set that predict uses is chosen when you first predict, or read predictive_set_."
        )
    result, choice = fit.result, choose_predictive_set(fit, fit.plan.n_jobs)
    if choice.passed_over is not None:
        return why_passed_over(fit)
    outcome, status = result.outcomes.get(choice.columns), "accepted"
    if not choice.is_accepted:
        status = "not tested" if outcome is None or outcome.untested else "rejected"
    loss = loss_name(fit.sample, models_probabilities(fit.plan.model))
    return (
        f"predict uses {braces(result.named(choice.columns))} ({status}). Its {loss} on held-out "
        f"{choice.folds.unit} is {choice.error:.3g}; that of all columns is "
        f"{error_of_all(fit):.3g}."
    )
