"""The components of extended fluxes on Robin facets and barriers, as seen from each side.

An interior facet is two halves, one for each of its cells. Half of a Robin facet has the
conductance alpha / 2 and takes half of the leak. Half of a barrier has the conductance 2 / R, and
the whole flow passes it. On any side, the energy is the integral of outflow^2 / conductance.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from apost.bounds.fields import Field, summed
from apost.mesh.functions import degree_of
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.spaces.elements import side_density
from apost.spaces.rows import flat
from apost.spaces.unknowns import trace_space


class Outflows(NamedTuple):
    """What leaves the cells through some sides.

    Attributes:
        sides: Their mask.
        conductance: That of a side.
        values: The outflow per unit area, for each of the fields.
        degree: The highest degree of the Functions in them.
    """

    sides: Array
    conductance: Expr
    values: list[Expr]
    degree: int


def outflows(data: Data, *fields: Field, exact: Expr | None = None) -> Iterator[Outflows]:
    """The fields' components on all Robin sides and barriers. Collective.

    The potential `exact`, if given, is taken from each of them, with its drive.
    """
    n = ufl.FacetNormal(data.mesh)
    degree = max((degree_of(f) for field in fields for _, f in field.terms), default=0)
    for sides, alpha, levels, inside in _robin_pieces(data, fields):
        conductance, values = alpha / 2 if inside else alpha, []
        for field in fields:
            leak = summed([(sign, ufl.dot(t, n)) for sign, t in field.fluxes])
            if inside and field.fluxes:
                moments = _moments(data, leak, sides, degree, weighted=True)
                leak = side_density(data, over_both_sides(data, moments, degree) / 2)
            excess = summed([*field.potentials, *((-k, levels[d]) for k, d in field.drives)])
            if exact is not None:
                excess -= exact - levels[data]
            values.append(leak + conductance * excess)
        yield Outflows(sides, conductance, values, degree)
    for sides, R in data.barriers:
        values = []
        for field in fields:
            flow = summed([(sign, ufl.dot(t, n)) for sign, t in field.fluxes])
            if field.potentials:
                flow += _jump(data, summed(field.potentials), sides, degree) / R
            if exact is not None:
                pull = -ufl.grad(exact) if data.gravity is None else data.gravity - ufl.grad(exact)
                flow -= ufl.dot(data.K * pull, n)
            values.append(flow)
        yield Outflows(sides, 2 / R, values, degree)


def _robin_pieces(
    data: Data, fields: tuple[Field, ...]
) -> list[tuple[Array, Expr, dict[Data, Expr], bool]]:
    """The Robin sides in pieces: the mask, alpha, each problem's u_R, and if it is interior."""
    boundary = data.topology.boundary
    pieces = [
        (part.sides & (boundary != inside), part.alpha, {data: part.value}, inside)
        for part in data.robin
        for inside in (False, True)
    ]
    for other in dict.fromkeys(d for field in fields for _, d in field.drives if d is not data):
        pieces = [
            (sides & part.sides, alpha, {**levels, other: part.value}, inside)
            for sides, alpha, levels, inside in pieces
            for part in other.robin
        ]
    return [piece for piece in pieces if anywhere(data.comm, piece[0])]


def _jump(data: Data, potential: Expr, sides: Array, degree: int) -> Expr:
    """On each side, the potential there less that on the other side."""
    own = _moments(data, potential, sides, degree)
    jump = side_density(data, 2 * own - over_both_sides(data, own, degree))
    area = side_density(data, np.ones_like(own[..., :1]))  # its inverse, as a density
    return jump / area


def _moments(data: Data, trace: Expr, mask: Array, degree: int, *, weighted: bool = False) -> Array:
    """The moments of a trace that is a polynomial; if `weighted`, one over the area element."""
    facet, sides = data.cell.facet, data.sides(mask)
    points, weights = facet.rule(degree + 1)
    tests = weights[:, None] * facet.polynomials(degree, points)
    found = np.zeros((*mask.shape, tests.shape[1]))
    found[mask] = sides.sample(trace * sides.measure if weighted else trace, points) @ tests
    return found


def over_both_sides(data: Data, moments: Array, degree: int) -> Array:
    """On each side, the sum of the moments of its facet's sides. Collective."""
    space = trace_space(data.topology, degree)
    return space.gather(space.scatter(flat(moments))).reshape(moments.shape)
