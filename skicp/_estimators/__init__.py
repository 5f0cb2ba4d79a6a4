"""The estimators: parameters in, attributes out."""
