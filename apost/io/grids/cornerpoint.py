"""Grids whose cells are given by their corners: which cells meet, and their mesh.

`corners` has shape (nz, ny, nx, 8, 3), or (ny, nx, 4, 2). Bit a of a corner's number tells at
which end of axis a it lies, as in DOLFINx. In three dimensions the edges along the last axis lie on
pillars, and a cell is *pinched* where such an edge has no length.
"""

from __future__ import annotations

from itertools import permutations, product
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from apost.io.grids.lattice import first_cell
from apost.io.meshes.shapes import jacobians
from apost.io.meshes.tagged import UNTAGGED, distribute
from apost.mesh.topology import declare_boundary
from apost.parallel import Array

#: Kuhn's six tetrahedra. Three fill each triangular half of the column, and each has one edge on a
#: pillar, so that it shrinks to nothing with that edge instead of turning inside out.
_KUHN = np.array([np.cumsum([0, *steps]) for steps in permutations((1, 2, 4))])
_KUHN[[1, 2, 5]] = _KUHN[[1, 2, 5]][:, [0, 2, 1, 3]]  # all with the cell's orientation


class Faces(NamedTuple):
    """The faces across one axis that have an active cell on both sides."""

    axis: int
    first: Array  # The flat index of the cell before each face,
    second: Array  # and of the cell after it.
    multiplier: Array
    matching: Array  # Whether the two cells agree on the face's corners.


def face_corners(dim: int, axis: int, end: int) -> Array:
    """The corners of a cell's first (0) or last (1) face across an axis."""
    return np.flatnonzero(np.arange(2**dim) >> axis & 1 == end)


def around_cells(nodes: Array) -> Array:
    """The `corners` of a grid without throws, from nodes of shape (..., ny + 1, nx + 1, dim)."""
    ends = (slice(-1), slice(1, None))
    return np.stack([nodes[cut] for cut in product(ends, repeat=nodes.ndim - 1)], axis=-2)


def tolerance(corners: Array, active: Array) -> float:
    """Depths that differ by less are equal: simulators keep them in single precision."""
    return 2e-7 * float(np.abs(corners[..., 2][active]).max(initial=0))


def thickness(corners: Array) -> Array:
    """Each cell's height at its four pillars; negative where it is upside down."""
    heights = corners[..., 4:, 2] - corners[..., :4, 2]
    return heights if heights.sum() >= 0 else -heights


def volumes(corners: Array) -> Array:
    """The volume of each trilinear cell."""
    points, weights = basix.make_quadrature(basix.CellType.hexahedron, 3)
    found = jacobians("hexahedron", corners.reshape(-1, 8, 3), points) @ weights
    return np.abs(found).reshape(corners.shape[:3])


def bedding(corners: Array) -> Array:
    """Orthonormal rows for each cell: along i, across i in the layer, and normal to it."""
    along_i, along_j = (
        (corners[:, face_corners(3, axis, 1)] - corners[:, face_corners(3, axis, 0)]).sum(axis=1)
        for axis in (0, 1)
    )
    normal = np.cross(along_i, along_j)
    frames = np.stack([along_i, np.cross(normal, along_i), normal], axis=1)
    return frames / np.linalg.norm(frames, axis=2, keepdims=True)


