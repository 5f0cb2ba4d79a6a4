"""From a sample and a test to a fit: sets go in, p-values come out, and claims follow.

Read `fit.py` first. It calls the others in this order:

- `screening` chooses the columns, and `space` lists their sets.
- `search` has `tester` test those sets, which runs the test through an `evaluator`.
- `rechecks` names the rejections that must be tested again before a claim may rest on them.
- `identifiers` finds the sets whose pass is no evidence, since they identify an environment.
- `tolerance` estimates how far the environments are off. The search is then repeated at that.
- `result` turns the outcomes into claims.

A claim says that some columns hold a parent, because every set that lacks them was rejected. It is
wrong only if the set of parents was rejected, or was never tested. The test's level bounds the
first, provided that the rejection is the test's last word: see `rechecks`. The second needs
screening or `max_set_size`, and `fit.check_screened_claims` guards against it after screening.
"""
