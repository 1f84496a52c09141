"""Finding the facets and cells that a tag or a marker names."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterable
from copy import copy
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from apost.arguments import check_alike
from apost.mesh.topology import Topology
from apost.mesh.transfer import MeshTransfer
from apost.parallel import Array, anywhere, first_point, together

#: Maps points of shape (3, n) to n booleans.
Marker = Callable[[Array], Any]


@dataclass(frozen=True)
class Interior:
    """The interior facets at all of whose vertices a marker holds.

    Args:
        marker: Maps points of shape (3, n) to n booleans.
    """

    marker: Marker

    def __post_init__(self) -> None:
        if not callable(self.marker):
            raise TypeError(
                f"Interior takes a marker x -> bool, not {self.marker!r}. A tag needs no Interior: "
                "it names the facets that it holds."
            )


@dataclass(frozen=True, eq=False)
class Sides:
    """The sides in a mask, on the mesh on which a problem was first posed; and their name."""

    mask: Array = field(repr=False)
    name: str


#: A tag, several tags, or a marker.
Where = int | tuple[int, ...] | Marker | Interior | Sides


class Part(NamedTuple):
    """Some facets: their sides, as a mask, and the data on them."""

    sides: Array
    value: Expr


def describe(where: Where | None) -> str:
    """`where` in words."""
    if where is None:
        return "the rest of the boundary"
    if isinstance(where, Sides):
        return where.name
    if isinstance(where, Interior):
        return f"interior {describe(where.marker)}"
    return f"marker {getattr(where, '__name__', where)}" if callable(where) else f"tag {where}"


class _Kept(NamedTuple):
    """The sides of a condition's marker; and what it answered, for the nodes at x, at the time."""

    marker: Marker
    interior: bool
    sides: Array
    x: Array
    answer: Array


