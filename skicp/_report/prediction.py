"""What a summary says of the set that predicts."""

from skicp._prediction import choose_predictive_set, error_of_all, loss_name
from skicp._report.render import braces
from skicp._search import Fit
from skicp.effects import models_probabilities

_WHY_ALL = {
    "none near": "no tested set is near to invariant",
    "too costly": "the invariant sets predict far worse",
}


def describe_prediction(fit: Fit) -> str:
    result, choice = fit.result, choose_predictive_set(fit, fit.plan.n_jobs)
    outcome = result.outcomes.get(choice.columns)
    status = "not tested"
    if outcome is not None and not outcome.untested:
        status = "accepted" if outcome.pvalue > result.alpha else "rejected"
    why = f", because {_WHY_ALL[choice.reason]}" if choice.reason in _WHY_ALL else ""
    loss = loss_name(fit.sample, models_probabilities(fit.plan.model))
    return (
        f"predict uses {braces(result.named(choice.columns))} ({status}){why}. Its {loss} on "
        f"held-out {choice.held_out} is {choice.error:.3g}; that of all columns is "
        f"{error_of_all(fit):.3g}."
    )
