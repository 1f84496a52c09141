"""Static condensation of cell systems, and what the global solve needs to know of a form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from apost.assembly.terms import Term
from apost.parallel import Array, anywhere, total
from apost.problem import Data
from apost.solvers.local import invert
from apost.spaces.rows import apply


class Condensed(NamedTuple):
    """The cell systems A x = b with their interior unknowns eliminated.

    With x = (y, z), the kept unknowns y and the interior ones z satisfy::

        (A_yy - A_yz A_zz^-1 A_zy) y = b_y - A_yz A_zz^-1 b_z,   or   matrix y = load
        z = A_zz^-1 b_z - A_zz^-1 A_zy y,                        or   z = shift + extension y
    """

    matrix: Array
    load: Array
    extension: Array
    shift: Array

    @staticmethod
    def empty(cells: int, kept: int, size: int) -> Condensed:
        """Room for the systems of all cells, to be filled by `put`."""
        shapes = ((kept, kept), (kept,), (size - kept, kept), (size - kept,))
        return Condensed(*(np.empty((cells, *shape)) for shape in shapes))

    @np.errstate(invalid="ignore")  # a singular cell is reported later, on all ranks
    def put(self, cells: slice | Array, A: Array, b: Array, *, symmetric: bool = True) -> None:
        """Condense the systems A (cells, size, size) and b (cells, size) of a slice of cells."""
        kept = self.matrix.shape[1]
        if kept == A.shape[1]:
            self.matrix[cells], self.load[cells] = A, b
            return
        y, z = slice(kept), slice(kept, None)
        inverse = invert(A[:, z, z], symmetric=symmetric)
        extension = np.matmul(-inverse, A[:, z, y], out=self.extension[cells])
        shift = self.shift[cells] = apply(inverse, b[:, z])
        np.add(A[:, y, y], A[:, y, z] @ extension, out=self.matrix[cells])
        self.load[cells] = b[:, y] - apply(A[:, y, z], shift)

    def interior(self, kept: Array) -> Array:
        """The interior unknowns z, given the kept ones."""
        return self.shift + apply(self.extension, kept)

    def reduced(self, b: Array | None) -> Array | None:
        """The `load` that another b would give, if the systems are symmetric."""
        kept = self.matrix.shape[1]
        return None if b is None else b[:, :kept] + np.vecmat(b[:, kept:], self.extension)


def hybridize(H: Array, e: Array) -> tuple[Array, Array]:
    """Invert H (cells, n, n) under the constraint that fixes a cell's total outflow e . q.

    Returns:
        S and w such that q = F w - S g minimises q . H q / 2 + g . q subject to e . q = F. They are
        w = H^-1 e / (e . H^-1 e) and S = H^-1 - H^-1 e w^T. Where e is zero, so is w.
    """
    inverse, e = invert(H), np.broadcast_to(e, H.shape[:2])
    column = apply(inverse, e)
    pivot = np.einsum("ci,ci->c", column, e)[:, None]
    w = column / np.where(pivot == 0, 1, pivot)
    inverse -= np.einsum("ci,cj->cij", column, w)
    return inverse, w


class Structure(NamedTuple):
    """The properties of a bilinear form that decide how its global system is solved.

    Attributes:
        floating: Whether it fixes the potential only up to a constant.
        symmetric: Whether it is symmetric.
        uptake: For a symmetric form, the condensed cell matrices times the potential one, free of
            their round-off: what a unit potential loses to terms in u v. None if it has none.
    """

    floating: bool
    symmetric: bool = True
    uptake: Array | None = None

    @staticmethod
    def of(
        data: Data, unsymmetric: Term | None, reactive: Array, uptake: Array | None
    ) -> Structure:
        """That of a form with a term in u v in the `reactive` cells. Collective."""
        reacts, symmetric = anywhere(data.comm, reactive), unsymmetric is None
        floating = data.floating and not reacts
        if floating and unsymmetric is not None:
            raise unsymmetric.refusal("it is not symmetric, and no Dirichlet part or term fixes u")
        return Structure(floating, symmetric, uptake if reacts and symmetric else None)


def first_unsymmetric(terms: list[Term]) -> Term | None:
    """The first term that applies different operators to the test and the trial function."""
    return next((term for term in terms if term.operands[0] != term.operands[1]), None)


def compatible(data: Data, sources: Array, outflow: Array | float = 0.0) -> Array:
    """The net source of each cell, made to match the prescribed `outflow` exactly. Collective.

    A floating problem has no solution otherwise. Only errors of integration are removed.
    """
    comm, volumes = data.comm, data.geometry.volumes
    # Both raise if the problem's own data does not balance, and else show how closely it does.
    own, own_outflow = data.source(0)[:, 0], data.neumann_moments(0)
    removed = abs(total(comm, data.moments(data.f, 0)[:, 0] - own))
    size = sum(total(comm, np.abs(x)) for x in (sources, outflow, own, own_outflow))
    imbalance = total(comm, sources) - total(comm, outflow)
    if abs(imbalance) > 100 * removed + max(1e-8, 1e3 * data.geometry.noise) * size:
        raise ValueError(
            "With no Dirichlet part the right-hand side L must balance the boundary flux, but its "
            f"sources exceed the outflow by {imbalance:.6g}."
        )
    return sources - imbalance * volumes / total(comm, volumes)
