"""The polynomial maps from the reference cell, with proven bounds on their derivatives.

A polynomial lies in the convex hull of its Bernstein coefficients. So a convex function of it, such
as a norm, is no more than at one of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np

from apost.mesh.bernstein import grid, hull
from apost.mesh.quadrature import chunks
from apost.mesh.reference import det, reference_cell, tabulate
from apost.parallel import Array

#: Into how many pieces each axis of a cell is cut, in turn, to prove that det J keeps its sign.
_PIECES = (2, 4, 8)


class CellMaps:
    """The maps of some cells. Nothing here is collective.

    Args:
        element: The Lagrange element of the maps.
        nodes: The position of each cell's nodes: shape (cells, nodes, dim).
    """

    def __init__(self, element: basix.finite_element.FiniteElement, nodes: Array) -> None:
        self.element, self.nodes = element, nodes
        self.cell = reference_cell(element.cell_type.name)

    def positions(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """The images of reference points (cells, n, dim), which differ from cell to cell."""
        table = tabulate(self.element, 0, points.reshape(-1, self.cell.dim))
        return table.reshape(*points.shape[:2], self.element.dim) @ self.nodes[cells]

    def jacobians(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        """J at the same reference points in each cell: shape (points, cells, dim, dim)."""
        return self._apply(self._gradients(points), cells)

    def jacobians_at(self, points: Array, cells: Array) -> Array:
        """J at one reference point in each of these cells: shape (cells, dim, dim)."""
        return (self._gradients(points) @ self.nodes[cells]).mT

    def _gradients(self, points: Array) -> Array:
        """Those of the basis: shape (points, dim, nodes)."""
        return tabulate(self.element, 1, points)[1:, ..., 0].swapaxes(0, 1)

    def _apply(self, gradients: Array, cells: Array | slice) -> Array:
        return (gradients[:, None] @ self.nodes[cells].T).transpose(0, 3, 1, 2)

    def _degree(self, dim: int) -> int:
        """That of the element of length, area or volume on an entity of this dimension."""
        degree = self.element.degree
        return dim * (degree - 1) if self.cell.is_simplex else dim * degree - 1

    def jacobian_hull(self) -> Iterator[Array]:
        """The Bernstein coefficients of J, each of shape (cells, dim, dim)."""
        degree = self.element.degree - self.cell.is_simplex
        for gradients in hull(self.cell, degree, self._gradients(grid(self.cell, degree))):
            yield self._apply(gradients[None], slice(None))[0]

    @cached_property
    def determinant_range(self) -> tuple[Array, Array]:
        """Bounds on det J in each cell, with the sign that makes it positive at the centre."""
        low, high, attained = self._determinants(np.arange(len(self.nodes)), 1)
        for pieces in _PIECES:
            cells = np.flatnonzero((attained > 0) & (low < attained / 2))
            if len(cells):
                low[cells], high[cells], attained[cells] = self._determinants(cells, pieces)
        return low, high

    def _determinants(self, cells: Array, pieces: int) -> Array:
        """As rows: the least and the greatest Bernstein coefficient, and the least value seen."""
        cell, degree = self.cell, self._degree(self.cell.dim)
        gradients, found = self._gradients(grid(cell, degree, pieces)), np.empty((3, len(cells)))
        for rows in chunks(len(cells), len(gradients) * cell.dim**2):
            sign = np.sign(det(self.jacobians(cell.centre[None], cells[rows])))
            values = sign * det(self._apply(gradients, cells[rows]))
            coefficients = hull(cell, degree, values, pieces)
            found[:, rows] = coefficients.min(axis=0), coefficients.max(axis=0), values.min(axis=0)
        return found

    def area_element_range(self, cells: Array, facets: Array) -> tuple[Array, Array]:
        """Bounds on the area element of each of these sides, as a map from the reference facet.

        It is the length of a polynomial normal, and so at least that normal's component along its
        mean direction. The lower bound is zero where this is not proven positive.
        """
        cell, degree = self.cell, self._degree(self.cell.dim - 1)
        least, greatest = np.empty((2, len(cells)))
        for facet, corners in enumerate(cell.facets):
            points = cell.embed(grid(cell.facet, degree), corners)
            along = cell.vertices[corners[1 : cell.dim]] - cell.vertices[corners[0]]
            tangents = self._apply(along @ self._gradients(points), cells[facets == facet])
            normals = tangents[..., 0]
            if cell.dim == 3:
                normals = np.cross(normals, tangents[..., 1])
            coefficients = hull(cell.facet, degree, normals)
            greatest[facets == facet] = np.linalg.norm(coefficients, axis=2).max(axis=0)
            mean = coefficients.sum(axis=0)
            direction = mean / np.linalg.norm(mean, axis=1, keepdims=True).clip(min=1e-300)
            least[facets == facet] = np.vecdot(coefficients, direction).min(axis=0)
        return least.clip(min=0), greatest
