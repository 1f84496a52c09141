"""The measures with which a weak form is written."""

from __future__ import annotations

import numpy as np
import ufl

from apost.assembly.memo import memoised
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere
from apost.problem import Problem, Where

#: Marks a measure whose quadrature degree is the problem's, which the engine may raise.
LEAST_DEGREE = "is_least_degree"


class Measures:
    """The UFL measures of a problem, which DOLFINx can assemble together in one form. Collective.

    Attributes:
        dx: The cells. ``dx(tag)`` refers to the problem's `cell_tags`.
        dirichlet, neumann: A pair (value, measure) for each part of the boundary that has this
            condition. The part with no flow is a Neumann part with the value zero.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, data = problem, problem.data()
        degree = problem.quadrature_degree
        self._metadata = {} if degree is None else {"quadrature_degree": degree, LEAST_DEGREE: True}
        self.dx = ufl.Measure(
            "dx", problem.mesh, subdomain_data=problem.cell_tags, metadata=self._metadata
        )
        self.dirichlet = [(part.value, self.on_sides(part.sides)) for part in data.dirichlet]
        self.neumann = [(part.value, self.on_sides(part.sides)) for part in data.neumann]

    def ds(self, where: Where | None = None) -> ufl.Measure:
        """The part of the boundary that a tag or a marker names; by default all of it."""
        if where is None:
            return self.on_sides(self._problem.topology.boundary)
        return self.on_sides(self._problem.boundary.sides(where))

    @property
    def cell_boundaries(self) -> ufl.Measure:
        """The boundary of every cell: an interior facet counts once from each side."""
        return self.on_sides(np.ones_like(self._problem.topology.boundary))

    def on_sides(self, sides: Array) -> ufl.Measure:
        """The sides in a mask of shape (owned cells, facets of a cell)."""
        mesh, known = self._problem.mesh, _subdomains(self._problem.topology)
        entities = np.argwhere(sides).astype(np.int32).ravel()
        same = (tag for tag, own in known if not anywhere(mesh.comm, _differ(own, entities)))
        tag = next(same, len(known))
        if tag == len(known):
            known.append((tag, entities))
        return ufl.Measure("ds", mesh, tag, self._metadata, known)


class _Subdomains(list[tuple[int, Array]]):
    """DOLFINx's integration entities: for each tag, pairs of a cell and one of its facets."""

    def ufl_id(self) -> int:
        return id(self)


@memoised
def _subdomains(topology: Topology) -> _Subdomains:
    """One object for a mesh, as DOLFINx demands of all the facet integrals of a form."""
    return _Subdomains()


def _differ(a: Array, b: Array) -> bool:
    return not np.array_equal(a, b)
