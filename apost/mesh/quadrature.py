"""Working on a chunk of cells at a time, and on expressions that are constant in each."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from apost.parallel import Array
from apost.progress import report

#: How many numbers a chunk of cells may take, so that it stays in the cache.
_CHUNK = 2**19


def chunks(count: int, cost: int) -> Iterator[slice]:
    """Split `count` items of `cost` numbers each; there is always at least one chunk."""
    step = max(_CHUNK // max(cost, 1), 16)
    for i in range(0, max(count, 1), step):
        if i:
            report(f"{100 * i // count} %")
        yield slice(i, min(i + step, count))


def is_cellwise_constant(expression: Expr) -> bool:
    """Whether the expression is made of numbers, Constants and DG0 Functions alone."""
    return all(
        t.ufl_element().embedded_superdegree == 0
        if isinstance(t, fem.Function)
        else not isinstance(t, ufl.classes.GeometricQuantity)
        for t in traverse_unique_terminals(expression)
    )


def size(rows: Array) -> Array:
    """The largest magnitude in each row."""
    columns = np.abs(rows.T, order="C")  # many times faster than reducing along short rows
    return columns.max(axis=tuple(range(rows.ndim - 1)), initial=0)
