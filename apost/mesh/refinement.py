"""Splitting marked cells: simplices conformingly, and the others with hanging nodes."""

from __future__ import annotations

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx.mesh import Mesh

from apost.mesh.curved import bend, cell_vertices, chart, has_chart
from apost.mesh.cuts import Balance, Shared, close, shared_facets
from apost.mesh.partition import partitioner
from apost.mesh.topology import Topology, declare_boundary
from apost.mesh.transfer import MeshTransfer, from_input
from apost.parallel import Array, Numbering, anywhere, components, merge_close


def check_refinable(mesh: Mesh) -> None:
    """Raise unless cells of this mesh can be split. Collective."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    if not has_chart(mesh):
        raise ValueError(
            "The vertices of some curved cell span a cell that is flat or not convex, so it cannot "
            "be refined. Mesh the curves with more cells."
        )


def split(topology: Topology, marked: Array) -> MeshTransfer:
    """The transfer to the mesh in which the marked cells are split. Collective.

    Args:
        topology: The mesh's topology. No facet with an interior condition is left hanging.
        marked: A mask of the cells. For quadrilaterals and hexahedra it may instead have shape
            (cells, dim), and mark the reference axes to halve.
    """
    topology, alike = topology.uncut, topology.conditioned
    if topology.cell.is_simplex:
        return _split_simplices(topology, marked)
    if marked.ndim == 2:
        return _halve(topology, marked, "that", alike)
    return _halve(topology, np.repeat(marked[:, None], topology.dim, axis=1), "all", alike)


def subdivide(topology: Topology, counts: Array) -> MeshTransfer | None:
    """The transfer to the mesh in which each cell is split this often; None if none is. Collective.

    Neighbours of simplices are split as far as conformity asks. Those of other cells are left as
    they are, whatever the ratio, except across facets with an interior condition.
    """
    whole, topology, alike = None, topology.uncut, topology.conditioned
    while anywhere(topology.comm, counts > 0):
        check_refinable(topology.mesh)
        topology = topology if whole is None else Topology(whole.mesh)
        if topology.cell.is_simplex:
            step = _split_simplices(topology, counts > 0)
        else:
            axes = np.repeat(counts[:, None] > 0, topology.dim, axis=1)
            step = _halve(topology, axes, None, alike)
        whole, counts = step.after(whole), step.cell_values(counts) - 1
        alike = step.side_values(alike)
    return whole


def create_like(mesh: Mesh, cells: Array, x: Array) -> Mesh:
    """A straight mesh of that kind, from each rank's share of the cells and points. Collective."""
    x = x[:, : mesh.geometry.dim]
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=x.shape[1:])
    return dolfinx.mesh.create_mesh(mesh.comm, cells, element, x, partitioner(mesh.comm))


def _split_simplices(topology: Topology, marked: Array) -> MeshTransfer:
    comm, cell = topology.comm, topology.cell
    edges = np.unique(topology.local_entities(1)[marked])
    mesh, parents, _ = dolfinx.mesh.refine(chart(topology.mesh), edges, partitioner(comm))
    cells = from_input(mesh, topology.cell_numbers[parents])

    # A child's vertices have barycentric coordinates of 0, 1/2 or 1 in its parent.
    outer = Numbering(comm, cells, topology.num_cells).gather(cell_vertices(topology.mesh))
    off_facet = barycentric(outer, cell_vertices(mesh)) > 0.25
    within = ~off_facet[:, cell.facets].any(axis=2)
    sides = cells[:, None] * len(cell.facets) + within.argmax(axis=2)
    return _transfer(topology, mesh, cells, np.where(within.any(axis=2), sides, -1))


def _transfer(topology: Topology, mesh: Mesh, cells: Array, sides: Array) -> MeshTransfer:
    """The transfer to a refined chart, once bent. Its boundary is what lies in the old one."""
    mesh = bend(topology.mesh, mesh, cells)
    transfer = MeshTransfer(topology, mesh, cells, sides)
    declare_boundary(mesh, transfer.side_values(topology.boundary), topology.reasons)
    return transfer


