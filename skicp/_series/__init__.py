"""Long-run variances and steps of a series, which the test and the bootstrap share."""
