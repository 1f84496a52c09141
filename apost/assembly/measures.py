"""The measures with which a weak form is written."""

from __future__ import annotations

from functools import partial

import numpy as np
import ufl
from dolfinx.mesh import MeshTags, meshtags
from ufl.core.expr import Expr

from apost.mesh.topology import Topology, numbering
from apost.parallel import Array, anywhere
from apost.problem import Data, Problem, Where
from apost.spaces.memo import memoised

#: Marks a measure whose quadrature degree is the problem's, which the engine may raise.
LEAST_DEGREE = "is_least_degree"


class DataMeasures:
    """The `Measures` that follow from a problem's data alone. Collective."""

    def __init__(self, data: Data, cell_tags: MeshTags | None = None) -> None:
        datum = partial(self._datum, data)
        self.K = datum(data.K)
        self.reaction = None if data.reaction is None else datum(data.reaction)
        self.gravity = None if data.gravity is None else datum(data.gravity)
        self.data, degree, boundary = data, data.quadrature_degree, data.topology.boundary
        self._metadata = {} if degree is None else {"quadrature_degree": degree, LEAST_DEGREE: True}
        self.dx = ufl.Measure("dx", data.mesh, subdomain_data=cell_tags, metadata=self._metadata)
        self.dirichlet = [(datum(part.value), self.on_sides(part.sides)) for part in data.dirichlet]
        self.neumann = [(datum(part.value), self.on_sides(part.sides)) for part in data.neumann]
        self.robin = [
            (datum(part.alpha), datum(part.value), self.on_sides(part.sides & boundary))
            for part in data.robin
            if anywhere(data.comm, part.sides & boundary)
        ]
        self.interior_robin = [
            (datum(part.alpha), datum(part.value), self._interior(tag))
            for tag, part in enumerate(data.robin, 1)
            if anywhere(data.comm, part.sides & ~boundary)
        ]
        self.barriers = [
            (datum(part.value), self._interior(tag))
            for tag, part in enumerate(data.barriers, 1 + len(data.robin))
        ]

    def _datum(self, data: Data, frozen: Expr) -> Expr:
        """How a datum stands in a form."""
        return frozen

    @property
    def dS(self) -> ufl.Measure:
        """The interior facets that join two cells: all but barriers and Dirichlet parts."""
        data = self.data
        if not anywhere(data.comm, data.topology.conditioned & ~data.is_robin):
            return ufl.Measure("dS", data.mesh, metadata=self._metadata)
        return self._interior((0, *(dS.subdomain_id() for *_, dS in self.interior_robin)))

    @property
    def cell_boundaries(self) -> ufl.Measure:
        """The boundary of every cell: an interior facet counts once from each side."""
        return self.on_sides(np.ones_like(self.data.topology.boundary))

    def on_sides(self, sides: Array) -> ufl.Measure:
        """The sides in a mask of shape (owned cells, facets of a cell)."""
        mesh, known = self.data.mesh, _subdomains(self.data.topology)
        entities = np.argwhere(sides).astype(np.int32).ravel()
        same = (tag for tag, own in known if not anywhere(mesh.comm, _differ(own, entities)))
        tag = next(same, len(known))
        if tag == len(known):
            known.append((tag, entities))
        return ufl.Measure("ds", mesh, tag, self._metadata, known)

    def _interior(self, tag: int | tuple[int, ...]) -> ufl.Measure:
        return ufl.Measure("dS", self.data.mesh, tag, self._metadata, _interior_tags(self.data))


class Measures(DataMeasures):
    """The UFL measures of a problem, which DOLFINx can assemble together in one form. Collective.

    Attributes:
        dx: The cells. ``dx(tag)`` refers to the problem's `cell_tags`.
        dirichlet, neumann: A pair (value, ds) for each part that has this condition. The part with
            no flow is a Neumann part with the value zero. Interior facets count from each side.
        robin: A triple (alpha, u_R, ds) for each Robin part of the boundary.
        interior_robin: A triple (alpha, u_R, dS) for each Robin part of the interior facets.
        barriers: A pair (R, dS) for each barrier that does not seal.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.data(), problem.cell_tags)
        self._problem = problem

    def _datum(self, data: Data, frozen: Expr) -> Expr:
        """With the user's own Constants and Functions, so that a compiled form follows them."""
        return data.snapshot.live(frozen)

    def ds(self, where: Where | None = None) -> ufl.Measure:
        """The part of the boundary that a tag or a marker names; by default all of it."""
        if where is None:
            return self.on_sides(self.data.topology.boundary)
        return self.on_sides(self._problem.boundary.sides(where))


class _Subdomains(list[tuple[int, Array]]):
    """DOLFINx's integration entities: for each tag, pairs of a cell and one of its facets."""

    def ufl_id(self) -> int:
        return id(self)


@memoised
def _subdomains(topology: Topology) -> _Subdomains:
    """One object for a mesh, as DOLFINx demands of all the facet integrals of a form."""
    return _Subdomains()


def joined(data: Data) -> Array:
    """The sides across which the potential is continuous, and not given."""
    return ~(data.topology.boundary | data.is_dirichlet | data.is_barrier)


@memoised
def _interior_tags(data: Data) -> MeshTags:
    """Tags 1, 2, ... on the Robin parts and the barriers, and 0 on other facets that join cells."""
    topology, dim = data.topology, data.cell.dim - 1
    tags = np.where(joined(data), 0, -1)
    for tag, (sides, *_) in enumerate([*data.robin, *data.barriers], 1):
        tags[sides & ~topology.boundary] = tag
    index_map = data.mesh.topology.index_map(dim)
    owned = numbering(data.comm, index_map, topology.local_entities(dim)).reduce(tags, np.maximum)
    known = np.arange(index_map.size_local + index_map.num_ghosts)
    values = numbering(data.comm, index_map, known).gather(owned)
    return meshtags(data.mesh, dim, known[values >= 0], values[values >= 0].astype(np.int32))


def _differ(a: Array, b: Array) -> bool:
    return not np.array_equal(a, b)
