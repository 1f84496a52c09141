"""Transmissibility multipliers as barriers.

A face between two cells has the resistance d_1 / k_1 + d_2 / k_2, with d the distance from a cell's
centre to the face. A multiplier m divides that by m, and so adds

    R = (1 / m - 1) (d_1 / k_1 + d_2 / k_2).

The faces across one axis are numbered along it, and the even and the odd ones get a tag each. No
cell then has two facets with the same tag, so R is a DG0 Function, which refinement keeps.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from apost.io.grids.cornerpoint import face_corners, thickness, tolerance
from apost.io.grids.lattice import SIDES
from apost.mesh.functions import FunctionSpaces
from apost.mesh.geometry import Geometry
from apost.mesh.tags import UNTAGGED
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere
from apost.problem.conditions import expect_barriers

#: A multiplier this close to 1 is a product such as 0.1 * 10.
NEUTRAL = 1e-12
#: The tag of sealed facets; those of the barriers follow it.
_SEALED = len(SIDES) + 1


def barriers_of(
    mesh: Mesh,
    cells: Array,
    halves: Array | None,
    corners: Array,
    active: Array,
    k: list[Array],
    multipliers: Array,
) -> tuple[Array, dict[int, Any]]:
    """The tag of each owned side, or `UNTAGGED`; and each tag's R. Collective.

    Args:
        mesh: The mesh of a grid.
        cells: The flat index in the grid of each local cell.
        halves: For tetrahedra, in which triangular half of its column each lies.
        corners, active, multipliers: Those of the grid.
        k: Its permeability along each axis.
    """
    topology = Topology(mesh)
    geometry, dim, cells = Geometry(topology), topology.dim, cells[: topology.num_cells]
    first, second = (topology.links.combine(cells[:, None], op) for op in (np.minimum, np.maximum))
    sides = np.nonzero(first < second)
    axes, m = _between(first[sides], second[sides], multipliers)

    own = corners.reshape(-1, 2**dim, dim)[cells[sides[0]]]
    ends = np.array([[face_corners(dim, axis, end) for end in (0, 1)] for axis in range(dim)])
    centres = own[np.arange(len(own))[:, None, None], ends[axes]].mean(axis=2)
    normals = geometry.area_vectors(*sides)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    d = np.abs(np.vecdot(centres[:, 1] - centres[:, 0], normals)) / 2
    resistance = np.zeros(first.shape)
    resistance[sides] = d / np.choose(axes, [along.flat[cells[sides[0]]] for along in k])
    resistance = topology.links.combine(resistance)
    resistance[sides] *= 1 / np.where(m > 0, m, 1) - 1

    position = np.choose(axes, np.unravel_index(first[sides], active.shape)[::-1])
    if halves is not None:
        layers = _layers(corners, active)[halves[sides[0]], first[sides]]
        position = np.where(axes == 2, layers, position)
    tags = np.full(first.shape, UNTAGGED)
    tags[sides] = np.select(
        [m == 0, m < 1 - NEUTRAL], [_SEALED, _SEALED + 1 + 2 * axes + position % 2], UNTAGGED
    )

    spaces, found = FunctionSpaces(topology, geometry), dict[int, Any]()
    for tag in range(_SEALED, _SEALED + 1 + 2 * dim):
        if anywhere(mesh.comm, tags == tag):
            R = (resistance * (tags == tag)).max(axis=1)
            found[tag] = np.inf if tag == _SEALED else spaces.cellwise(R, "R")
    if found:
        expect_barriers(mesh)
    return tags, found


def _between(first: Array, second: Array, multipliers: Array) -> tuple[Array, Array]:
    """The axis from each first cell to its second, and the product of the multipliers on the way.

    Cells that pinch out may lie between the two.
    """
    layout = multipliers.shape[1:]
    steps = np.subtract(np.unravel_index(second, layout), np.unravel_index(first, layout))[::-1]
    axes = (steps != 0).argmax(axis=0)
    strides, counts = np.cumprod([1, *layout[:0:-1]])[axes], np.choose(axes, steps)
    product, flat = np.ones(len(first)), multipliers.reshape(len(layout), -1)
    for step in range(counts.max(initial=0)):
        on = np.flatnonzero(step < counts)
        product[on] *= flat[axes[on], first[on] + step * strides[on]]
    return axes, product


def _layers(corners: Array, active: Array) -> Array:
    """In each triangular half of a column, count the cells that do not pinch out: (2, cells)."""
    thick = np.abs(thickness(corners)) > tolerance(corners, active)
    present = np.stack([thick[..., half].any(axis=-1) for half in ([0, 1, 3], [0, 2, 3])])
    return present.cumsum(axis=1).reshape(2, -1)
