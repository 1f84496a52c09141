"""Results that are kept for as long as the object that they were computed from."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

Function = TypeVar("Function", bound=Callable[..., Any])


def memoised(function: Function) -> Function:
    """Like `functools.cache`, but results go with the first argument; they must not refer to it."""
    results: WeakKeyDictionary[object, dict[Hashable, object]] = WeakKeyDictionary()

    @wraps(function)
    def cached(owner: object, *key: Hashable) -> object:
        known = results.setdefault(owner, {})
        if key not in known:
            known[key] = function(owner, *key)
        return known[key]

    return cast(Function, cached)
