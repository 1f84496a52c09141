"""The wells of a case file: those of its deck by name, and others by their place."""

from __future__ import annotations

from collections.abc import Collection
from fnmatch import fnmatchcase
from itertools import pairwise

import numpy as np

from apost.casefile.checks import at
from apost.casefile.formula import nearest
from apost.casefile.keys import Settings
from apost.io.grids.grid import Grid
from apost.io.grids.gridmesh import GridMesh
from apost.io.grids.placement import cells_near
from apost.io.meshes.tagged import TaggedMesh
from apost.io.reading import listing
from apost.parallel import Array
from apost.problem import Well


def expanded(table: Settings, known: Collection[str]) -> Settings:
    """``[wells]`` with each pattern replaced by the deck's wells that it matches.

    A well's own entry holds before any pattern.
    """
    found: Settings = {}
    for key, keys in table.items():
        names = [key] if "at" in keys or key in known else [n for n in known if fnmatchcase(n, key)]
        if not names:
            others = f"{nearest(key, known)} There are {listing(list(known))}. " * bool(known)
            raise ValueError(
                f"wells.{key}: no well of a deck has this name and is open in the domain. {others}"
                "Any other well needs `at` and `radius`."
            )
        for name in names:
            if name == key or name not in table:
                if name in found:
                    raise ValueError(f"wells: two patterns match {name!r}. Give it one control.")
                found[name] = keys
    return found


def wells_of(table: Settings, data: TaggedMesh) -> list[Well]:
    """The wells of ``[wells]``."""
    wells = []
    for name, keys in expanded(table, data.wells if isinstance(data, GridMesh) else ()).items():
        control = {key: keys.get(key) for key in ("rate", "potential")}
        with at(f"wells.{name}"):
            if "at" not in keys and isinstance(data, GridMesh):
                wells.append(data.well(name, **control))
                continue
            where = keys["at"]
            if isinstance(where[0], list):
                where = list(pairwise(where))
            elif "z" in keys:
                where = (*where, keys["z"])
            wells.append(Well(where, keys["radius"], **control, name=name))
            wells[-1].segments(data.mesh.topology.dim)
    return wells


def cells_at_potential(table: Settings, grid: Grid) -> Array:
    """The mask of a grid's cells in which a well may fix the potential."""
    cells, dim = np.zeros_like(grid.active), len(grid.shape)
    known = [name for name, well in grid.wells.items() if len(well.among(grid.active).cells)]
    for name, keys in expanded(table, known).items():
        if "potential" in keys and "at" not in keys:
            cells[*grid.wells[name].cells.T[::-1]] = True
        elif "potential" in keys:
            path = keys["at"]
            if not isinstance(path[0], list):
                path = [[*path, z] for z in keys.get("z", (-np.inf, np.inf))]
            cells |= cells_near(grid, np.min(path, axis=0)[:dim], np.max(path, axis=0)[:dim])
    return cells
