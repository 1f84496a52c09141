"""Cell tensors, as a metric times a tensor of the reference cell, and their local algebra."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl

from apost import forms
from apost.mesh.compile import compile_at
from apost.mesh.quadrature import chunks
from apost.parallel import Array
from apost.problem import Data

#: Where a packed metric keeps each of its entries, by dimension.
_ENTRY = {2: np.array([[0, 1], [1, 2]]), 3: np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])}


class Chunk(NamedTuple):
    """Cells, as a slice or numbers, and their `forms.metrics`.

    Each metric is symmetric, and packed as its upper triangle: (cells, points or 1, entries).
    """

    cells: Any
    stiffness: Array
    mass: Array


class Quadrature:
    """A rule for cell tensors. Iterating over it yields the owned cells in chunks. Collective.

    Args:
        data: The problem's data.
        degree: The rule is exact for products of polynomials of this degree.
        margin: How many more points per axis it gets where the metric varies.
    """

    def __init__(self, data: Data, degree: int, margin: int = 1) -> None:
        n = degree + 1 if data.uniform else data.points_per_axis(degree + 1 + margin)
        self.points, weights = data.cell.rule(n)
        self.weights = weights * data.cell.volume
        self.uniform = data.uniform
        self._cells = data.cells
        self._cost = (data.cell.dim * data.cell.dimension(degree)) ** 2 // 4
        where = data.cell.centre[None] if data.uniform else self.points
        full, pairs = forms.metrics(data.K, data.mesh), np.transpose(np.triu_indices(data.cell.dim))
        packed = ufl.as_matrix([[full[k, i, j] for i, j in pairs.tolist()] for k in (0, 1)])
        self._metrics = compile_at(data.mesh, packed, where)

    def __iter__(self) -> Iterator[Chunk]:
        return map(self.chunk, chunks(len(self._cells), self._cost))

    def chunk(self, cells: slice | Array) -> Chunk:
        """The metrics on these owned cells."""
        metrics = self._metrics(self._cells[cells])
        return Chunk(cells, metrics[:, :, 0], metrics[:, :, 1])


class Table:
    """Vector-valued basis functions at the points of a rule.

    Args:
        rule: The rule.
        values: Shape (points, dim, functions).
    """

    def __init__(self, rule: Quadrature, values: Array) -> None:
        self.values, self.size = values, values.shape[2]
        self._weighted = values * rule.weights[:, None, None]
        # One large product with a reference tensor beats many small ones, while that tensor fits.
        self._rows, self._columns = np.triu_indices(values.shape[1])
        self._reference: Array | None = None
        self._fits = rule.uniform or values.size * self.size * len(self._rows) < 2**22
        self._uniform = rule.uniform

    def __call__(self, coefficients: Array) -> Array:
        """The fields (..., points, dim) with these coefficients (..., functions)."""
        return np.tensordot(coefficients, self.values, axes=(-1, 2))

    def test(self, fields: Array) -> Array:
        """The integrals (..., functions) of fields (..., points, dim) against each function."""
        return np.tensordot(fields, self._weighted, axes=2)

    def gram(self, metric: Array) -> Array:
        """The cell matrices: the integrals of phi_a . metric phi_b."""
        if not self._fits:
            rows = self.values.size // self.size
            mapped = (metric[..., _ENTRY[self.values.shape[1]]] @ self.values).reshape(
                -1, rows, self.size
            )
            return self._weighted.reshape(rows, self.size).T @ mapped
        if self._reference is None:
            spec = "qia,qjb->ijab" if self._uniform else "qia,qjb->qijab"
            full = np.einsum(spec, self._weighted, self.values, optimize=True)
            pairs = full[..., self._rows, self._columns, :, :]
            pairs = pairs + pairs.mT * (self._rows != self._columns)[:, None, None]
            self._reference = pairs.reshape(-1, *pairs.shape[-3:])
        return np.tensordot(metric, self._reference, axes=2)


def transform(metric: Array, fields: Array) -> Array:
    """The metric times fields (cells, points, dim), point by point."""
    entry = _ENTRY[fields.shape[2]]
    if metric.shape[1] == 1:
        return fields @ metric[:, 0].take(entry, axis=1)
    result = np.zeros(fields.shape)
    for (i, j), k in np.ndenumerate(entry):  # NumPy's own loops over such short axes are slow
        result[..., i] += metric[..., k] * fields[..., j]
    return result


def flat(sides: Array) -> Array:
    """From shape (cells, facets, moments) to (cells, facets * moments)."""
    return sides.reshape(len(sides), sides.shape[1] * sides.shape[2])


def apply(matrices: Array, vectors: Array) -> Array:
    """Each cell's matrix times its vector."""
    return np.einsum("cij,cj->ci", matrices, vectors)


def project(matrices: Array, basis: Array) -> Array:
    """The cell matrices on the span of the columns of `basis`."""
    parts = chunks(len(matrices), len(basis) ** 2)
    return np.concatenate([basis.T @ matrices[cells] @ basis for cells in parts])


def invert(blocks: Array) -> Array:
    """Invert symmetric blocks (cells, n, n), as one block-diagonal PETSc operator."""
    count, n, _ = blocks.shape
    if not blocks.size:
        return blocks.copy()
    pattern = np.arange(count + 1, dtype=PETSc.IntType)
    operator = PETSc.Mat().createBAIJ(
        count * n, n, csr=(pattern, pattern[:-1], blocks.ravel()), comm=MPI.COMM_SELF
    )
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        inverse = operator.invertBlockDiagonal()  # petsc4py sets an array's shape in place
    operator.destroy()
    # Cholesky reads one triangle alone. On thin cells, the round-off between the two is large.
    return (inverse + inverse.mT) / 2


class Condensed(NamedTuple):
    """The cell systems A x = b with the last unknowns eliminated.

    The first unknowns y solve ``matrix y = load``; the others are ``shift + extension y``.
    """

    matrix: Array
    load: Array
    extension: Array
    shift: Array

    def interior(self, kept: Array) -> Array:
        """The eliminated unknowns."""
        return self.shift + apply(self.extension, kept)

    @staticmethod
    def empty(cells: int, kept: int, size: int) -> Condensed:
        """Room for the systems of all cells, to be filled by `put`."""
        shapes = ((kept, kept), (kept,), (size - kept, kept), (size - kept,))
        return Condensed(*(np.empty((cells, *shape)) for shape in shapes))

    def put(self, cells: slice, A: Array, b: Array) -> None:
        """Condense the systems of these cells."""
        n = self.matrix.shape[1]
        if n == A.shape[1]:
            self.matrix[cells], self.load[cells] = A, b
            return
        inverse = invert(A[:, n:, n:])
        extension = np.matmul(-inverse, A[:, n:, :n], out=self.extension[cells])
        self.shift[cells] = apply(inverse, b[:, n:])
        np.add(A[:, :n, n:] @ extension, A[:, :n, :n], out=self.matrix[cells])
        self.load[cells] = b[:, :n] + apply(extension.mT, b[:, n:])


def hybridize(H: Array, e: Array) -> tuple[Array, Array]:
    """S and w such that q = F w - S g minimises q . H q / 2 + g . q subject to e . q = F.

    Where e is zero there is no constraint, and w is zero.
    """
    inverse, e = invert(H), np.broadcast_to(e, H.shape[:2])
    column = apply(inverse, e)
    pivot = np.einsum("ci,ci->c", column, e)[:, None]
    w = column / np.where(pivot == 0, 1, pivot)
    inverse -= np.einsum("ci,cj->cij", column, w)
    return inverse, w
