"""The ways to say which subregion a cell is in."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.parallel import Array, largest, together


def check_subregions(subregions: Any) -> None:
    """Raise unless this can describe subregions of some mesh."""
    if isinstance(subregions, MeshTags) or callable(subregions):
        return
    boxes = isinstance(subregions, tuple | list | np.ndarray) and len(subregions) > 0
    if not (boxes and all(isinstance(n, Integral) for n in subregions)):
        raise TypeError(
            "subregions must be boxes per axis such as (4, 4), cell tags, or a function from "
            f"midpoints to ids, not {subregions!r}."
        )
    if not 1 <= min(subregions) <= max(subregions) <= 10**6:
        raise ValueError(f"subregions needs 1 to a million boxes per axis, not {subregions}.")


def subregion_ids(topology: Topology, geometry: Geometry, subregions: Any) -> Array:
    """The integer id of each owned cell's subregion. Collective."""
    if isinstance(subregions, tuple | list | np.ndarray):
        return _boxes(topology, geometry, tuple(subregions))
    count, mesh = topology.num_cells, topology.mesh
    with together(topology.comm):
        if isinstance(subregions, MeshTags):
            if (
                subregions.dim != topology.dim
                or subregions.topology is not mesh.topology._cpp_object
            ):
                raise ValueError(
                    "Tags given as subregions must tag the cells of the problem's mesh."
                )
            ids, owned = np.full(count, np.nan), subregions.indices < count
            ids[subregions.indices[owned]] = subregions.values[owned]
        elif isinstance(subregions, fem.Function):
            dofs = subregions.function_space.dofmap.list
            if subregions.function_space.ufl_domain() != mesh.ufl_domain() or dofs.shape[1] != 1:
                raise ValueError(
                    "A Function given as subregions must be DG0 on the problem's mesh."
                )
            ids = subregions.x.array[dofs[:count, 0]]
        else:
            midpoints = np.pad(geometry.midpoints, ((0, 0), (0, 3 - topology.dim))).T
            ids = np.asarray(subregions(midpoints) if count else [], float)
            if ids.shape != (count,):
                raise ValueError(
                    f"subregions must give one id per midpoint, not shape {ids.shape}."
                )
        if (bad := ~np.isfinite(ids) | (ids != np.round(ids))).any():
            raise ValueError(
                f"The cell at {geometry.place(bad.argmax())} is in no subregion. "
                "Give every cell an integer id."
            )
    return ids.astype(np.int64)


def _boxes(topology: Topology, geometry: Geometry, counts: tuple[int, ...]) -> Array:
    if len(counts) != topology.dim:
        raise ValueError(f"subregions needs {topology.dim} counts, one per axis, not {counts}.")
    x = topology.mesh.geometry.x.T[: topology.dim]
    low = np.array([-largest(topology.comm, -axis) for axis in x])
    high = np.array([largest(topology.comm, axis) for axis in x])
    # A midpoint on the line between two boxes goes to the upper one, whatever its round-off.
    position = (geometry.midpoints - low) / (high - low) + 10 * geometry.noise
    index = np.minimum(position * counts, np.subtract(counts, 1)).astype(np.int64)
    return np.ravel_multi_index(tuple(index.T), counts, order="F")
