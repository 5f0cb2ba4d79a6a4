"""The estimators: parameters in, attributes out."""

from skicp._estimators.regressor import NonlinearICP

__all__ = ["NonlinearICP"]
