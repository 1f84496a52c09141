"""A DOLFINx mesh with named groups, and how to make one from arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, create_mesh, meshtags

from apost.io.meshes.curves import Curves
from apost.io.reading import listing, note
from apost.mesh.curved import map_element, why_flattened
from apost.mesh.partition import partitioner
from apost.parallel import Array, Numbering, anywhere

Groups = dict[str, int | tuple[int, ...]]
UNTAGGED = np.iinfo(np.int32).min


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """A mesh and its groups of cells and facets.

    Attributes:
        mesh: The mesh, with a layer of ghost cells.
        cell_tags: The tag of each cell that is in a group; None if there is no such group.
        facet_tags: The same for facets.
        cell_groups: The tag of each group of cells, by name; a group without a name is listed
            under its number, as text. A group that others cut in pieces has a tuple of tags.
        facet_groups: The same for facets.
        fields: The file's values per cell, by name, as DG0 Functions.
        original_cells: If the file's cells were split, tags that tell from which one each cell
            comes: they can be the subregions of `MHM`. Otherwise None.
        summary: What was read, in a line.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    cell_groups: Groups
    facet_groups: Groups
    _: KW_ONLY
    fields: dict[str, fem.Function] = field(default_factory=dict)
    original_cells: MeshTags | None = None
    summary: str = ""

    def without(self, cells: Array) -> TaggedMesh:
        """A new mesh, with the same groups and fields, that lacks some cells. Collective.

        Args:
            cells: Their indices on this rank, such as ``cell_tags.find(3)``. Owners decide.
        """
        mesh, dim = self.mesh, self.mesh.topology.dim
        kept = np.setdiff1d(np.arange(mesh.topology.index_map(dim).size_local), cells)
        if not anywhere(mesh.comm, len(kept)):
            raise ValueError("No cell would be left of the mesh.")
        nodes, dofmap = mesh.geometry.index_map(), mesh.geometry.dofmaps[0]
        vertices = len(basix.geometry(mesh.basix_cell()))
        share = Cells(
            mesh.topology.cell_name(),
            mesh.geometry.x[: nodes.size_local, :dim],
            nodes.local_to_global(dofmap.ravel()).reshape(dofmap.shape)[:, :vertices],
            _values(mesh, dim, self.cell_tags),
            _values(mesh, dim - 1, self.facet_tags),
            self.original_cells and _values(mesh, dim, self.original_cells),
            {name: cell_values(function) for name, function in self.fields.items()},
            self.cell_groups,
            self.facet_groups,
            Curves.of(mesh),
        )
        share = share.rows(lambda rows: rows[kept])
        share.cell_groups = _remaining(mesh.comm, self.cell_groups, share.cell_tags)
        share.facet_groups = _remaining(mesh.comm, self.facet_groups, share.facet_tags)
        return share.create_mesh(mesh.comm, self.summary.split(";")[0])


@dataclass
class Cells:
    """A rank's share of a mesh, as arrays. All but `points` and the groups have a row a cell."""

    cell_type: str
    points: Array
    corners: Array  # Positions among the points of all ranks.
    cell_tags: Array
    facet_tags: Array
    original: Array | None
    fields: dict[str, Array]
    cell_groups: Groups
    facet_groups: Groups
    curves: Curves

    def rows(self, take: Callable[[Array], Array]) -> Cells:
        """A copy in which `take` has been applied to each array that has a row a cell."""
        return replace(
            self,
            corners=take(self.corners),
            cell_tags=take(self.cell_tags),
            facet_tags=take(self.facet_tags),
            original=None if self.original is None else take(self.original),
            fields={name: take(values) for name, values in self.fields.items()},
            curves=self.curves.rows(take),
        )

    def create_mesh(self, comm: MPI.Comm, source: str) -> TaggedMesh:
        """The mesh of all ranks' shares, which were read from `source`. Collective."""
        mesh = distribute(comm, self.cell_type, self.corners, self.points)
        dim, origin = mesh.topology.dim, np.array(mesh.topology.original_cell_index)
        local = self.rows(Numbering(comm, origin, len(self.corners)).gather)
        mesh = local.curves.apply(mesh)
        summary = f"{source}; {mesh.topology.index_map(dim).size_global:,} {self.cell_type} cells"
        if (degree := map_element(mesh).degree) > 1:
            summary += f" of order {degree}"
        summary += ", flattened" * bool(why_flattened(mesh))
        for kind, names in (
            ("groups", self.cell_groups | self.facet_groups),
            ("fields", self.fields),
        ):
            summary += f"; {kind} {listing(list(names))}" * bool(names)
        return TaggedMesh(
            mesh,
            tag(mesh, dim, local.cell_tags) if self.cell_groups else None,
            tag(mesh, dim - 1, local.facet_tags) if self.facet_groups else None,
            self.cell_groups,
            self.facet_groups,
            fields={name: cellwise(mesh, values, name) for name, values in local.fields.items()},
            original_cells=None if local.original is None else tag(mesh, dim, local.original),
            summary=summary,
        )


