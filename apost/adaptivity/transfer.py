"""Carrying expressions, tags and problems from one mesh to the next."""

from __future__ import annotations

import warnings
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from apost.mesh.topology import Topology, numbering
from apost.parallel import Array, Numbering, Route, anywhere
from apost.problem import Problem
from apost.problem.boundary import describe

#: Stands for "no tag" among tags held as floats: what a maximum over nothing gives.
UNTAGGED = np.finfo(float).min

#: The families whose space on a mesh is part of their space on its refinements.
_NESTED = [basix.ElementFamily[name] for name in ("P", "DPC", "RT", "BDM", "N1E", "N2E")]


class Transfer:
    """Carries data over to a new mesh. `refine` and `remesh` make one.

    Attributes:
        mesh: The new mesh.
    """

    def __init__(self, source: Topology, mesh: Mesh, cells: Array, sides: Array) -> None:
        # For each owned cell and side of `mesh`, the global number of the one of `source` in
        # which it lies, or -1. See `side_numbers`.
        self._source, self.mesh, self._cells, self._sides = source, mesh, cells, sides

    def __call__(self, item: Any) -> Any:
        """A copy of `item` on the new mesh. Collective.

        Args:
            item: A `Problem`, a UFL expression, a Function, a Constant, tags of cells or facets,
                or a number. A Function is the same function on a refined mesh; where its element
                cannot do that (Crouzeix-Raviart, bubbles), the copy is discontinuous Lagrange.
        """
        if isinstance(item, Problem):
            return self._problem(item)
        if isinstance(item, MeshTags):
            return self._tags(item)
        if isinstance(item, Expr):
            return self._expressions([item])[0]
        if item is None or np.asarray(item).dtype.kind in "iuf":
            return item
        raise TypeError(
            f"Cannot transfer a {type(item).__name__}. Give a Problem, a UFL expression, a "
            "Function, a Constant or MeshTags; a marker needs no transfer."
        )

    def _after(self, first: Transfer) -> Transfer:
        """The transfer that skips the mesh between `first` and this one. Collective."""
        cells, sides = self._inherit(first._cells[:, None]), self._inherit(first._sides, -1)
        return Transfer(first._source, self.mesh, cells[:, 0], sides)

    def _inherit(self, values: Array, empty: float = 0) -> Array:
        """From a row of one value per old cell or side, the rows of the new cells."""
        parents = self._cells[:, None] if values.shape[1] == 1 else self._sides
        return Numbering(self.mesh.comm, parents, values.size).gather(values.ravel(), empty)

    def _problem(self, old: Problem) -> Problem:
        given = [old.K, old.f, *old.dirichlet.values(), *old.neumann.values()]
        K, f, *values = self._expressions(given)
        new = Problem(
            self.mesh,
            K,
            f,
            dict(zip(old.dirichlet, values, strict=False)),
            dict(zip(old.neumann, values[len(old.dirichlet) :], strict=True)),
            self(old.facet_tags),
            old.quadrature_degree,
            cell_tags=self(old.cell_tags),
        )
        for (where, before), after in zip(parts(old).items(), parts(new).values(), strict=True):
            if callable(where) and anywhere(self.mesh.comm, self._inherit(1 * before) != after):
                warnings.warn(
                    f"The {describe(where)} selects another part of the boundary on the new mesh, "
                    "so the problem has changed. Tag the facets to keep the part as it was.",
                    stacklevel=3,
                )
        return new

    def _tags(self, tags: MeshTags) -> MeshTags:
        if tags.topology is not self._source.mesh.topology._cpp_object:
            raise ValueError("These tags belong to another mesh than the transfer starts from.")
        if tags.dim < self._source.dim - 1:
            raise ValueError("Only tags of cells and of facets can be transferred.")
        values = self._inherit(tag_values(self._source, tags), UNTAGGED)
        return create_tags(self.mesh, tags.dim, values, tags.values.dtype)

    def _expressions(self, expressions: list[Expr]) -> list[Expr]:
        """The copies share terminals, and order them, as the originals do: they compile alike."""
        domains = {d for e in expressions for d in ufl.domain.extract_domains(e)}
        if domains - {self._source.mesh.ufl_domain()}:
            raise ValueError(
                "This is defined on another mesh than the transfer starts from. A step of `adapt` "
                "transfers from the first mesh of the run."
            )

        def find(kind: type) -> set[Any]:
            return set().union(*(extract_type(e, kind) for e in expressions))

        if find(ufl.Argument):
            raise TypeError("Test and trial functions cannot be transferred. Make new ones.")
        new = {x: type(x)(self.mesh.ufl_domain()) for x in find(ufl.classes.GeometricQuantity)}
        constants = sorted(find(fem.Constant), key=ufl.Constant.count)
        while True:  # UFL orders Constants by their counts as text, in which 10 comes before 9
            new |= {c: fem.Constant(self.mesh, c.value.copy()) for c in constants}
            if len({len(str(new[c].count())) for c in constants}) <= 1:
                break
        new |= {u: self._function(u) for u in sorted(find(fem.Function), key=fem.Function.count)}
        return [ufl.replace(expression, new) for expression in expressions]

    def _function(self, old: fem.Function) -> fem.Function:
        space = fem.functionspace(self.mesh, _containing(old.ufl_element()))
        new = fem.Function(space, name=old.name, dtype=old.dtype)
        self._interpolate(old, new)
        new.x.scatter_forward()
        return new

    def _interpolate(self, old: fem.Function, new: fem.Function) -> None:
        if old.ufl_element().is_mixed:
            for pair in zip(old.split(), new.split(), strict=True):
                self._interpolate(*pair)
            return
        source, vertices = self._source, cell_vertices(self.mesh)
        shape = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        hats = shape.tabulate(0, new.function_space.element.interpolation_points)[0, ..., 0]
        points = vertices[:, :1] + hats @ (vertices - vertices[:, :1])
        hosts = self._hosts(points).ravel()
        ends = np.cumsum(source.comm.allgather(source.num_cells))
        route = Route(source.comm, np.searchsorted(ends, hosts, side="right"))
        cells = route.send(hosts) - (ends[source.comm.rank] - source.num_cells)
        values = old.eval(route.send(points.reshape(-1, 3)), cells.astype(np.int32))
        values = route.reply(values.reshape(len(cells), old.function_space.value_size))
        if len(vertices):
            new.interpolate(lambda _: values.T, np.arange(len(vertices), dtype=np.int32))

    def _hosts(self, points: Array) -> Array:
        """For points given per new cell, the old cell whose polynomial holds there."""
        return np.broadcast_to(self._cells[:, None], points.shape[:2])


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


