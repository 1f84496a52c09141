"""The grid of a case file: read, cropped, sized, and without its islands."""

from __future__ import annotations

from pathlib import Path

from mpi4py import MPI

import numpy as np

from apost.casefile.checks import at, locate
from apost.casefile.keys import Settings
from apost.casefile.wells import cells_at_potential
from apost.io.grids.grid import Grid
from apost.io.grids.lattice import SIDES, checked_shape
from apost.io.grids.placement import cells_near
from apost.io.grids.read import read_permeability
from apost.parallel import Array

#: The keys of ``[grid]`` that are arguments of `read_permeability`.
_READING = ("shape", "decimal", "column", "ignore", "throws")


def read_grid(settings: Settings, folder: Path, comm: MPI.Comm) -> Grid:
    """What ``[grid]`` describes. Collective."""
    keys, problem = settings["grid"], settings["problem"]
    if "size" in keys and "cell_size" in keys:
        raise ValueError("give grid.size or grid.cell_size, not both.")
    if "axis" in keys and "layer" not in keys:
        raise ValueError("grid.axis needs grid.layer.")
    if "file" in keys:
        if "K" in problem:
            raise ValueError("both grid.file and problem.K give the permeability. Leave one out.")
        options = {key: keys[key] for key in _READING if key in keys}
        grid = read_permeability(locate(folder, keys["file"]), comm=comm, **options)
    elif extra := [key for key in keys if key not in ("shape", "size", "cell_size")]:
        raise ValueError(f"grid.{extra[0]} needs grid.file.")
    elif "shape" not in keys:
        raise ValueError("[grid] needs a shape, such as [64, 32], or a file.")
    else:
        with at("grid.shape"):
            grid = Grid(np.ones(checked_shape(keys["shape"])[::-1]))
    with at("grid"):
        if "box" in keys:
            grid = grid.box(**keys["box"])
        if "layer" in keys:
            axis = keys.get("axis", "z")
            first, last = keys.get("box", {}).get(axis, (1, np.inf))
            if not first <= keys["layer"] <= last:
                raise ValueError(f"layer {keys['layer']} lies outside the box.")
            grid = grid.layer(keys["layer"] - first + 1, axis=axis)
        if (widths := _widths(keys, grid)) is not None:
            grid = grid.resized(widths)
    return _without_islands(grid, settings)


def _widths(keys: Settings, grid: Grid) -> list[float] | None:
    if "size" not in keys:
        return keys.get("cell_size")
    if len(keys["size"]) != len(grid.shape):
        raise ValueError(f"size needs {len(grid.shape)} lengths, one for each axis.")
    return np.divide(keys["size"], grid.shape).tolist()


def outlets(problem: Settings) -> list[str] | None:
    """The names of the Dirichlet and Robin parts; None if something else may fix u anywhere."""
    tables = [problem.get(key, {}) for key in ("dirichlet", "robin")]
    if problem.get("reaction") or not all(isinstance(table, dict) for table in tables):
        return None
    return [name for table in tables for name in table]


def part_box(ranges: Settings) -> Array:
    """The lowest and the highest corner of an entry of ``[parts]``."""
    return np.transpose([np.broadcast_to(ranges.get(axis, (-np.inf, np.inf)), 2) for axis in "xyz"])


def _without_islands(grid: Grid, settings: Settings) -> Grid:
    """Drop the parts in which nothing fixes the potential."""
    dim, parts = len(grid.shape), settings.get("parts", {})
    names = outlets(settings["problem"])
    if names is None or not set(names) <= {*SIDES[: 2 * dim], *parts}:
        return grid
    cells = cells_at_potential(settings.get("wells", {}), grid)
    for name in set(names) & set(parts):
        cells |= cells_near(grid, *part_box(parts[name])[:, :dim])
    with at("grid"):
        return grid.without_islands(*(name for name in names if name not in parts), cells=cells)
