"""Warnings and errors that skicp raises."""

__all__ = [
    "AssumptionWarning",
    "DependentRowsWarning",
    "ExtrapolationWarning",
    "LongWaitWarning",
    "LowPowerWarning",
    "ModelRejectedError",
    "ModelRejectedWarning",
    "SetEvaluationError",
    "TruncationWarning",
    "UndecidedEffectWarning",
]


class ModelRejectedWarning(UserWarning):
    """Every set was rejected, so the data support no claim about the causes."""


class AssumptionWarning(UserWarning):
    """There are signs that an assumption fails, or a result rests on an untested one."""


class UndecidedEffectWarning(AssumptionWarning):
    """The data do not settle whether the moved column is a cause, so an estimate may mislead."""


class DependentRowsWarning(UserWarning):
    """A method treats as independent rows that are not, so its error rate is not kept."""


class ExtrapolationWarning(UserWarning):
    """An intervention lies outside the data that the models were fitted on."""


class LowPowerWarning(UserWarning):
    """A test cannot reject, whatever the truth, with these data or settings."""


class LongWaitWarning(UserWarning):
    """A search, an effect or a first prediction is going to take more than a minute."""


class TruncationWarning(UserWarning):
    """A list was cut at its stated limit."""


class ModelRejectedError(ValueError):
    """An effect was asked of a model in which every set was rejected."""


class SetEvaluationError(RuntimeError):
    """A test or regressor failed on one set, which then has no verdict."""
