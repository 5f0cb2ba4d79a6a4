"""Predictions for a new site: the choice of a set, its model, and an interval."""
