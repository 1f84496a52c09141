"""Carrying arrays, expressions and tags from one mesh to the next."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from apost.mesh.curved import cell_nodes, cell_vertices, map_element
from apost.mesh.maps import CellMaps
from apost.mesh.quadrature import chunks
from apost.mesh.reference import det
from apost.mesh.tags import UNTAGGED, create_tags, tag_values
from apost.mesh.topology import Topology
from apost.parallel import Array, Numbering, Route, anywhere, largest, together

#: The families whose space on a mesh is part of their space on its refinements.
_NESTED = [basix.ElementFamily[name] for name in ("P", "DPC", "RT", "BDM", "N1E", "N2E")]


class MeshTransfer:
    """Where the cells and sides of a new mesh lie in an old one. Its methods are collective.

    Args:
        source: The old mesh's topology.
        mesh: The new mesh.
        cells: For each owned cell of `mesh`, the global number of its parent in `source`.
        sides: For each of their sides, the `Topology.side_numbers` of the side in which it lies,
            or -1 if it lies inside the parent.
    """

    #: Whether each new cell lies in its parent alone.
    nested = True

    def __init__(self, source: Topology, mesh: Mesh, cells: Array, sides: Array) -> None:
        self.source, self.mesh, self.cells, self.sides = source, mesh, cells, sides

    def after(self, first: MeshTransfer | None) -> MeshTransfer:
        """The transfer that skips the mesh between `first`, if there is one, and this one."""
        if first is None:
            return self
        cells, sides = self.cell_values(first.cells), self.side_values(first.sides, -1)
        return MeshTransfer(first.source, self.mesh, cells, sides)

    def cell_values(self, values: Array) -> Array:
        """From a row per old cell, the row of each new cell's parent."""
        return Numbering(self.mesh.comm, self.cells, len(values)).gather(values)

    def side_values(self, values: Array, empty: float = 0) -> Array:
        """From a value per old side, that of each new side; `empty` for those inside a parent."""
        return Numbering(self.mesh.comm, self.sides, values.size).gather(values.ravel(), empty)

    def sum_to_parents(self, values: Array) -> Array:
        """From a row per new cell, the sum over the children of each old cell."""
        return Numbering(self.mesh.comm, self.cells, self.source.num_cells).reduce(values)

    def follows(self, sides: Array) -> bool:
        """Whether new sides cover exactly the old sides of this mask, as they do after a split."""
        return True

    def tags(self, tags: MeshTags) -> MeshTags:
        """Tags of cells or facets, passed on to the cells or facets that lie in them."""
        with together(self.mesh.comm):
            if tags.topology is not self.source.mesh.topology._cpp_object:
                raise ValueError("These tags belong to another mesh than the transfer starts from.")
            if tags.dim < self.source.dim - 1:
                raise ValueError("Only tags of cells and of facets can be transferred.")
        old = tag_values(self.source, tags)
        of_cells = tags.dim == self.source.dim
        values = self.cell_values(old) if of_cells else self.side_values(old, UNTAGGED)
        return create_tags(self.mesh, tags.dim, values, tags.values.dtype)

    def expressions(self, expressions: list[Expr]) -> list[Expr]:
        """Copies of UFL expressions, Functions or Constants on the new mesh.

        They share terminals, and order them, as the originals do, and so compile no new form.
        """
        domains = {d for e in expressions for d in ufl.domain.extract_domains(e)}
        if anywhere(self.mesh.comm, bool(domains - {self.source.mesh.ufl_domain()})):
            raise ValueError(
                "This is defined on another mesh than the transfer starts from. A step of `adapt` "
                "transfers from the first mesh of the run."
            )

        def find(kind: type) -> set[Any]:
            return set().union(*(extract_type(e, kind) for e in expressions))

        if anywhere(self.mesh.comm, bool(find(ufl.Argument))):
            raise TypeError("Test and trial functions cannot be transferred. Make new ones.")
        new = {x: type(x)(self.mesh.ufl_domain()) for x in find(ufl.classes.GeometricQuantity)}
        new |= copy_constants(find(fem.Constant), self.mesh)
        new |= {u: self._function(u) for u in sorted(find(fem.Function), key=fem.Function.count)}
        return [ufl.replace(expression, new) for expression in expressions]

    def _function(self, old: fem.Function) -> fem.Function:
        new = self._copy(old, _containing(old.ufl_element()))
        if not self.source.hanging or new.ufl_element() == (apart := _broken(new.ufl_element())):
            return new
        # It may jump across a hanging facet, whose two sides share their nodes once they match.
        broken, comm = self._copy(old, apart), self.mesh.comm
        joined = fem.Function(broken.function_space, dtype=old.dtype)
        _interpolate_parts(new, joined)
        jump = largest(comm, np.abs(joined.x.array - broken.x.array))
        return broken if jump > 1e-12 * largest(comm, np.abs(broken.x.array)) else new

    def _copy(self, old: fem.Function, element: Any) -> fem.Function:
        new = fem.Function(fem.functionspace(self.mesh, element), name=old.name, dtype=old.dtype)
        self._interpolate(old, new)
        new.x.scatter_forward()
        return new

    def _interpolate(self, old: fem.Function, new: fem.Function) -> None:
        if old.ufl_element().is_mixed:
            for pair in zip(old.split(), new.split(), strict=True):
                self._interpolate(*pair)
            return
        old = old.collapse() if old.function_space.component() else old
        source, vertices = self.source, cell_vertices(self.mesh)
        hats = source.cell.hats(new.function_space.element.interpolation_points)[0]
        points = vertices[:, :1] + hats @ (vertices - vertices[:, :1])
        hosts = self._hosts(points).ravel()
        ends = np.cumsum(source.comm.allgather(source.num_cells))
        route = Route(source.comm, np.searchsorted(ends, hosts, side="right"))
        cells = route.send(hosts) - (ends[source.comm.rank] - source.num_cells)
        values = route.reply(_evaluate(old, source, cells, route.send(points.reshape(-1, 3))))
        if len(vertices):
            new.interpolate(lambda _: values.T, np.arange(len(vertices), dtype=np.int32))

    def _hosts(self, points: Array) -> Array:
        """For points given per new cell, the old cell whose polynomial holds there."""
        return np.broadcast_to(self.cells[:, None], points.shape[:2])


