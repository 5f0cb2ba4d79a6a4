"""A cache that lives as long as the object that it describes, but outside it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

T = TypeVar("T")


def once_per_object(function: Callable[..., T]) -> Callable[..., T]:
    """Remember a function's value for its first argument, which must be immutable.

    Later arguments must not affect the value. The value must not refer to the first argument, or
    neither would ever be freed.
    """
    values: WeakKeyDictionary[Any, T] = WeakKeyDictionary()

    @wraps(function)
    def remembering(owner: Any, *arguments: Any) -> T:
        if owner not in values:
            values[owner] = function(owner, *arguments)
        return values[owner]

    return remembering