def barycentric(simplices: Array, points: Array) -> Array:
    """The coordinates of each simplex's points. Coordinate i vanishes on facet i."""
    dim = simplices.shape[1] - 1
    origin = simplices[:, :1, :dim]
    local = (points[..., :dim] - origin) @ np.linalg.inv(simplices[:, 1:, :dim] - origin)
    return np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)


def _halve(topology: Topology, axes: Array, balance: Balance, alike: Array) -> MeshTransfer:
    """Halve these axes (cells, dim), and make the other cuts that `close` asks for."""
    cell, facets = topology.cell, shared_facets(topology)
    cuts = close(topology, facets, np.where(axes, 0.5, np.inf)[..., None], balance, alike)
    counts = np.isfinite(cuts).sum(axis=2) + 1
    planes = np.pad(cuts, ((0, 0), (0, 0), (1, 1)), constant_values=(0, 1)).clip(max=1)

    # Each cell has a lattice of points, and its children lie between them.
    owners, indices = _lattices(counts + 1)
    points = planes[owners[:, None], np.arange(cell.dim), indices]
    nodes, x = _identify(topology, facets, owners, points)
    parents, lowest = _lattices(counts)
    strides = np.cumprod(counts + 1, axis=1) // (counts + 1)
    offsets = np.matvec(lowest[:, None] + cell.vertices.astype(int), strides[parents])
    children = nodes[np.searchsorted(owners, parents)[:, None] + offsets]

    across, upper = _facet_planes(topology)
    within = lowest[:, across] == upper * (counts[parents][:, across] - 1)
    sides = np.where(within, topology.side_numbers[parents], -1)
    mesh = create_like(topology.mesh, children, x)
    cells = from_input(mesh, topology.cell_numbers[parents])
    return _transfer(topology, mesh, cells, from_input(mesh, sides))


def _lattices(shapes: Array) -> tuple[Array, Array]:
    """For lattices of these shapes, each point's lattice and multi-index, first axis fastest."""
    sizes = shapes.prod(axis=1)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    flat = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
    strides = np.cumprod(shapes, axis=1) // shapes
    return owners, flat[:, None] // strides[owners] % shapes[owners]


def _facet_planes(topology: Topology) -> tuple[Array, Array]:
    """The axis across each reference facet, and the facet's coordinate on it."""
    corners = topology.cell.vertices[topology.cell.facets]
    axes = np.ptp(corners, axis=1).argmin(axis=1)
    return axes, corners[np.arange(len(axes)), 0, axes].astype(int)


def _identify(
    topology: Topology, facets: Shared, cells: Array, points: Array
) -> tuple[Array, Array]:
    """Number reference points of these cells as vertices; and give the owned ones' coordinates.

    Two points are one vertex if they were before, or are in one place on a link. So the two walls
    of a slit stay apart.
    """
    comm, dim = topology.comm, topology.dim
    across, upper = _facet_planes(topology)
    point, facet = np.nonzero(points[:, across] == upper)
    side = cells[point] * len(across) + facet
    start, end, link = facets.start[side], facets.end[side], facets.groups.indices[side]
    shared = start + points[point[:, None], facets.axes[side]] * (end - start)
    groups = link[:, None] * dim + np.arange(dim - 1)
    places = Numbering.from_keys(
        comm, link, *merge_close(comm, groups, shared, facets.tolerance[side]).T
    )
    is_old = (points % 1 == 0).all(axis=1)
    old = topology.entities(0).indices[cells, (points == 1) @ 2 ** np.arange(dim)]
    keys = np.column_stack([np.full((len(points), dim), -1), np.where(is_old, 2 * old, -1)])
    keys[point, across[facet]] = 2 * places.indices + 1
    nodes = Numbering.from_keys(comm, components(Numbering.from_keys(comm, keys, where=keys >= 0)))

    x = cell_vertices(topology.mesh)[cells]
    for t in points.T[:, :, None, None]:  # axis by axis, which keeps a plane's coordinate exact
        x = np.where(t == 1, x[:, 1::2], x[:, ::2] + t * (x[:, 1::2] - x[:, ::2]))
    x[(nodes.combine(is_old) > 0) & ~is_old] = -np.inf  # a vertex stays where it is
    return nodes.indices, nodes.reduce(x[:, 0], np.maximum)
