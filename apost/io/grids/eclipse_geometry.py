"""Cell sizes from Eclipse's geometry keywords, if these describe a Cartesian grid."""

from __future__ import annotations

import numpy as np

from apost.io.grids.lattice import first_cell
from apost.parallel import Array

# Files round their coordinates: lengths this close, relative to a cell's size, are equal.
_ROUNDING = 1e-3


def cell_sizes(arrays: dict[str, Array], shape: tuple[int, ...]) -> list[Array | None]:
    """For each axis the widths of the cells, or None if the file has none."""
    if "COORD" in arrays or "ZCORN" in arrays:
        return _corner_point(arrays, shape)
    sizes: list[Array | None] = []
    faults = {}
    for axis, name in enumerate(("DX", "DY", "DZ")):
        sizes.append(arrays.get(name + "V"))
        if name in arrays:
            widths = arrays[name]
            # Layers that are not given repeat the one above.
            given = np.where(np.isnan(widths), 0, np.arange(shape[2])[:, None, None])
            widths = np.take_along_axis(widths, np.maximum.accumulate(given), axis=0)
            first = widths[tuple(slice(None if a == axis else 1) for a in (2, 1, 0))]
            faults[name] = ~np.isclose(widths, first, rtol=1e-6, atol=0) | (widths <= 0)
            sizes[axis] = first.ravel()
    if sizes[2] is not None:
        depths = np.concatenate([[0], np.cumsum(sizes[2])[:-1]])[:, None, None]
        slack = _ROUNDING * abs(sizes[2]).min()
    else:
        depths, slack = np.zeros((1, 1, 1)), 0.0
    for name in {"TOPS", "DEPTHZ"} & set(arrays):
        tops = arrays[name][: len(depths)]
        faults[name] = abs(tops - tops[0, 0, 0] - depths[: len(tops)]) > slack
    if names := [name for name, fault in faults.items() if fault.any()]:
        raise ValueError(
            f"the grid is not Cartesian: {names[0]} is out of line or missing in "
            f"{first_cell(faults[names[0]])}. To put the values on a Cartesian grid all the same, "
            f"give ignore={names}."
        )
    return sizes


def _corner_point(arrays: dict[str, Array], shape: tuple[int, ...]) -> list[Array | None]:
    """The grid may be shifted, mirrored and turned about the vertical."""
    cure = "To put the values on a Cartesian grid all the same, give ignore=['COORD', 'ZCORN']."
    if "COORD" not in arrays or "ZCORN" not in arrays:
        raise ValueError(f"a corner-point grid needs both COORD and ZCORN. {cure}")
    nx, ny, nz = shape
    ends = arrays["COORD"].reshape(ny + 1, nx + 1, 2, 3)
    pillars = ends[..., 0] + 1j * ends[..., 1]
    pillars = pillars - pillars[0, 0, 0]
    pillars *= np.exp(-1j * np.angle(pillars[0, -1, 0]))
    x, y = pillars[0, :, 0].real, pillars[:, 0, 0].imag
    corners = arrays["ZCORN"].reshape(nz, 2, -1)
    z = np.append(corners[:, 0, 0], corners[-1, 1, 0])
    sizes = [np.diff(line) * np.sign(line[-1] - line[0]) for line in (x, y, z)]
    offset = abs(pillars - (x + 1j * y[:, None])[..., None]).max()
    throw = abs(corners - np.stack([z[:-1], z[1:]], axis=1)[..., None]).max()
    if not offset < _ROUNDING * min(sizes[0].min(), sizes[1].min()):
        fault = "the pillars in COORD are not vertical, or not on a rectangular pattern"
    elif not throw < _ROUNDING * sizes[2].min():
        fault = "the layers in ZCORN dip, are faulted, have gaps or pinch out"
    else:
        return list(sizes)
    raise ValueError(f"the corner-point grid is not Cartesian: {fault}. {cure}")