def inner_faces(active: Array, corners: Array | None, multipliers: Array | None) -> list[Faces]:
    """The faces with an area between active cells; they reach across layers that pinch out."""
    dim, found = active.ndim, []
    slack = 0.0 if corners is None else tolerance(corners, active)
    for axis in range(dim):
        lines = np.moveaxis(np.arange(active.size).reshape(active.shape), -1 - axis, -1)
        order, present = lines.ravel(), np.ones(active.size, bool)
        if corners is not None and axis == 2:
            present = (np.abs(thickness(corners)) > slack).any(axis=-1).ravel()
        at = np.flatnonzero(present[order])
        first, second = order[at[:-1]], order[at[1:]]
        keep = (
            (np.diff(at // active.shape[-1 - axis]) == 0) & active.flat[first] & active.flat[second]
        )
        multiplier, matching = np.ones(len(keep)), np.ones(len(keep), bool)
        if multipliers is not None:
            multiplier = np.multiply.reduceat(multipliers[axis].ravel()[order], at)[:-1]
        if corners is not None:
            depths = corners[..., 2].reshape(-1, 8)
            before = depths[first][:, face_corners(3, axis, 1)]
            after = depths[second][:, face_corners(3, axis, 0)]
            matching = (np.abs(before - after) <= slack).all(axis=1)
            if axis < 2:
                keep &= (np.abs(before[:, 2:] - before[:, :2]) > slack).any(axis=1)
        found.append(Faces(axis, first[keep], second[keep], multiplier[keep], matching[keep]))
    return found


def throws(active: Array, corners: Array) -> Array:
    """The faces that do not match the next cell's, though flow would cross them.

    The result has shape (3, nz, ny, nx), with the face after each cell along x, y and z.
    """
    found, slack = np.zeros((3, *active.shape), bool), tolerance(corners, active)
    depths = corners[..., 2] * np.sign((corners[..., 4:, 2] - corners[..., :4, 2]).sum())
    for axis in (0, 1):
        before, after = (
            (slice(None),) * (2 - axis) + (cut,) for cut in (slice(-1), slice(1, None))
        )
        own = depths[before][..., face_corners(3, axis, 1)]
        facing = depths[after][..., face_corners(3, axis, 0)]
        solid = active[after] & (facing[..., 2:] - facing[..., :2] > slack).any(axis=-1)
        k, j, i = np.nonzero(
            active[before]
            & (own[..., 2:] - own[..., :2] > slack).any(axis=-1)
            & (np.abs(own - facing) > slack).any(axis=-1)
        )
        top, bottom = own[k, j, i, :2], own[k, j, i, 2:]
        for layer, present in zip(facing, solid, strict=True):  # of the next column
            overlap = (layer[j, i, 2:] > top + slack).any(axis=1) & present[j, i]
            found[axis, k, j, i] |= overlap & (layer[j, i, :2] < bottom - slack).any(axis=1)
    for faces in inner_faces(active, corners, None):
        found[faces.axis].flat[faces.first[~faces.matching]] = True
    return found


def on_side(corners: Array | None, active: Array, side: int) -> Array:
    """The active cells that have a face, or in depth half of one, on one of the `SIDES`."""
    axis, end = divmod(side, 2)
    if corners is not None and axis == 2:
        return active & (_on_surface(corners, active, end).sum(axis=-1) > 2)
    index: Array = np.indices(active.shape, sparse=True)[-1 - axis]
    return active & (index == end * index.max())


def _on_surface(corners: Array, active: Array, end: int) -> Array:
    """Whether each corner of a cell's top (0) or bottom (1) lies on that of the whole grid."""
    depths = corners[..., face_corners(3, 2, end), 2]
    return np.abs(depths - depths[-end]) <= tolerance(corners, active)


def label(count: int, first: Array, second: Array) -> Array:
    """Number the connected parts of the graph with these edges, and give each node its part's."""
    edges = coo_array((np.ones(first.size, bool), (first.ravel(), second.ravel())), (count, count))
    return connected_components(edges, directed=False)[1]


def corner_mesh(
    comm: MPI.Comm, active: Array, corners: Array, faces: list[Faces]
) -> tuple[Mesh, Array, Array, Array | None]:
    """As `lattice_mesh`; of tetrahedra if some cells are pinched or too bent to be hexahedra.

    Cells share vertices only through faces that match and are open, so all others are walls,
    unless open cells surround their corners. The last result tells in which triangular half of its
    column each tetrahedron lies: 0 for that with corner 1, and 1 for that with corner 2.
    """
    dim, cells = active.ndim, np.flatnonzero(active)
    x = corners.reshape(-1, 2**dim, dim)[cells]
    slots = np.full((active.size, 2**dim), -1)
    slots[cells] = np.arange(x[..., 0].size).reshape(len(cells), -1)

    def pairs(f: Faces, chosen: Array) -> Array:
        ends = ((f.first[chosen], 1), (f.second[chosen], 0))
        return np.stack([slots[cell][:, face_corners(dim, f.axis, end)] for cell, end in ends])

    joined = [pairs(f, f.matching & (f.multiplier > 0)).reshape(2, -1) for f in faces]
    if dim == 3:
        pinched = np.abs(x[:, 4:, 2] - x[:, :4, 2]) <= tolerance(corners, active)
        joined.append(np.stack([slots[cells, :4][pinched], slots[cells, 4:][pinched]]))
    vertex = label(x[..., 0].size, *np.concatenate(joined, axis=1))
    points = x.reshape(-1, dim)[np.unique(vertex, return_index=True)[1]]
    vertices = vertex.reshape(len(cells), -1)
    cell_type, parent, local = _pieces(points, vertices, cells, active)

    share = np.array_split(np.take_along_axis(vertices[parent], local, 1), comm.size)[comm.rank]
    mine = np.array_split(points, comm.size)[comm.rank]
    mesh = distribute(comm, cell_type, share.astype(np.int64), mine)
    declare_boundary(mesh)
    here = mesh.topology.original_cell_index
    cells, facets = cells[parent[here]], basix.topology(basix.CellType[cell_type])[dim - 1]
    sides = np.full((len(cells), len(facets)), UNTAGGED, np.int32)
    for side in range(2 * dim):
        axis, end = divmod(side, 2)
        lies = np.zeros((len(cells), 2**dim), bool)
        lies[:, face_corners(dim, axis, end)] = (
            _on_surface(corners, active, end).reshape(-1, 4)[cells]
            if axis == 2
            else on_side(None, active, side).flat[cells][:, None]
        )
        if dim == 3:  # both ends of a pinched edge are one vertex
            same = vertices[parent[here], :4] == vertices[parent[here], 4:]
            lies |= np.tile(same & (lies[:, :4] | lies[:, 4:]), 2)
        sides[np.take_along_axis(lies, local[here], 1)[:, facets].all(axis=2)] = side + 1
    halves = (local[here] % 4 == 2).any(axis=1).astype(int) if cell_type == "tetrahedron" else None
    return mesh, cells, sides, halves


def _pieces(
    points: Array, vertices: Array, cells: Array, active: Array
) -> tuple[str, Array, Array]:
    """The mesh's cell type; and for each of its cells the row of `vertices`, and the corners."""
    count, width = vertices.shape
    whole = np.arange(count), np.broadcast_to(np.arange(width), vertices.shape)
    if width == 4:
        return "quadrilateral", *whole
    at_corners = jacobians("hexahedron", points[vertices])
    sign = np.sign(at_corners.sum())
    if (sign * at_corners > 0).all():
        return "hexahedron", *whole
    parent, piece = np.nonzero((np.diff(np.sort(vertices[:, _KUHN]), axis=2) > 0).all(axis=2))
    volume = sign * jacobians("tetrahedron", points[vertices[parent[:, None], _KUHN[piece]]])[:, 0]
    if len(folded := np.unique(parent[volume <= 0])):
        raise ValueError(
            f"{len(folded)} cells fold over, the first being {_name(cells[folded], active)}. "
            "Mend their pillars, or make them inactive."
        )
    return "tetrahedron", parent, _KUHN[piece]


def _name(cells: Array, active: Array) -> str:
    return first_cell(np.arange(active.size).reshape(active.shape) == cells.min())