class Boundary:
    """Finds the sides that a tag or a marker names. Its methods are collective.

    On a mesh that was refined from another, a marker is asked about the first mesh's facets, and
    the new facets keep the answer. A marker for a circle does not hold on the midpoints of chords.
    Likewise the marker of a condition keeps its facets when the mesh moves.

    Args:
        topology: The mesh's topology.
        tags: Its facet tags.
        history: The boundary of an earlier mesh, and the transfer from there.
    """

    def __init__(
        self,
        topology: Topology,
        tags: MeshTags | None,
        history: tuple[Boundary, MeshTransfer] | None = None,
    ) -> None:
        self._topology, self._tags, self._history = topology, tags, history
        self._kept: list[_Kept] = []

    def renewed(self, tags: MeshTags | None, assigned: Collection[Where | None]) -> Boundary:
        """A copy with these facet tags, for conditions of which some were assigned anew.

        Of their markers, those that now give another answer for the same points lose their facets.
        """
        markers = [where.marker if isinstance(where, Interior) else where for where in assigned]
        other = copy(self)
        other._tags = tags
        other._kept = [k for k in self._kept if k.marker not in markers or self._is_unchanged(k)]
        if self._history:
            before, transfer = self._history
            other._history = before.renewed(before._tags, assigned), transfer
        return other

    def _is_unchanged(self, kept: _Kept) -> bool:
        answer = self._ask(kept.marker, kept.interior, kept.x)
        return not anywhere(self._topology.comm, answer != kept.answer)

    def keep(self, conditions: Iterable[tuple[Where, bool]]) -> None:
        """Have these markers, and no others, keep the facets that they select now.

        With each comes whether it selects interior facets.
        """
        plain = [(w.marker, True) if isinstance(w, Interior) else (w, i) for w, i in conditions]
        x = self._topology.mesh.geometry.x.copy()
        self._kept = [
            self._find(w, i) or _Kept(w, i, self._marked_sides(w, i), x, self._ask(w, i, x))
            for w, i in plain
            if callable(w)
        ]

    def _find(self, marker: Marker, interior: bool) -> _Kept | None:
        return next((k for k in self._kept if (k.marker, k.interior) == (marker, interior)), None)

    def transferred(
        self, transfer: MeshTransfer, topology: Topology, tags: MeshTags | None
    ) -> Boundary:
        """The boundary of the transfer's new mesh, whose topology and tags are given."""
        if self._history and transfer.nested and self._history[1].nested:
            first, earlier = self._history  # no mesh in between is kept alive
            return Boundary(topology, tags, (first, transfer.after(earlier)))
        return Boundary(topology, tags, (self, transfer))

    def sides(self, where: Where, *, interior: bool = False) -> Array:
        """The mask of the sides that have this tag, or all of whose vertices are marked.

        A plain marker selects boundary facets, or with `interior` the others.
        """
        topology = self._topology
        check_alike(topology.comm, where=where)
        if isinstance(where, Sides):
            if not self._history:
                return where.mask
            before, transfer = self._history
            return transfer.side_values(before.sides(where))
        if isinstance(where, Interior):
            return self.sides(where.marker, interior=True)
        if callable(where):
            found = self._marked_sides(where, interior)
        else:
            found = topology.tagged(*_known(topology, self._tags, where, "facet_tags"))
        if not anywhere(topology.comm, found):
            raise ValueError(
                f"No {'interior' if interior else 'boundary'} facet matches {describe(where)}. A "
                "marker must hold at all vertices of a facet: compare coordinates with np.isclose."
            )
        return found

    def outlet(self, where: Where, sinks: Array) -> Array:
        """The `sides` of a part through which flow can leave: on the boundary, or among `sinks`."""
        found = self.sides(where)
        if anywhere(self._topology.comm, found & ~self._topology.boundary & ~sinks):
            raise ValueError(
                f"Nothing leaves the domain through {describe(where)}: it has interior facets "
                "with no Dirichlet or Robin condition, and what enters those on one side comes "
                "out on the other."
            )
        return found

    def _marked_sides(self, marker: Marker, interior: bool) -> Array:
        topology = self._topology
        if kept := self._find(marker, interior):
            return kept.sides.copy()
        if self._history:
            before, transfer = self._history
            old = before._marked_sides(marker, interior)
            if anywhere(topology.comm, old) and transfer.follows(old):
                return transfer.side_values(old)
        return self._ask(marker, interior, topology.mesh.geometry.x)

    def _ask(self, marker: Marker, interior: bool, x: Array) -> Array:
        """The sides all of whose vertices are marked, if the nodes are at x."""
        topology = self._topology
        found = topology.boundary != interior
        cells, facets = np.nonzero(found)
        nodes = topology.mesh.geometry.dofmaps[0][cells[:, None], topology.cell.facets[facets]]
        found[cells, facets] = _marked(topology, marker, x[nodes])
        return found

    def warn_of_interior(self, marker: Marker) -> None:
        """Warn if a marker also holds on a surface of interior facets, which it cannot select.

        A facet beside a marked cell centre lies in a marked volume, such as x < 0.1. One with all
        its vertices on the boundary, and its middle not marked, just cuts off a corner.
        """
        topology, geometry = self._topology, self._topology.mesh.geometry
        cell, nodes = topology.cell, geometry.dofmaps[0][: topology.num_cells]
        with np.errstate(all="ignore"):  # the marker was written for points on the boundary
            holds = _marked(topology, marker, geometry.x[:, None])[nodes[:, : len(cell.vertices)]]
        found = holds[:, cell.facets].all(axis=2) & ~topology.boundary
        if not anywhere(topology.comm, found):
            return
        cells, facets = np.nonzero(found)
        corners = geometry.x[nodes[cells[:, None], cell.facets[facets]]]
        centres = geometry.x[nodes[cells, : len(cell.vertices)]].mean(axis=1)
        middles = corners.mean(axis=1)
        with np.errstate(all="ignore"):
            on, beside = (_marked(topology, marker, x[:, None]) for x in (middles, centres))
        at_boundary = topology.boundary @ cell.contains(cell.dim - 1, 0)
        inner = topology.entities(0).combine(at_boundary) == 0
        found[cells, facets] = on | inner[cells[:, None], cell.facets[facets]].any(axis=1)
        in_volume = np.zeros_like(found)
        in_volume[cells, facets] = beside
        found &= topology.links.combine(in_volume) == 0
        if place := first_point(topology.comm, middles[found[cells, facets], : cell.dim]):
            warnings.warn(
                f"The {describe(marker)} also holds on interior facets, as at {place}. It selects "
                "boundary facets only; apost.Interior(marker) selects those inside.",
                stacklevel=4,
            )


def locate_cells(topology: Topology, tags: MeshTags | None, where: Where) -> Array:
    """The cells that have this tag, or all of whose vertices are marked. Collective."""
    check_alike(topology.comm, where=where)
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


def _marked(topology: Topology, marker: Marker, x: Array) -> Array:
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
