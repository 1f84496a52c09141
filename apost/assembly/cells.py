"""Cell tensors, as a metric times a tensor of the reference cell.

With phi_a the reference basis, a cell matrix is A_ab = sum over q of w_q phi_a(x_q) . G phi_b(x_q).
Only the metric G depends on the cell, so the matrices of many cells are one matrix product.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from apost.assembly import energy
from apost.mesh.quadrature import chunks
from apost.parallel import Array
from apost.problem import Data
from apost.spaces.memo import memoised

#: Where a packed metric keeps each of its entries, by dimension.
_ENTRY = {
    1: np.array([[0]]),
    2: np.array([[0, 1], [1, 2]]),
    3: np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]),
}


def packed(matrix: Expr) -> list[Expr]:
    """The upper triangle of a symmetric matrix, row by row."""
    size = matrix.ufl_shape[0]
    return [matrix[i, j] for i in range(size) for j in range(i, size)]


@dataclass
class Rule:
    """A quadrature rule on the reference cell.

    Attributes:
        points: Shape (points, dim).
        weights: They sum to the volume of the reference cell.
        uniform: Whether the metric is constant in each cell, and so given at one point only.
    """

    points: Array
    weights: Array
    uniform: bool

    @staticmethod
    def size(data: Data, degree: int, uniform: bool, margin: int = 1) -> int:
        """The points per axis that are exact for products of two polynomials of this degree.

        There are `margin` more if the metric varies.
        """
        return degree + 1 if uniform else data.points_per_axis(degree + 1 + margin)

    @staticmethod
    def for_products(data: Data, degree: int, uniform: bool, margin: int = 1) -> Rule:
        """The rule of that `size`."""
        points, weights = data.cell.rule(Rule.size(data, degree, uniform, margin))
        return Rule(points, weights * data.cell.volume, uniform)


class Chunk(NamedTuple):
    """Some cells, and on them the metrics of (K grad s, grad v) and of (K^-1 t, tau).

    Both are `packed`, with the shape (cells, points or 1, entries).
    """

    cells: slice | Array
    stiffness: Array
    mass: Array


class Quadrature(Rule):
    """A rule for the `energy.inner_products`. Iterating yields the owned cells in chunks.

    Creating it is collective. Its arguments are those of `Rule.for_products`.
    """

    def __init__(self, data: Data, degree: int, margin: int = 1) -> None:
        rule = Rule.for_products(data, degree, data.uniform, margin)
        super().__init__(rule.points, rule.weights, rule.uniform)
        self._cells, self._cost = data.cells, cost_of_cell(data, degree)
        points = data.cell.centre[None] if data.uniform else self.points
        self._metrics = _compiled_metrics(data, points.tobytes())

    def __iter__(self) -> Iterator[Chunk]:
        return map(self.chunk, chunks(len(self._cells), self._cost))

    def chunk(self, cells: slice | Array) -> Chunk:
        """The metrics on these owned cells."""
        metrics = self._metrics(self._cells[cells])
        return Chunk(cells, metrics[:, :, 0], metrics[:, :, 1])


@memoised
def _compiled_metrics(data: Data, points: bytes) -> Callable[[Array], Array]:
    both = ufl.as_matrix([packed(metric) for metric in energy.metrics(data).ufl_operands])
    return data.geometry.frame.compile_at(both, np.frombuffer(points).copy())


def cost_of_cell(data: Data, degree: int) -> int:
    """Roughly how many numbers the work on one cell takes, for `chunks`."""
    return (data.cell.dim * data.cell.dimension(degree)) ** 2 // 4


class Table:
    """Basis functions, or their gradients, at the points of a rule.

    Args:
        rule: The rule.
        values: Shape (points, components, functions).
    """

    def __init__(self, rule: Rule, values: Array) -> None:
        self.values, self.size = values, values.shape[2]
        self._weighted = values * rule.weights[:, None, None]
        # One large product with a reference tensor beats many small ones, while that tensor fits.
        self._rows, self._columns = np.triu_indices(values.shape[1])
        self._fits = rule.uniform or values.size * self.size * len(self._rows) < 2**22
        self._uniform = rule.uniform

    def __call__(self, coefficients: Array) -> Array:
        """The fields (..., points, dim) with these coefficients (..., functions)."""
        return np.tensordot(coefficients, self.values, axes=(-1, 2))

    def test(self, fields: Array) -> Array:
        """The integrals (..., functions) of fields (..., points, dim) against each function."""
        return np.tensordot(fields, self._weighted, axes=2)

    def gram(self, metric: Array) -> Array:
        """The cell matrices, the integrals of phi_a . G phi_b, for a `packed` metric G."""
        if not self._fits:
            rows = self.values.size // self.size
            mapped = (metric[..., _ENTRY[self.values.shape[1]]] @ self.values).reshape(
                -1, rows, self.size
            )
            return self._weighted.reshape(rows, self.size).T @ mapped
        return np.tensordot(metric, self._reference, axes=2)

    def product(self, metric: Array, coefficients: Array, rows: int) -> Array:
        """The first rows of the `gram` matrices times coefficients, for a uniform metric."""
        entries = np.ascontiguousarray(metric[:, 0].T)
        used = entries.any(axis=1)  # on boxes with a diagonal K, half of them vanish
        images = self._reference[0, used, :rows].reshape(-1, self.size) @ coefficients.T
        images = images.reshape(used.sum(), rows, len(metric))
        return np.einsum("ec,erc->rc", entries[used], images).T

    @cached_property
    def _reference(self) -> Array:
        """The matrix for each entry of the metric: (points or 1, entries, functions, functions)."""
        spec = "qia,qjb->ijab" if self._uniform else "qia,qjb->qijab"
        full = np.einsum(spec, self._weighted, self.values, optimize=True)
        pairs = full[..., self._rows, self._columns, :, :]
        pairs = pairs + pairs.mT * (self._rows != self._columns)[:, None, None]
        return np.ascontiguousarray(pairs.reshape(-1, *pairs.shape[-3:]))

    def pair(self, metric: Array, trial: Table) -> Array:
        """The integrals of phi_a . G psi_b, for any G of shape (cells, points or 1, rows, columns).

        The functions psi are those of `trial`.
        """
        if metric.shape[1] == 1:
            reference = np.einsum("qia,qjb->ijab", self._weighted, trial.values, optimize=True)
            return np.tensordot(metric[:, 0], reference, axes=2)
        rows = self.values.size // self.size
        mapped = (metric @ trial.values).reshape(-1, rows, trial.size)
        return self._weighted.reshape(rows, self.size).T @ mapped


def transform(metric: Array, fields: Array) -> Array:
    """The metric times fields (cells, points, dim), point by point."""
    entry = _ENTRY[fields.shape[2]]
    if metric.shape[1] == 1:
        return fields @ metric[:, 0].take(entry, axis=1)
    result = np.zeros(fields.shape)
    for (i, j), k in np.ndenumerate(entry):  # NumPy's own loops over such short axes are slow
        result[..., i] += metric[..., k] * fields[..., j]
    return result
