"""The cells' shapes from Eclipse's geometry keywords: sizes if they are Cartesian, else corners."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from apost.io.grids import cornerpoint
from apost.io.grids.lattice import Shape, first_cell
from apost.parallel import Array

# Files round their coordinates: lengths this close, relative to a cell's size, are equal.
_ROUNDING = 1e-3


class CellGeometry(NamedTuple):
    """As a `Grid` takes it."""

    shape: Shape
    sizes: list[Array | None] | None = None
    corners: Array | None = None
    joined: bool = False  # Whether blocks at different depths were made to meet.
    faults: dict[str, str] | None = None  # What is wrong with each keyword, if there is no result.

    def heights(self) -> Array:
        """The mean thickness of each cell; NaN if it is not known."""
        if self.corners is not None:
            return np.abs(cornerpoint.thickness(self.corners)).mean(axis=-1)
        return self._widths(2)[:, None, None] * np.ones(self.shape[::-1])

    def volumes(self) -> Array:
        """The volume of each cell; NaN if it is not known."""
        if self.corners is not None:
            return cornerpoint.volumes(self.corners)
        return self.heights() * np.outer(self._widths(1), self._widths(0))

    def _widths(self, axis: int) -> Array:
        widths = self.sizes[axis] if self.sizes else None
        return np.full(self.shape[axis], np.nan) if widths is None else widths


def cell_geometry(arrays: dict[str, Array], shape: Shape) -> CellGeometry:
    """The geometry that these arrays describe."""
    if (given := [name for name in ("COORD", "ZCORN") if name in arrays]) == []:
        return _blocks(arrays, shape)
    if len(given) == 1 or not all(np.isfinite(arrays[name]).all() for name in given):
        fault = "a corner-point grid needs all of COORD and ZCORN"
        return CellGeometry(shape, faults=dict.fromkeys(given, fault))
    if sizes := _cartesian_sizes(arrays["COORD"], arrays["ZCORN"]):
        return CellGeometry(shape, list(sizes))
    return CellGeometry(shape, corners=_on_pillars(arrays["COORD"], arrays["ZCORN"]))


def _on_pillars(coord: Array, zcorn: Array) -> Array:
    """The corners: on the line through a pillar's two points, at the depth that ZCORN gives."""
    nz, ny, nx, _ = zcorn.shape
    z = zcorn.reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5).reshape(nz, ny, nx, 8, 1)
    top, bottom = np.split(np.tile(cornerpoint.around_cells(coord), (2, 1)), 2, axis=-1)
    rise = (bottom - top)[..., 2:]
    slope = np.divide(bottom - top, rise, out=np.zeros_like(top), where=rise != 0)
    corners = top + slope * (z - top[..., 2:])
    corners[..., 2:] = z
    return corners


def _cartesian_sizes(coord: Array, zcorn: Array) -> list[Array] | None:
    """The cell sizes if the grid is Cartesian, though shifted, mirrored or turned in the plane."""
    pillars = coord[..., 0::3] + 1j * coord[..., 1::3]
    pillars = pillars - pillars[0, 0, 0]
    pillars *= np.exp(-1j * np.angle(pillars[0, -1, 0]))
    x, y = pillars[0, :, 0].real, pillars[:, 0, 0].imag
    corners = zcorn.reshape(len(zcorn), 2, -1)
    z = np.append(corners[:, 0, 0], corners[-1, 1, 0])
    sizes = [np.diff(line) * np.sign(line[-1] - line[0]) for line in (x, y, z)]
    offset = abs(pillars - (x + 1j * y[:, None])[..., None]).max()
    throw = abs(corners - np.stack([z[:-1], z[1:]], axis=1)[..., None]).max()
    upright = offset < _ROUNDING * min(sizes[0].min(), sizes[1].min())
    return sizes if upright and throw < _ROUNDING * sizes[2].min() else None


def _blocks(arrays: dict[str, Array], shape: Shape) -> CellGeometry:
    """From DX, DY, DZ and TOPS, or their vectors and DEPTHZ."""
    sizes: list[Array | None] = []
    widths, uneven = {}, {}
    for axis, name in enumerate(("DX", "DY", "DZ")):
        sizes.append(arrays.get(name + "V"))
        if name in arrays:
            # Layers that are not given repeat the one above.
            given = np.where(np.isnan(arrays[name]), 0, np.arange(shape[2])[:, None, None])
            widths[name] = h = np.take_along_axis(arrays[name], np.maximum.accumulate(given), 0)
            first = h[tuple(slice(None if a == axis else 1) for a in (2, 1, 0))]
            uneven[name] = ~np.isclose(h, first, rtol=1e-6, atol=0) | (h <= 0)
            sizes[axis] = first.ravel()
    dx, dy, dz = sizes
    depths = np.zeros(1) if dz is None else np.append(0, np.cumsum(dz)[:-1])
    for name in {"TOPS", "DEPTHZ"} & set(arrays):
        tops = arrays[name][: len(depths)]
        slack = 0.0 if dz is None else _ROUNDING * abs(dz).min()
        uneven[name] = abs(tops - tops[0, 0, 0] - depths[: len(tops), None, None]) > slack
    uneven = {name: cells for name, cells in uneven.items() if cells.any()}
    if not uneven:
        return CellGeometry(shape, sizes)
    if dx is not None and dy is not None and dz is not None and not {"DX", "DY"} & set(uneven):
        heights = widths.get("DZ", dz[:, None, None] * np.ones(shape[::-1]))
        z = _surfaces(heights, arrays.get("TOPS"), arrays.get("DEPTHZ"))
        if np.isfinite(z).all():
            x, y = np.append(0, np.cumsum(dx)), np.append(0, np.cumsum(dy))[:, None]
            nodes = np.stack(np.broadcast_arrays(x, y, z), axis=-1)
            corners = cornerpoint.around_cells(nodes)
            corners = corners[::2]  # every other layer is the gap between two others
            return CellGeometry(shape, corners=corners, joined=set(uneven) != {"DEPTHZ"})
    faults = {
        name: f"the grid is not Cartesian: {name} is out of line or missing in {first_cell(cells)}"
        for name, cells in uneven.items()
    }
    return CellGeometry(shape, faults=faults)


def _surfaces(heights: Array, tops: Array | None, depthz: Array | None) -> Array:
    """The depths of each layer's top and bottom at the pillars: shape (2 nz, ny + 1, nx + 1).

    A pillar has the mean of the blocks around it. A plane top stays plane, and on an even grid
    each layer keeps its volume.
    """

    def at_pillars(values: Array, *, extrapolate: bool) -> Array:
        margin = [(0, 0), (1, 1), (1, 1)]
        if extrapolate:
            values = np.pad(values, margin, "reflect", reflect_type="odd")
        else:
            values = np.pad(values, margin, "edge")
        values = values[:, 1:] + values[:, :-1]
        return (values[..., 1:] + values[..., :-1]) / 4

    tops = np.zeros_like(heights[:1]) if tops is None else tops
    steps = np.zeros((2 * len(heights) - 1, *heights.shape[1:]))
    steps[::2] = heights
    if len(tops) > 1:
        gaps = np.nan_to_num(np.diff(tops, axis=0) - heights[:-1])
        steps[1::2] = np.where(abs(gaps) > _ROUNDING * heights[:-1], gaps, 0)
    top = at_pillars(tops[:1], extrapolate=True) if depthz is None else depthz
    return np.concatenate([top, at_pillars(steps, extrapolate=False)]).cumsum(axis=0)