def _remaining(comm: MPI.Comm, groups: Groups, tags: Array) -> Groups:
    """The groups without those of their pieces that are gone. One that is all gone stays."""
    present = np.concatenate(comm.allgather(np.unique(tags)))
    pieces = {name: tuple(np.intersect1d(own, present).tolist()) for name, own in groups.items()}
    return {name: pieces[name] or own if np.ndim(own) else own for name, own in groups.items()}


def _values(mesh: Mesh, dim: int, tags: MeshTags | None) -> Array:
    """The inverse of `tag`: shape (local cells, entities of a cell)."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    entities = topology.index_map(dim)
    values = np.full(entities.size_local + entities.num_ghosts, UNTAGGED, np.int32)
    if tags is not None:
        values[tags.indices] = tags.values
    count = len(basix.topology(mesh.basix_cell())[dim])
    return values[topology.connectivity(topology.dim, dim).array].reshape(-1, count)


def distribute(comm: MPI.Comm, cell_type: str, cells: Array, points: Array) -> Mesh:
    """A mesh from each rank's share of the cells and of the points. Collective."""
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(points.shape[1],))
    return create_mesh(comm, cells, element, points, partitioner(comm))


def tag(mesh: Mesh, dim: int, values: Array) -> MeshTags:
    """Tags from one value for each entity of each local cell, or `UNTAGGED`. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    tagged = values.ravel() != UNTAGGED
    entities = topology.connectivity(topology.dim, dim).array[tagged]
    entities, first = np.unique(entities, return_index=True)
    return meshtags(mesh, dim, entities, values.ravel()[tagged][first].astype(np.int32))


def cellwise(mesh: Mesh, values: Array, name: str) -> fem.Function:
    """The DG0 Function with a row of `values` in each local cell. Collective."""
    shape = values.shape[1:]
    space = fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0))
    function = fem.Function(space, name=name)
    function.x.array.reshape(values.shape)[space.dofmap.list[:, 0]] = values
    return function


def cell_values(function: fem.Function) -> Array:
    """The inverse of `cellwise`."""
    dofs = function.function_space.dofmap.list[:, 0]
    return function.x.array.reshape(-1, *function.ufl_shape)[dofs]


def disjoint_tags(
    count: int, entity: Array, group: Array, dim: int, names: dict[tuple[int, int], str]
) -> tuple[Array, Groups]:
    """One tag for each entity, from pairs of entity and group.

    Entities in the same groups form a piece. A piece that is a whole group has its number; others
    get new ones, so that a number from the file never selects more or less than its group.
    """
    order = np.argsort(group, kind="stable")
    order = order[group[order] != UNTAGGED]
    numbers, starts = np.unique(group[order], return_index=True)
    members = dict(zip(numbers.tolist(), np.split(entity[order], starts[1:]), strict=False))
    piece, pieces = np.zeros(count, np.int64), 1
    for inside in members.values():
        cut, part = np.unique(piece[inside], return_inverse=True)
        piece[inside] = pieces + part
        pieces += len(cut)
    parts = {number: np.unique(piece[inside]) for number, inside in members.items()}
    label = np.full(pieces, UNTAGGED, np.int64)
    for number in reversed(parts):
        if len(parts[number]) == 1:
            label[parts[number]] = number
    new = np.unique(piece[(label[piece] == UNTAGGED) & (piece > 0)])
    label[new] = max([0, *members, *(n for _, n in names)]) + 1 + np.arange(len(new))

    named: dict[str, set[int]] = {}
    for number, cut in parts.items():
        named.setdefault(names.get((dim, number), str(number)), set()).update(label[cut].tolist())
    if moved := [names.get((dim, n), str(n)) for n, cut in parts.items() if label[cut[0]] != n]:
        note(
            f"groups overlap, so these have new tags: {listing(moved)}. "
            "Choose them by name, through cell_groups or facet_groups."
        )
    groups: Groups = {k: min(v) if len(v) == 1 else tuple(sorted(v)) for k, v in named.items()}
    return label[piece].astype(np.int32), groups
