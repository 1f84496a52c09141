"""Finding the facets and cells that a tag or a marker names."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere, together

#: A tag, several tags, or a marker that maps points of shape (3, n) to n booleans.
Where = int | tuple[int, ...] | Callable[[Array], Any]


class Part(NamedTuple):
    """A part of the boundary: its sides, as a mask, and the data on them."""

    sides: Array
    value: Expr


def describe(where: Where | None) -> str:
    """`where` in words."""
    if where is None:
        return "the rest of the boundary"
    return f"marker {getattr(where, '__name__', where)}" if callable(where) else f"tag {where}"


def locate_sides(topology: Topology, tags: MeshTags | None, where: Where) -> Array:
    """The boundary sides that have this tag, or all of whose vertices are marked. Collective."""
    if callable(where):
        cells, facets = np.nonzero(topology.boundary)
        nodes = topology.mesh.geometry.dofmaps[0][cells[:, None], topology.cell.facets[facets]]
        found = topology.boundary.copy()
        found[cells, facets] = _marked(topology, where, topology.mesh.geometry.x[nodes])
    else:
        found = topology.tagged(*_known(topology, tags, where, "facet_tags"))
        if anywhere(topology.comm, found & ~topology.boundary):
            raise ValueError(
                f"The facets of {describe(where)} lie inside the domain, in whole or in part. "
                "Give the boundary facets a tag of their own."
            )
    if not anywhere(topology.comm, found):
        raise ValueError(
            f"No boundary facet matches {describe(where)}. A marker must hold at all vertices of "
            "a facet: compare coordinates with np.isclose."
        )
    return found


def locate_cells(topology: Topology, tags: MeshTags | None, where: Where) -> Array:
    """The cells that have this tag, or all of whose vertices are marked. Collective."""
    if callable(where):
        geometry = topology.mesh.geometry
        nodes = geometry.dofmaps[0][: topology.num_cells, : len(topology.cell.vertices)]
        found = _marked(topology, where, geometry.x[nodes])
    else:
        tags, values = _known(topology, tags, where, "cell_tags")
        found = np.isin(np.arange(topology.num_cells), tags.indices[np.isin(tags.values, values)])
    if not anywhere(topology.comm, found):
        raise ValueError(
            f"No cell matches {describe(where)}: it must hold at all of a cell's vertices."
        )
    return found


def _marked(topology: Topology, marker: Callable[[Array], Any], x: Array) -> Array:
    points = x.reshape(-1, 3).T
    with together(topology.comm):
        flags = np.asarray(marker(points)) if x.size else np.zeros(0, bool)
        if flags.dtype != bool or flags.shape not in {(), points.shape[1:]}:
            raise TypeError(
                f"The {describe(marker)} must map points of shape (3, n) to n booleans, "
                f"not to {flags.dtype} of shape {flags.shape}."
            )
    return np.broadcast_to(flags, points.shape[1:]).reshape(x.shape[:2]).all(axis=1)


def _known(
    topology: Topology, tags: MeshTags | None, where: Any, name: str
) -> tuple[MeshTags, tuple[int, ...]]:
    values = tuple(where) if isinstance(where, tuple | list) else (where,)
    if not all(isinstance(value, Integral) for value in values):
        raise TypeError(f"Expected an integer tag or a marker x -> bool, not {where!r}.")
    if tags is None:
        raise ValueError(f"Unknown tag {where}: pass {name} to Problem, or use a marker.")
    present = set().union(*topology.comm.allgather(set(np.unique(tags.values).tolist())))
    for value in values:
        if value not in present:
            raise ValueError(f"Unknown tag {value}: {name} holds {sorted(present)}.")
    return tags, values
