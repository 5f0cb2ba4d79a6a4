"""InvariantGraph: its estimator, the knowledge that it takes, and what it reports."""
