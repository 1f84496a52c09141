"""A DOLFINx mesh with named groups, and how to make one from arrays."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_cell_partitioner, create_mesh, meshtags

from apost.io.reading import listing, note
from apost.parallel import Array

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
    original_cells: MeshTags | None = None
    summary: str = ""


def distribute(comm: MPI.Comm, cell_type: str, cells: Array, points: Array) -> Mesh:
    """A mesh from each rank's share of the cells and of the points. Collective."""
    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(points.shape[1],))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2) if comm.size > 1 else None
    return create_mesh(comm, cells, element, points, partitioner)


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
