"""Checking the arguments of a collective call, so that it fails on all ranks or on none."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import numpy as np

from apost.parallel import together


class RanksDiffer(TypeError, ValueError):
    """The ranks made one call with different arguments. It is raised on all of them."""


@contextmanager
def checked(comm: MPI.Comm, **arguments: Any) -> Iterator[None]:
    """Run a block that checks arguments and does not communicate; then `check_alike`.

    What the block raises on one rank is raised on all.
    """
    with together(comm):
        yield
    check_alike(comm, **arguments)


def check_alike(comm: MPI.Comm, **arguments: Any) -> None:
    """Refuse arguments that differ in kind between the ranks. Collective.

    Such ranks would take different steps, and wait for each other for ever.
    """
    own = {name: _outline(value) for name, value in arguments.items()}
    first, *others = comm.allgather(own)
    for rank, other in enumerate(others, 1):
        for name in own:
            if first[name] != other[name]:
                raise RanksDiffer(
                    f"{name} is {first[name]:.80} on rank 0, but {other[name]:.80} on rank {rank}. "
                    "Give all ranks the same arguments: what one of them has read, broadcast."
                )


def _outline(value: Any) -> str:
    """What decides the steps of a call: not the digits of a number, nor the rows of an array."""
    if value is None or isinstance(value, str | bool | Integral):
        return str(value)
    if isinstance(value, Real):
        return "a number" if value and np.isfinite(float(value)) else str(float(value))
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_outline(k)}: {_outline(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(_outline, value)) + ")"
    if is_dataclass(value):
        return type(value).__name__ + _outline([getattr(value, f.name) for f in fields(value)])
    return f"a {type(value).__name__}"


def check_integer(name: str, value: Any, low: int, high: int) -> None:
    """Raise unless `value` is an integer from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}.")


def check_real(name: str, value: Any, low: float, high: float) -> None:
    """Raise unless `value` is a number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}.")
