"""Every private or version-dependent name of another library."""

from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import (
    HasMethods,
    Interval,
    StrOptions,
    validate_parameter_constraints,
)

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # Before scikit-learn 1.9.

    class CallbackSupportMixin:  # type: ignore[no-redef]
        def set_callbacks(self, *callbacks: Any) -> Any:
            """Refuse, because this scikit-learn has no callbacks."""
            raise ImportError(
                "Callbacks need scikit-learn 1.9 or later. Upgrade it, or use verbose=1."
            )

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackSupportMixin", "HasMethods", "Interval", "StrOptions", "with_callbacks"]

Constraints = dict[str, list[Any]]


def check_arguments(constraints: Constraints, values: dict[str, Any], owner: str) -> None:
    validate_parameter_constraints(constraints, values, owner)


def check_parameters(estimator: BaseEstimator) -> None:
    estimator._validate_params()


def callback_context(estimator: Any, n_steps: int) -> Any:
    """Return the context of a fit's callbacks, or None where scikit-learn has none."""
    start = getattr(estimator, "_init_callback_context", None)
    return start and start(max_subtasks=n_steps)


def has_progress_callback(estimator: Any) -> bool:
    callbacks = getattr(estimator, "_skl_callbacks", [])
    return any(type(callback).__name__ == "ProgressBar" for callback in callbacks)


def transform_output(estimator: Any) -> str:
    """Return what `set_output` chose, for which there is no public getter."""
    chosen = getattr(estimator, "_sklearn_output_config", {})
    return chosen.get("transform", get_config()["transform_output"])
