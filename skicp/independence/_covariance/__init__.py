"""The default test, whose steps are on the manual's page "The method".

Scores of the target's residuals (`number_scores`, `likelihood_scores`) are compared across an
environment column (`comparison`, `many_environments`), with a variance that suits the rows'
dependence (`variances`, `series_variances`) and a statistic that suits their number
(`calibration`). The codes are regressed on the set first (`scores`), and a `second_look` discounts
what misfit could explain. `layout` chooses among these, `prepared` runs them for a set, and
`support` says which data they cannot serve.
"""
