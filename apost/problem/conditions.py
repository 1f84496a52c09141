"""The conditions on facets: which sides each one holds on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import NamedTuple
from weakref import WeakSet

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere
from apost.problem.boundary import Boundary, Part, Where, describe

_WITH_BARRIERS: WeakSet[Mesh] = WeakSet()


def expect_barriers(mesh: Mesh) -> None:
    """Note that a mesh comes with barriers, which a problem on it must not drop unawares."""
    _WITH_BARRIERS.add(mesh)


def check_barriers_given(mesh: Mesh, barriers: object) -> None:
    """Refuse None as the barriers of a mesh that comes with some."""
    if barriers is None and mesh in _WITH_BARRIERS:
        raise ValueError(
            "The grid of this mesh has multipliers, which act as barriers. Pass "
            "barriers=data.barriers and facet_tags=data.facet_tags, or barriers={} to go without."
        )


class RobinPart(NamedTuple):
    """Sides through which alpha (u - value) leaves; an interior facet's two sides share that."""

    sides: Array
    alpha: Expr
    value: Expr


class Parts(NamedTuple):
    """The facets that have a condition. Of an interior facet, a mask holds both sides.

    Attributes:
        dirichlet, neumann: The sides with the values of u and of sigma . n.
        robin: The sides that leak.
        barriers: The sides with a resistance R, which a Constant may set to zero or infinity.
        nowhere: The mask of no sides.
    """

    dirichlet: list[Part]
    neumann: list[Part]
    robin: list[RobinPart]
    barriers: list[Part]
    nowhere: Array

    @property
    def walls(self) -> list[str]:
        """What each barrier is at present: "open", "sealed" or "finite"."""
        values = (float(R.value) if isinstance(R, fem.Constant) else 1 for _, R in self.barriers)
        return [{0: "open", np.inf: "sealed"}.get(value, "finite") for value in values]

    def barriers_that_are(self, kind: str) -> list[Part]:
        """Those of one of the kinds in `walls`."""
        return [part for part, own in zip(self.barriers, self.walls, strict=True) if own == kind]

    @property
    def all(self) -> list[Part | RobinPart]:
        """The parts that have data."""
        return [*self.dirichlet, *self.neumann, *self.robin, *self.barriers]

    @property
    def expressions(self) -> list[Expr]:
        """Their data."""
        return [datum for part in self.all for datum in part[1:]]

    def union(self, parts: list[Part] | list[RobinPart]) -> Array:
        """The mask of the sides of these parts."""
        return np.any([self.nowhere, *(part.sides for part in parts)], axis=0)

    def mapped(self, sides: Callable[[Array], Array], datum: Callable[[Expr], Expr]) -> Parts:
        """The same parts, with a function applied to each mask and another to each datum."""
        return Parts(
            [Part(sides(part.sides), datum(part.value)) for part in self.dirichlet],
            [Part(sides(part.sides), datum(part.value)) for part in self.neumann],
            [RobinPart(sides(p.sides), datum(p.alpha), datum(p.value)) for p in self.robin],
            [Part(sides(part.sides), datum(part.value)) for part in self.barriers],
            sides(self.nowhere),
        )

    def cut(self, topology: Topology) -> Topology:
        """The topology in which these parts' interior facets separate what they should."""
        sinks = (self.union(self.dirichlet) | self.union(self.robin)) & ~topology.uncut.boundary
        sealed, finite = (self.union(self.barriers_that_are(k)) for k in ("sealed", "finite"))
        return topology.cut(sealed, finite, sinks)


def locate_parts(
    topology: Topology,
    boundary: Boundary,
    dirichlet: Mapping[Where | None, Expr],
    neumann: Mapping[Where | None, Expr],
    robin: Mapping[Where | None, tuple[Expr, Expr]],
    barriers: Mapping[Where, Expr],
) -> Parts:
    """Find the sides of each condition. The key None takes the boundary that is left. Collective.

    If no condition has that key, the rest becomes a Neumann part with no flow.
    """
    kinds = {"dirichlet": dirichlet, "neumann": neumann, "robin": robin}
    if len(claims := [name for name, given in kinds.items() if None in given]) > 1:
        raise ValueError(
            f"{claims[0]} and {claims[1]} overlap: both claim the whole boundary. "
            "Give one of them as {where: value}."
        )
    wheres = [(w, False) for given in kinds.values() for w in given if w is not None]
    boundary.keep([*wheres, *((where, True) for where in barriers)])
    named = [(where, boundary.sides(where)) for where, _ in wheres]
    for where, _ in named:
        if callable(where):
            boundary.warn_of_interior(where)
    sides: dict[Where | None, Array] = dict(named)
    inside = {where: boundary.sides(where, interior=True) for where in barriers}
    _check_places(topology, {w: sides[w] for w in neumann if w is not None}, inside)
    for (first, a), (second, b) in combinations([*named, *inside.items()], 2):
        if anywhere(topology.comm, a & b):
            raise ValueError(
                f"The parts of {describe(first)} and {describe(second)} overlap. "
                "Give each facet one condition."
            )
    sides[None] = topology.boundary & ~np.any([found for _, found in named], axis=0)
    if not claims:
        neumann = {**neumann, None: fem.Constant(topology.mesh, 0.0)}
    return Parts(
        [Part(sides[where], value) for where, value in dirichlet.items()],
        [Part(sides[where], value) for where, value in neumann.items()],
        [RobinPart(sides[where], *pair) for where, pair in robin.items()],
        [Part(inside[where], R) for where, R in barriers.items()],
        np.zeros_like(topology.boundary),
    )


def _check_places(
    topology: Topology, neumann: Mapping[Where, Array], barriers: Mapping[Where, Array]
) -> None:
    """Refuse Neumann data inside the domain, and a barrier on its boundary."""
    for where, sides in neumann.items():
        if anywhere(topology.comm, sides & ~topology.boundary):
            raise ValueError(
                f"The facets of {describe(where)} lie inside the domain, in whole or in part, "
                "where neumann has no meaning. Give the boundary facets a tag of their own; "
                "interior facets take dirichlet, robin or barriers."
            )
    for where, sides in barriers.items():
        if anywhere(topology.comm, sides & topology.boundary):
            raise ValueError(
                f"The barrier of {describe(where)} has facets on the boundary, where nothing lies "
                "behind it. Give the interior facets a tag of their own, or use robin there."
            )
