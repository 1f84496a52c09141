"""Where the cells of a `Grid` lie."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from apost.io.grids import cornerpoint
from apost.parallel import Array

if TYPE_CHECKING:
    from apost.io.grids.grid import Grid


def is_lattice(grid: Grid) -> bool:
    """Whether the grid is Cartesian, with no wall between two cells."""
    return grid.corners is None and (grid.multipliers is None or bool(grid.multipliers.all()))


def grid_lines(grid: Grid) -> list[Array]:
    """The coordinates of the grid's planes along each axis."""
    origin = np.zeros(len(grid.shape)) if grid.origin is None else grid.origin
    return [
        start + np.append(0, np.cumsum(np.ones(n) if h is None else h))
        for start, h, n in zip(origin, grid.cell_size, grid.shape, strict=True)
    ]


def cell_corners(grid: Grid, cells: Array | None = None) -> Array:
    """The corners of all cells, or of those with these rows (i, j, k)."""
    if grid.corners is not None:
        return grid.corners if cells is None else grid.corners[*cells.T[::-1]]
    if cells is not None:
        upper = np.arange(2 ** len(grid.shape))
        x = [line[cells[:, [a]] + (upper >> a & 1)] for a, line in enumerate(grid_lines(grid))]
        return np.stack(x, axis=-1)
    nodes = np.stack(np.meshgrid(*grid_lines(grid)[::-1], indexing="ij")[::-1], axis=-1)
    return cornerpoint.around_cells(nodes)


def cells_near(grid: Grid, low: Array, high: Array) -> Array:
    """The mask of the cells whose bounding boxes meet the box with these two corners."""
    found = np.ones_like(grid.active)
    for axis, (line, a, b) in enumerate(zip(grid_lines(grid), low, high, strict=True)):
        x = np.column_stack([line[:-1], line[1:]]).reshape(-1, *[1] * axis, 2)
        x = x if grid.corners is None else grid.corners[..., axis]
        slack = 1e-9 * np.ptp(x, axis=-1)
        found &= (x.min(axis=-1) <= b + slack) & (x.max(axis=-1) >= a - slack)
    return found