def copy_constants(
    constants: Iterable[fem.Constant], mesh: Mesh | None = None
) -> dict[fem.Constant, fem.Constant]:
    """A copy of each, on its own mesh or on this one, that UFL orders as it does the originals."""
    ordered = sorted(constants, key=ufl.Constant.count)
    while True:  # UFL orders Constants by their counts as text, in which 10 comes before 9
        copies = {c: fem.Constant(mesh or c.ufl_domain(), c.value.copy()) for c in ordered}
        if len({len(str(copy.count())) for copy in copies.values()}) <= 1:
            return copies


def _evaluate(function: fem.Function, topology: Topology, cells: Array, x: Array) -> Array:
    """The values at points `x` of these cells of the chart: shape (points, components). Collective.

    `Function.eval` starts Newton's method at a vertex, and fails on some warped hexahedra.
    """
    space, cell, mesh = function.function_space, topology.cell, topology.mesh
    element = space.ufl_element().basix_element
    coefficients = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
    if space.element.needs_dof_transformations:
        mesh.topology.create_entity_permutations()
        if len(coefficients):
            orientation = mesh.topology.get_cell_permutation_info()
            space.element.Tt_apply(coefficients.reshape(-1), orientation, 1)
    values = np.empty((len(x), space.dofmap.bs, element.value_size), function.dtype)
    vertices, nodes = cell_vertices(mesh)[..., : cell.dim], cell_nodes(mesh)[..., : cell.dim]
    maps = CellMaps(map_element(mesh), nodes - nodes[:, :1])
    for rows in chunks(len(x), 64 + element.dim * element.value_size):
        points = cell.locate(vertices[cells[rows]], x[rows, None, : cell.dim])
        if len(points):
            J = maps.jacobians_at(points[:, 0], cells[rows])
            table = element.tabulate(0, points[:, 0])[0]
            table = element.push_forward(table, J, det(J), np.linalg.inv(J))
            values[rows] = coefficients[cells[rows]].mT @ table
    if space.ufl_element().is_symmetric and space.dofmap.bs > 1:  # it stores a lower triangle
        i, j = np.sort(np.indices(function.ufl_shape).reshape(2, -1), axis=0)[::-1]
        values = values[:, i * (i + 1) // 2 + j]
    return values.reshape(len(x), space.value_size)


def _containing(element: Any) -> Any:
    """An element whose space on a refined mesh contains this one's on the old mesh."""
    if element.is_mixed:
        return basix.ufl.mixed_element([_containing(sub) for sub in element.sub_elements])
    if element.is_quadrature:
        raise TypeError("Values at quadrature points cannot be transferred. Use a DG Function.")
    if element.element_family in _NESTED:
        return element
    shape = element.reference_value_shape or None
    return basix.ufl.element("DG", element.cell_type, element.embedded_superdegree, shape=shape)


def _broken(element: Any) -> Any:
    """The same element, with no continuity between cells."""
    if element.is_mixed:
        return basix.ufl.mixed_element([_broken(sub) for sub in element.sub_elements])
    own = element.basix_element
    if own.discontinuous:
        return element
    scalar = basix.ufl.element(
        own.family, own.cell_type, own.degree, own.lagrange_variant, own.dpc_variant, True
    )
    if element.block_size == 1:
        return scalar
    shape = (scalar.cell.topological_dimension,) * 2 if element.is_symmetric else None
    return basix.ufl.blocked_element(
        scalar, shape or element.reference_value_shape, bool(shape) or None
    )


def _interpolate_parts(source: fem.Function, target: fem.Function) -> None:
    if source.ufl_element().is_mixed:
        for pair in zip(source.split(), target.split(), strict=True):
            _interpolate_parts(*pair)
    else:
        target.interpolate(source)
    target.x.scatter_forward()


def from_input(mesh: Mesh, rows: Array) -> Array:
    """From a row per cell that this rank made the mesh of, those of its owned cells. Collective."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return Numbering(mesh.comm, mesh.topology.original_cell_index[:count], len(rows)).gather(rows)
