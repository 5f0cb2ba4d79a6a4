"""What skicp's estimators share: cloning of pyGAM models, seeds and thread limits."""

import copy
from contextlib import AbstractContextManager
from functools import cache
from numbers import Integral
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from threadpoolctl import ThreadpoolController

from skicp.regression._foreign import is_pygam


class Estimator(BaseEstimator):
    """A scikit-learn estimator whose parameters may be raw pyGAM models."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too."""
        # pyGAM's own set_params ignores settings such as lam in silence.
        for key in list(params):
            name, _, setting = key.partition("__")
            model: Any = params.get(name, getattr(self, name, None))
            if is_pygam(model) and setting in model._plural:
                setattr(model, setting, params.pop(key))
        return super().set_params(**params)

    def __sklearn_clone__(self) -> Self:
        # pyGAM's get_params leaves out settings such as n_splines, so a clone would lose them.
        models = {k: v for k, v in self.get_params(deep=False).items() if is_pygam(v)}
        stripped = copy.copy(self)
        stripped.__dict__.update(dict.fromkeys(models))
        twin = BaseEstimator.__sklearn_clone__(stripped)
        twin.__dict__.update(copy.deepcopy(models))
        return twin


def draw_seed(random_state: Any) -> int:
    """Reduce any `random_state` to one integer, from which every set draws afresh."""
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def one_blas_thread() -> AbstractContextManager[Any]:
    """Threads slow down small matrices, and would make rounding depend on `n_jobs`."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
