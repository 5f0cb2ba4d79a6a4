"""Bounds for counts of seeded draws, and small readers of a fit."""

import os

from scipy import stats

from skicp.testing import binomial_bound

# A rate that all draws would catch this often is what a pass ahead of time must rule out.
POWER = 0.9
# By Ville's inequality, that rate passes ahead of time in at most one of this many runs.
ODDS_TO_PASS = 20


def wants_all_draws():
    return bool(os.environ.get("SKICP_ALL_DRAWS"))


class Draws:
    """The outcomes of the seeds 0 to `n_draws - 1`, each worked out only when it is read."""

    def __init__(self, outcome, n_draws):
        self.outcome, self.n_draws = outcome, n_draws

    def __len__(self):
        return self.n_draws

    def __iter__(self):
        return map(self.outcome, range(self.n_draws))


def at_most(events, rate):
    """Is the count within its binomial bound? `Draws` may pass early, by Wald's sequential test."""
    n_draws = len(events)
    bound = binomial_bound(n_draws, rate)
    if bound >= n_draws:
        raise ValueError(f"With {n_draws} draws, a bound on the rate {rate:g} cannot fail.")
    if not isinstance(events, Draws) or wants_all_draws():
        return sum(events) <= bound
    faulty_rate = stats.beta.ppf(POWER, bound + 1, n_draws - bound)
    count, odds = 0, 1.0
    for event in events:
        count += event
        odds *= rate / faulty_rate if event else (1 - rate) / (1 - faulty_rate)
        if odds >= ODDS_TO_PASS or count > bound:
            break
    return count <= bound


def at_least(events, rate):
    if isinstance(events, Draws):
        return at_most(Draws(lambda seed: not events.outcome(seed), len(events)), 1 - rate)
    return at_most([not event for event in events], 1 - rate)


def kinds(estimator):
    return [found.kind for found in estimator.diagnostics_]


def text_of(estimator):
    return " ".join(estimator.summary().split())
