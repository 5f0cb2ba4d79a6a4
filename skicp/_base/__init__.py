"""What all of skicp's estimators, tests and regressors share."""