def parts(problem: Problem) -> dict[Any, Array]:
    """The mask of the sides of each part of the boundary that the problem names."""
    kinds = zip((problem.dirichlet, problem.neumann), problem._parts, strict=True)
    return {
        where: part.sides
        for given, found in kinds
        for where, part in zip(given, found, strict=False)
    }


def side_numbers(topology: Topology) -> Array:
    """A global number for each side: those of a cell are consecutive."""
    count = len(topology.cell.facets)
    return count * topology.cell_numbers[:, None] + np.arange(count)


def cell_vertices(mesh: Mesh) -> Array:
    """The three coordinates of each owned cell's vertices, and of its other nodes if curved."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]


def from_input(mesh: Mesh, rows: Array) -> Array:
    """From a row per cell that this rank made the mesh of, those of its owned cells. Collective."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return Numbering(mesh.comm, mesh.topology.original_cell_index[:count], len(rows)).gather(rows)


def tag_values(topology: Topology, tags: MeshTags) -> Array:
    """A row per owned cell with its tag, or those of its sides, or `UNTAGGED`. Collective."""
    entities = topology.entities(tags.dim)
    tagged = numbering(topology.comm, topology.mesh.topology.index_map(tags.dim), tags.indices)
    return entities.gather(tagged.reduce(tags.values.astype(float), np.maximum))


def create_tags(mesh: Mesh, dim: int, values: Array, dtype: Any = np.int32) -> MeshTags:
    """The inverse of `tag_values`. Ghosts are tagged too. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    index_map = topology.index_map(dim)
    slots = topology.connectivity(topology.dim, dim).array[: values.size]
    owned = numbering(mesh.comm, index_map, slots).reduce(values.ravel(), np.maximum)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    found = numbering(mesh.comm, index_map, entities).gather(owned)
    return meshtags(mesh, dim, entities[found > UNTAGGED], found[found > UNTAGGED].astype(dtype))
