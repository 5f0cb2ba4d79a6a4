"""MechanismChangeDetector: its estimator, its search, and what it reports."""
