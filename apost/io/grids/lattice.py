"""The mesh of the active cells of a Cartesian grid. Arrays are indexed ``[k, j, i]``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from math import prod

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy import ndimage

from apost.io.meshes.tagged import UNTAGGED, distribute
from apost.parallel import Array

#: The number of cells along x, y and perhaps z.
Shape = tuple[int, ...]

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
MAX_CELLS = 10**8
# The side that each facet of the reference cell looks at.
_FACING = {2: (2, 0, 1, 3), 3: (4, 2, 0, 1, 3, 5)}


def checked_shape(shape: Sequence[int]) -> Shape:
    """The cell counts along x, y and perhaps z."""
    counts = np.asarray(shape)
    if counts.shape not in ((2,), (3,)) or counts.dtype.kind not in "iu" or counts.min() < 1:
        raise ValueError(f"the shape is {shape}. Give two or three positive whole numbers.")
    if prod(counts.tolist()) > MAX_CELLS:
        raise ValueError(f"the shape {shape} has more cells than the limit of {MAX_CELLS:,}.")
    return tuple(counts.tolist())


def first_cell(mask: Array) -> str:
    """Names the first cell of a mask."""
    index = np.unravel_index(mask.argmax(), mask.shape)[::-1]
    return f"cell {tuple(int(i) + 1 for i in index)} (x first, counted from 1)"


def per_axis(
    cell_size: Sequence[ArrayLike | None] | None, shape: Shape
) -> tuple[Array | None, ...]:
    """For each axis the width of each cell along it, or None."""
    if cell_size is None:
        return (None,) * len(shape)
    if not hasattr(cell_size, "__len__") or len(cell_size) != len(shape):
        raise ValueError(f"cell_size needs one entry for each of the grid's {len(shape)} axes.")
    result = []
    for axis, size, count in zip("xyz", cell_size, shape, strict=False):
        widths = np.array(1 if size is None else size, float)
        if widths.shape not in ((), (count,)):
            raise ValueError(f"There are {count} cells along {axis}, but {widths.size} sizes.")
        if not np.all(np.isfinite(widths) & (widths > 0)):
            raise ValueError(f"The cell sizes along {axis} must be positive and finite.")
        result.append(None if size is None else np.broadcast_to(widths, count))
    return tuple(result)


def lattice_mesh(
    comm: MPI.Comm, active: Array, lines: Sequence[Array]
) -> tuple[Mesh, Array, Array]:
    """The mesh between these grid lines, each local cell's flat index, and its facets' sides.

    Collective. A facet's side is its position in `SIDES`, counted from 1, or `UNTAGGED`.

    Each rank makes its share of the cells. Cells around a grid point share a vertex only if they
    are joined by faces there: a continuous function must not leak through a corner.
    """
    dim = active.ndim
    cells = np.flatnonzero(active)
    index = np.unravel_index(np.array_split(cells, comm.size)[comm.rank], active.shape)
    corners = list(np.ndindex((2,) * dim))
    nodes = tuple(n + 1 for n in active.shape)
    padded = np.pad(active, 1).astype(np.uint8)
    pattern = np.zeros(nodes, np.uint8)
    for bit, corner in enumerate(corners):
        pattern |= padded[tuple(slice(c, c + n) for c, n in zip(corner, nodes, strict=True))] << bit
    pattern = pattern.ravel()

    copies = _parts(dim).max(axis=1)[pattern]
    last = np.cumsum(copies, dtype=np.int64)
    node = np.ravel_multi_index(index, nodes)[:, None] + np.ravel_multi_index(
        tuple(np.transpose(corners)), nodes
    )
    # Seen from its corner number c, a cell lies in the opposite direction.
    vertices = last[node] - _parts(dim)[pattern[node], np.arange(2**dim)[::-1]]
    mine = np.array_split(np.repeat(np.arange(len(copies)), copies), comm.size)[comm.rank]
    points = [x[i] for x, i in zip(lines, np.unravel_index(mine, nodes)[::-1], strict=True)]

    cell_type = "quadrilateral" if dim == 2 else "hexahedron"
    mesh = distribute(comm, cell_type, vertices, np.stack(points, axis=1))
    cells = cells[mesh.topology.original_cell_index]
    index = np.unravel_index(cells, active.shape)
    sides = np.full((len(cells), 2 * dim), UNTAGGED, np.int32)
    for facet, side in enumerate(_FACING[dim]):
        axis, end = divmod(side, 2)
        sides[index[-1 - axis] == end * (active.shape[-1 - axis] - 1), facet] = side + 1
    return mesh, cells, sides


@cache
def _parts(dim: int) -> Array:
    """For each bit pattern of active cells around a point, each cell's part, counted from 1."""
    patterns = np.arange(2**2**dim)[:, None] >> np.arange(2**dim) & 1
    return np.array([ndimage.label(p.reshape((2,) * dim))[0].ravel() for p in patterns], np.int8)
