"""The classical residual estimator of mixed methods. It is not a guaranteed bound."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.bounds.fields import Flux
from apost.bounds.integrals import norm, over_cells
from apost.bounds.norms import Accuracy
from apost.bounds.residual import divergence_residual
from apost.mesh.functions import degree_of
from apost.mesh.geometry import diameters
from apost.methods import Solution
from apost.parallel import Array
from apost.problem import Data
from apost.problem.permeability import divisors, inverse
from apost.spaces.rows import flat
from apost.spaces.unknowns import trace_space


@dataclass(frozen=True)
class ResidualEstimate:
    """An estimate that is right only up to an unknown constant.

    Attributes:
        value: The root of the sum of the squared indicators.
        parts: The same for "divergence", "darcy" and "jump" alone.
        indicators: Each cell's share (DG0).
        guaranteed: Always False.
    """

    value: float
    parts: dict[str, float]
    indicators: fem.Function = field(repr=False, compare=False)
    guaranteed: bool = False


def residual_estimate(solution: Solution) -> ResidualEstimate:
    """The residual estimator, for comparison: **not guaranteed**. Collective.

    On a cell T it sums the squares of |f - div sigma_h|, of h_T |K^-1 sigma_h + grad u_h|, and of
    h_F^1/2 |jump of the tangential part of K^-1 sigma_h| on its facets. On a Dirichlet facet the
    jump is taken to -grad u_D; Neumann facets have none.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected the result of apost.solve, not {type(solution).__name__}.")
    data, degree = solution.problem.data(), degree_of(solution.flux) + 1
    if data.lower_order or data.gravity is not None:
        raise ValueError(
            "The residual estimator knows no reaction, gravity, Robin part or barrier. "
            "Use apost.estimate."
        )
    accuracy, gamma = Accuracy.of(data, solution.potential), inverse(data.K) * solution.flux
    law = gamma + ufl.grad(solution.potential)
    floor, highest = (
        accuracy.floor / data.permeability.least,
        max(degree, degree_of(solution.potential)),
    )
    darcy = over_cells(data, ufl.dot(law, law), highest, floor, over=divisors(data.K)).values
    parts = {
        "divergence": divergence_residual(data, Flux(solution.flux), accuracy).values,
        "darcy": data.geometry.diameters * np.sqrt(darcy),
        "jump": _tangential_jumps(data, gamma, degree),
    }
    local = np.linalg.norm(list(parts.values()), axis=0)
    sums = {name: norm(data, part) for name, part in parts.items()}
    return ResidualEstimate(norm(data, local), sums, data.spaces.cellwise(local, "indicators"))


def _tangential_jumps(data: Data, gamma: Expr, degree: int) -> Array:
    topology, facet, n = data.topology, data.cell.facet, ufl.FacetNormal(data.mesh)
    points, weights = facet.rule(degree + 2)
    tests, space = (
        weights[:, None] * facet.polynomials(degree, points),
        trace_space(topology, degree),
    )
    parts = [(~topology.boundary, gamma)]
    parts += [(sides, gamma + ufl.grad(value)) for sides, value in data.dirichlet]
    squares = np.zeros(topology.boundary.shape)
    tiles = np.where(topology.coarse, topology.links.combine(1) - 1, 1)
    for i, j in zip(*np.triu_indices(data.cell.dim, 1), strict=True):
        moments = np.zeros((*squares.shape, space.block))
        for sides, g in parts:
            wedge = g[int(i)] * n[int(j)] - g[int(j)] * n[int(i)]
            on = data.sides(sides)
            moments[sides] = (
                on.sample(wedge * on.measure, points, margin=data.geometry.margin) @ tests
            )
        jumps = space.gather(space.scatter(flat(moments))).reshape(moments.shape)
        squares += (jumps**2).sum(axis=2) * tiles**2
    sides = np.nonzero(np.ones_like(topology.boundary))
    areas = np.linalg.norm(data.geometry.area_vectors(*sides), axis=1)
    scale = diameters(data.geometry.facet_vertices(*sides)) / areas
    return np.sqrt(np.vecdot(squares, scale.reshape(squares.shape)))
