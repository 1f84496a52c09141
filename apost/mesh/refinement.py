"""Splitting marked cells: simplices conformingly, quadrilaterals with hanging nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
from dolfinx.mesh import GhostMode, Mesh

from apost.mesh.topology import Topology
from apost.mesh.transfer import MeshTransfer, cell_vertices, from_input
from apost.parallel import Array, Numbering, anywhere

# A quadrilateral's 3 x 3 lattice lists its vertices, the midpoints of its facets, and its centre.
# The first four children are the quarters, in the order of their corners; the last is the cell.
_CHILDREN = np.array([[0, 4, 5, 8], [4, 1, 8, 6], [5, 8, 2, 7], [8, 6, 7, 3], [0, 1, 2, 3]])


def check_refinable(mesh: Mesh) -> None:
    """Raise unless cells of this mesh can be split."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    name = mesh.topology.cell_name()
    if name not in ("triangle", "quadrilateral", "tetrahedron"):
        raise ValueError(
            f"Cells of type {name} cannot be refined locally. Use tetrahedra, or adapt the "
            'skeleton of MHM with strategy="skeleton".'
        )
    if mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        raise ValueError("Curved cells cannot be refined. Use a mesh of geometric degree 1.")


def split(topology: Topology, marked: Array) -> MeshTransfer:
    """The transfer to the mesh in which the cells of this mask are split. Collective."""
    return (_split_simplices if topology.cell.is_simplex else _split_quadrilaterals)(
        topology, marked
    )


def create_like(mesh: Mesh, cells: Array, x: Array) -> Mesh:
    """A mesh of the same kind, from each rank's share of the cells and points. Collective."""
    element = mesh.ufl_domain().ufl_coordinate_element()
    x = x[:, : mesh.geometry.dim]
    return dolfinx.mesh.create_mesh(mesh.comm, cells, element, x, _partitioner(mesh.comm))


def _partitioner(comm: MPI.Comm) -> Callable[..., Any] | None:
    return (
        dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2) if comm.size > 1 else None
    )


def _split_simplices(topology: Topology, marked: Array) -> MeshTransfer:
    comm, cell = topology.comm, topology.cell
    edges = np.unique(topology.local_entities(1)[marked])
    mesh, parents, _ = dolfinx.mesh.refine(topology.mesh, edges, _partitioner(comm))
    cells = from_input(mesh, topology.cell_numbers[parents])

    # A child's vertices have barycentric coordinates of 0, 1/2 or 1 in its parent.
    outer = Numbering(comm, cells, topology.num_cells).gather(cell_vertices(topology.mesh))
    off_facet = barycentric(outer, cell_vertices(mesh)) > 0.25
    within = ~off_facet[:, cell.facets].any(axis=2)
    sides = cells[:, None] * len(cell.facets) + within.argmax(axis=2)
    return MeshTransfer(topology, mesh, cells, np.where(within.any(axis=2), sides, -1))


def barycentric(simplices: Array, points: Array) -> Array:
    """The coordinates of each simplex's points. Coordinate i vanishes on facet i."""
    dim = simplices.shape[1] - 1
    origin = simplices[:, :1, :dim]
    local = (points[..., :dim] - origin) @ np.linalg.inv(simplices[:, 1:, :dim] - origin)
    return np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)


def _split_quadrilaterals(topology: Topology, marked: Array) -> MeshTransfer:
    comm, facets, fine = topology.comm, topology.cell.facets, topology.half >= 0
    while True:  # a split cell splits its coarser neighbours
        forced = (topology.links.combine(fine & marked[:, None]) > 0) & topology.coarse
        if not anywhere(comm, forced[~marked]):
            break
        marked = marked | forced.any(axis=1)

    # Name each lattice point by the entity that it is the middle of, or by its hanging node.
    vertices = topology.entities(0).indices
    ends = np.take_along_axis(vertices[:, facets], topology.order, axis=2)
    hanging = np.select([topology.half == 0, topology.half == 1], [ends[..., 1], ends[..., 0]], -1)
    hanging = topology.links.combine(hanging, np.maximum)
    middles = np.where(topology.coarse, 3 * hanging, 3 * topology.facets.indices + 1)
    names = np.column_stack([3 * vertices, middles, 3 * topology.cell_numbers + 2])
    nodes = Numbering.from_keys(comm, names, where=marked[:, None] | (np.arange(9) < 4))

    corners = cell_vertices(topology.mesh)
    midpoints = corners[:, facets].mean(axis=2)
    centres = midpoints[:, 1:3].mean(axis=1, keepdims=True)
    midpoints[topology.coarse] = -np.inf  # a hanging node stays where the fine cells have it
    x = nodes.reduce(np.concatenate([corners, midpoints, centres], axis=1), np.maximum)

    parents, children = np.nonzero(marked[:, None] == (np.arange(5) < 4))
    mesh = create_like(topology.mesh, nodes.indices[parents[:, None], _CHILDREN[children]], x)
    cells, children = from_input(
        mesh, np.column_stack([topology.cell_numbers[parents], children])
    ).T
    within = (facets == children[:, None, None]).any(axis=2) | (children[:, None] == 4)
    return MeshTransfer(
        topology, mesh, cells, np.where(within, 4 * cells[:, None] + np.arange(4), -1)
    )
