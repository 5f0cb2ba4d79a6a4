"""Bounds for counts of seeded draws, and small readers of a fit."""

from skicp.testing import binomial_bound


def at_most(events, rate):
    bound = binomial_bound(len(events), rate)
    if bound >= len(events):
        raise ValueError(f"With {len(events)} draws, a bound on the rate {rate:g} cannot fail.")
    return sum(events) <= bound


def at_least(events, rate):
    return at_most([not event for event in events], 1 - rate)


def kinds(estimator):
    return [found.kind for found in estimator.diagnostics_]


def text_of(estimator):
    return " ".join(estimator.summary().split())
