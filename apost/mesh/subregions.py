"""The ways to say which subregion a cell is in, and how often it is refined."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import TypeAlias

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.parallel import Array, largest, together, total

#: Cell tags, a DG0 Function, or a function from midpoints of shape (3, n) to n values.
PerCell: TypeAlias = MeshTags | fem.Function | Callable[[Array], Array]
#: Ids per cell, or the number of boxes along each axis.
Subregions: TypeAlias = Sequence[int] | PerCell

MAX_REFINEMENTS = 12
_CELLS_PER_RANK = 2e7


def check_subregions(subregions: object) -> None:
    """Raise unless this can describe subregions of some mesh."""
    if isinstance(subregions, MeshTags) or callable(subregions):
        return
    boxes = list(subregions) if isinstance(subregions, tuple | list | np.ndarray) else []
    if not (boxes and all(isinstance(n, Integral) for n in boxes)):
        raise TypeError(
            "subregions must be boxes per axis such as (4, 4), cell tags, or a function from "
            f"midpoints to ids, not {subregions!r}."
        )
    if not 1 <= min(boxes) <= max(boxes) <= 10**6:
        raise ValueError(f"subregions needs 1 to a million boxes per axis, not {subregions}.")


def subregion_ids(topology: Topology, geometry: Geometry, subregions: Subregions | None) -> Array:
    """The integer id of each owned cell's subregion; by default each is its own. Collective."""
    if subregions is None:
        return topology.cell_numbers
    if isinstance(subregions, Sequence | np.ndarray):
        return _boxes(topology, geometry, tuple(subregions))
    ids = _cell_values(topology, geometry, subregions, "subregions")
    with together(topology.comm):
        if (bad := ~np.isfinite(ids) | (ids != np.round(ids))).any():
            raise ValueError(
                f"The cell at {geometry.place(bad.argmax())} is in no subregion. "
                "Give every cell an integer id."
            )
    return ids.astype(np.int64)


def refinement_counts(topology: Topology, geometry: Geometry, refinements: int | PerCell) -> Array:
    """How often each owned cell is to be split. Collective."""
    if isinstance(refinements, int | np.integer):
        counts = np.full(topology.num_cells, float(refinements))
    else:
        counts = _cell_values(topology, geometry, refinements, "refinements")
    with together(topology.comm):
        if (bad := ~np.isin(counts, np.arange(MAX_REFINEMENTS + 1))).any():
            raise ValueError(
                f"refinements must be whole numbers from 0 to {MAX_REFINEMENTS}, and is "
                f"{counts[bad][0]:g} in the cell at {geometry.place(int(bad.argmax()))}."
            )
    cells = total(topology.comm, 2 ** (topology.dim * counts))
    if cells > _CELLS_PER_RANK * topology.comm.size:
        raise ValueError(f"These refinements make {cells:.3g} cells. Use fewer, or more ranks.")
    return counts.astype(np.int64)


def _cell_values(topology: Topology, geometry: Geometry, given: PerCell, name: str) -> Array:
    """The value of each owned cell, or NaN if it has none."""
    count, mesh = topology.num_cells, topology.mesh
    with together(topology.comm):
        if isinstance(given, MeshTags):
            if given.dim != topology.dim or given.topology is not mesh.topology._cpp_object:
                raise ValueError(f"Tags given as {name} must tag the cells of the problem's mesh.")
            values, owned = np.full(count, np.nan), given.indices < count
            values[given.indices[owned]] = given.values[owned]
        elif isinstance(given, fem.Function):
            dofs = given.function_space.dofmap.list
            if given.function_space.ufl_domain() != mesh.ufl_domain() or dofs.shape[1] != 1:
                raise ValueError(f"A Function given as {name} must be DG0 on the problem's mesh.")
            values = given.x.array[dofs[:count, 0]]
        else:
            midpoints = np.pad(geometry.midpoints, ((0, 0), (0, 3 - topology.dim))).T
            values = np.asarray(given(midpoints) if count else [], float)
            if values.shape != (count,):
                kind = "id" if name == "subregions" else "number"
                raise ValueError(
                    f"{name} must give one {kind} per midpoint, not shape {values.shape}."
                )
    return values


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
