"""Cells, sides or edges of a mesh, as places on which to evaluate a UFL expression."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import permutations

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr

from apost.mesh.geometry import Geometry
from apost.mesh.quadrature import chunks
from apost.mesh.reference import reference_cell
from apost.mesh.topology import Topology
from apost.parallel import Array

#: A direction to which no mesh is aligned. It breaks ties in the same way on any partition.
OBLIQUE = np.array([1.0, np.e / 100, np.pi / 10_000])


class Entities:
    """Entities of one dimension, each as a part of an owned cell. Arrays have a row for each.

    Args:
        topology: The mesh's topology.
        geometry: Its geometry.
        corners: The cell's vertices that span each kind of entity: (kinds, vertices).
        cells: The cell of each entity.
        kinds: Its row in `corners`.
        inside: For each kind, a reference point. Where an expression jumps on an entity, or on its
            boundary, its limit from that point is taken. By default it is the entity's centre.

    Attributes:
        shape: The reference cell of an entity.
        collapsed: Whether that is a triangle or a tetrahedron, onto which the unit cube collapses.
        tables: The Constants made by `constant`, with their value for each kind.
    """

    def __init__(
        self,
        topology: Topology,
        geometry: Geometry,
        corners: Array,
        cells: Array,
        kinds: Array,
        inside: Array | None = None,
    ) -> None:
        self.topology, self.geometry = topology, geometry
        self.mesh, self.comm, self.cell = topology.mesh, topology.comm, topology.cell
        self.corners, self.cells, self.kinds = corners, cells.astype(np.int32), kinds
        self.inside = self.cell.vertices[corners].mean(axis=1) if inside is None else inside
        shapes = (reference_cell("interval"), self.cell.facet, self.cell)
        self.shape = next(s for s in shapes if len(s.vertices) == corners.shape[1])
        self.collapsed = self.shape.is_simplex and self.shape.dim > 1
        self.tables: dict[fem.Constant, Array] = {}

    @staticmethod
    def of_cells(topology: Topology, geometry: Geometry, cells: Array | None = None) -> Entities:
        """These owned cells; by default all."""
        cells = np.arange(topology.num_cells) if cells is None else cells
        return Entities(topology, geometry, topology.cell.entities[-1], cells, np.zeros_like(cells))

    @staticmethod
    def of_sides(
        topology: Topology, geometry: Geometry, sides: Array, inside: Array | None = None
    ) -> Entities:
        """The sides in a mask of shape (cells, facets)."""
        cells, facets = np.nonzero(sides)
        return Entities(topology, geometry, topology.cell.facets, cells, facets, inside)

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def orders(self) -> tuple[list[tuple[int, ...]], Array]:
        """The orders in which the unit cube's corners may go to the vertices; and each entity's.

        A simplex takes its vertices along `OBLIQUE`, so that their numbering does not matter.
        """
        count = self.corners.shape[1]
        if not self.collapsed:
            return [tuple(range(count))], np.zeros(len(self), int)
        heights = np.tensordot(OBLIQUE[: self.cell.dim], self.geometry.vertices.T, axes=1).T
        order = np.argsort(heights[self.cells[:, None], self.corners[self.kinds]])
        orders, digits = list(permutations(range(count))), count ** np.arange(count)[::-1]
        return orders, np.searchsorted(orders @ digits, order @ digits)

    def constant(self, table: Array) -> fem.Constant:
        """A Constant that has the value ``table[kind]`` on the entities of each kind."""
        constant = fem.Constant(self.mesh, np.array(table[0], float, order="C"))
        self.tables[constant] = table
        return constant

    @cached_property
    def measure(self) -> Expr:
        """The element of volume or area. Its mean over the reference shape is the entity's size."""
        if self.shape is self.cell:
            return abs(ufl.JacobianDeterminant(self.mesh)) * self.cell.volume
        return ufl.sqrt(sum(component**2 for component in self.area_vector))

    @cached_property
    def area_vector(self) -> Expr:
        """On a side, the outward normal times the `measure`."""
        J = ufl.Jacobian(self.mesh)
        sign = ufl.sign(ufl.JacobianDeterminant(self.mesh))
        return sign * ufl.cofac(J) * self.constant(self.cell.normals)

    def with_normal(self, expression: Expr) -> Expr:
        """The expression, with any `FacetNormal` written in terms that hold in the whole cell."""
        found = extract_type(expression, ufl.classes.GeometricFacetQuantity)
        for quantity in found - {ufl.FacetNormal(self.mesh)}:
            raise ValueError(
                f"The data or the form hold {type(quantity).__name__}. Of the quantities of a "
                "facet, they may hold only FacetNormal. Put its values in a Function."
            )
        if not found:
            return expression
        normal = {ufl.FacetNormal(self.mesh): self.area_vector / self.measure}
        return ufl.replace(expand_derivatives(expression), normal)

    def sample(
        self,
        expression: Expr,
        points: Array,
        digest: Callable[[Array], Array] = np.asarray,
        margin: float = 0.0,
        rows: Array | slice = slice(None),
    ) -> Array:
        """What DOLFINx gives at points of the reference shape. Collective.

        Args:
            expression: It may hold the `FacetNormal`, and the Constants of `constant`.
            points: Shape (points, dim).
            digest: Reduces the values of some entities, of shape (entities, points, ...).
            margin: The points move by this share of the way to the cell's centre.
            rows: The entities to take; by default all.
        """
        cell, count, kinds = self.cell, len(points), self.kinds[rows]
        if self.shape is not cell:
            points = self.shape.hats(points)[0] @ cell.vertices[self.corners]
        evaluate = self.geometry.frame.compile_at(
            self.with_normal(expression), cell.inside(points, margin)
        )
        found = []
        for kind in range(len(self.corners)):
            for constant, table in self.tables.items():
                constant.value = table[kind]
            cells, own = self.cells[rows][kinds == kind], slice(kind * count, (kind + 1) * count)
            parts = chunks(len(cells), count * len(self.corners))
            found += [digest(evaluate(cells[part])[:, own]) for part in parts]
        return np.concatenate(found)[np.argsort(np.argsort(kinds, kind="stable"))]

    def worst_place(self, badness: Array) -> str:
        """For a message, the cell of the entity that has the largest value. Collective."""
        row = np.argmax(badness) if len(badness) else None
        own = (
            (-np.inf, "")
            if row is None
            else (float(badness[row]), self.geometry.place(self.cells[row]))
        )
        return f"the cell at {max(self.comm.allgather(own))[1]}"
