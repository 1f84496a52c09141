"""Copies of the Constants and Functions in a problem's data, which the user may go on changing."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from apost.mesh.transfer import copy_constants
from apost.parallel import Array, anywhere

Written = TypeVar("Written", Expr, ufl.Form)


class Snapshot:
    """The values that the Constants and Functions in some expressions have now. Collective.

    Args:
        comm: The communicator.
        expressions: The expressions.
        like: A snapshot whose copies are shared.
    """

    def __init__(
        self, comm: MPI.Comm, expressions: Iterable[Expr], like: Snapshot | None = None
    ) -> None:
        self._comm = comm
        self._copies: dict[Expr, Expr] = dict(like._copies) if like else {}
        found = {t for e in expressions for t in traverse_unique_terminals(e)} - set(self._copies)
        constants = [t for t in found if isinstance(t, fem.Constant)]
        self._copies |= copy_constants(constants)
        functions = (t for t in found if isinstance(t, fem.Function))
        self._copies |= {u: frozen(u) for u in sorted(functions, key=fem.Function.count)}

        # Where a Constant is zero or infinite, whole steps are left out, and all ranks must agree.
        values = [self._copies[c].value for c in sorted(constants, key=ufl.Constant.count)]
        special = sorted((not value.any(), bool(np.isinf(value).any())) for value in values)
        if any(other != special for other in comm.allgather(special)):
            raise ValueError("A Constant of the problem differs between the ranks. Set it on all.")

    def frozen(self, written: Written) -> Written:
        """An expression or a form with the copies in the place of their originals."""
        return ufl.replace(written, self._copies)

    def live(self, written: Written) -> Written:
        """The reverse of `frozen`."""
        return ufl.replace(written, {copy: original for original, copy in self._copies.items()})

    def is_current(self, kind: type = Expr) -> bool:
        """Whether the originals of this kind still equal their copies, on all ranks. Collective."""
        same = all(
            np.array_equal(_values(original), _values(copy), equal_nan=True)
            for original, copy in self._copies.items()
            if isinstance(original, kind)
        )
        return not anywhere(self._comm, not same)


def frozen(function: fem.Function) -> fem.Function:
    """A copy whose ghost values are those of their owners. Collective."""
    copy = function.copy()
    copy.x.scatter_forward()
    return copy


def _values(terminal: fem.Function | fem.Constant) -> Array:
    if isinstance(terminal, fem.Constant):
        return terminal.value
    return terminal.x.array[: terminal.x.index_map.size_local * terminal.x.block_size]
