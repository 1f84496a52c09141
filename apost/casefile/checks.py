"""Checks of the values that a case file can hold."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from sys import float_info
from typing import Any

from apost.casefile.formula import check_formula, nearest

#: It takes a value and its dotted key, and raises a ValueError unless the value will do.
Check = Callable[[Any, str], None]


@contextmanager
def at(key: str) -> Iterator[None]:
    """Put the key before the message of bad input."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key}: {error}") from None


def locate(folder: Path, name: str) -> Path:
    """A path of the case file, which starts at that file's folder and may be in Windows' style."""
    return folder / Path(name.replace("\\", "/")).expanduser()


def such(what: str, test: Callable[[Any], Any]) -> Check:
    """Passes what passes the test; `what` says that in words."""

    def check(value: Any, key: str) -> None:
        if not test(value):
            shown = repr(value)
            raise ValueError(f"{key} must be {what}, not {shown[:60]}{'...' * (len(shown) > 60)}.")

    return check


def is_real(value: Any) -> bool:
    """Whether it is a finite number, and not a boolean."""
    return type(value) in (int, float) and abs(value) <= float_info.max


def is_list(value: Any, test: Callable[[Any], Any], *lengths: int) -> bool:
    """Whether it is a list, of one of these lengths or else not empty, whose items pass."""
    fits = isinstance(value, list) and (len(value) in lengths if lengths else len(value) > 0)
    return fits and all(map(test, value))


def is_positive(value: Any) -> bool:
    return is_real(value) and value > 0


def is_count(value: Any) -> bool:
    return type(value) is int and value > 0


def whole(low: int, high: int) -> Check:
    """An integer in a range."""
    return such(
        f"a whole number from {low} to {high}", lambda v: type(v) is int and low <= v <= high
    )


def choice(*words: str) -> Check:
    """One of some words."""

    def check(value: Any, key: str) -> None:
        if value not in words:
            raise ValueError(
                f"{key} cannot be {str(value)[:60]!r}. {nearest(str(value), words)} "
                f"The choices are {', '.join(map(repr, words))}."
            )

    return check


def scalar(value: Any, key: str) -> None:
    """A number or a formula."""
    such("a number, or a formula in quotes", lambda v: is_real(v) or isinstance(v, str))(value, key)
    if isinstance(value, str):
        with at(key):
            check_formula(value, any_field=True)  # the mesh is not yet read


def scalars(what: str, *lengths: int) -> Check:
    """A list of scalars, of one of these lengths; `what` says that in words."""

    def check(value: Any, key: str) -> None:
        such(what, lambda v: is_list(v, lambda _: True, *lengths))(value, key)
        for entry in value:
            scalar(entry, key)

    return check


def tensor(value: Any, key: str) -> None:
    """A scalar, or a diagonal or a matrix of them."""
    rows = value if isinstance(value, list) else [value]
    if isinstance(value, list):
        matrix = is_list(value, lambda row: isinstance(row, list) and len(row) == len(value), 2, 3)
        diagonal = is_list(value, lambda entry: not isinstance(entry, list), 2, 3)
        such("a scalar, a diagonal or a square matrix", lambda _: matrix or diagonal)(value, key)
    for row in rows:
        for entry in row if isinstance(row, list) else [row]:
            scalar(entry, key)


def by_name(each: Check, otherwise: Check | None = None) -> Check:
    """A table with names of the user's choice, or else one value."""

    def check(value: Any, key: str) -> None:
        if not isinstance(value, dict):
            return (otherwise or TABLE)(value, key)
        for name, item in value.items():
            each(item, f"{key}.{name}")

    return check


TABLE = such("a table of keys", lambda v: isinstance(v, dict))
SWITCH = such("true or false", lambda v: isinstance(v, bool))
NUMBER = such("a number", is_real)
ENDS = such("two ascending coordinates", lambda v: is_list(v, is_real, 2) and v[0] < v[1])
POSITIVE = such("a positive number", is_positive)
PATH = such(
    "a path in quotes (use / or 'single quotes', since \\ starts an escape)",
    lambda v: isinstance(v, str) and v and not re.search(r"[\0-\x1f]", v),
)
GROUPS = such(
    "a group's name or number, or a list of them",
    lambda v: is_list(v if isinstance(v, list) else [v], lambda name: type(name) in (str, int)),
)
RANGE = such("the first and last cell, as [1, 48]", lambda v: is_list(v, is_count, 2))
