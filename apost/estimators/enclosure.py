"""Intervals that hold the true value of a quantity of interest. `docs/theory.md` derives them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from apost.assembly.fields import Field
from apost.assembly.integrals import ACCURACY, inner, norm, squared_norm, upper_root
from apost.estimators.estimate import upper_bound
from apost.estimators.pairings import Pairing, flux_moments, pair_dirichlet, pair_source
from apost.estimators.upper import UpperBound
from apost.mesh.curved import why_flattened
from apost.methods import Solution
from apost.parallel import Array, anywhere, total
from apost.problem import Problem, Where
from apost.problem.boundary import Part, describe, locate_cells


@dataclass(frozen=True)
class FlowRate:
    """The outward flow through a Dirichlet part that touches no other.

    Args:
        where: A tag in the problem's `facet_tags`, or a marker.
    """

    where: Where

    def adjoint(self, problem: Problem) -> Problem:
        """The problem whose solution weighs the residual in this quantity. Collective."""
        data = problem.data()
        sides = problem.boundary.sides(self.where)
        if anywhere(data.comm, sides & ~data.is_dirichlet):
            raise ValueError(
                f"FlowRate needs a Dirichlet part, and {describe(self.where)} has Neumann facets, "
                "whose flow is given data."
            )
        vertices, holds = data.topology.separated(0), data.cell.contains(data.cell.dim - 1, 0)
        own, others = (
            vertices.reduce(mask @ holds) > 0 for mask in (sides, data.is_dirichlet & ~sides)
        )
        if anywhere(data.comm, own & others):
            raise ValueError(
                f"The part of {describe(self.where)} touches another Dirichlet part, so the "
                "adjoint problem has infinite energy and no interval can be proven. "
                "Take both parts together."
            )
        return problem.adjoint(
            fem.Constant(data.mesh, 0.0), Part(sides, fem.Constant(data.mesh, 1.0))
        )


@dataclass(frozen=True)
class MeanPotential:
    """The mean of u over some cells.

    Args:
        where: A tag in the problem's `cell_tags`, or a marker that holds at a cell's vertices.
    """

    where: Where

    def adjoint(self, problem: Problem) -> Problem:
        """The problem whose solution weighs the residual in this quantity. Collective."""
        data = problem.data()
        cells, volumes = (
            locate_cells(data.topology, problem.cell_tags, self.where),
            data.geometry.volumes,
        )
        weight = cells / total(data.comm, volumes[cells])
        if data.floating:
            weight -= 1 / total(data.comm, volumes)
        return problem.adjoint(
            data.spaces.cellwise(weight, "weight"),
            Part(np.zeros_like(data.is_dirichlet), fem.Constant(data.mesh, 1.0)),
        )


@dataclass(frozen=True)
class Enclosure:
    """An interval that holds the true value of a quantity.

    Attributes:
        lower, upper: Its ends.
        guaranteed: Whether the hypotheses hold, for the problem and for its adjoint.
        reasons: Why they do not.
        indicators: For marking (DG0); their squares sum to about the interval's width.
        flattened: As for `Estimate`.
    """

    lower: float
    upper: float
    guaranteed: bool
    reasons: tuple[str, ...]
    indicators: fem.Function = field(compare=False)
    flattened: bool = False

    def __repr__(self) -> str:
        names = ["lower", "upper", "guaranteed"] + ["flattened"] * self.flattened
        return f"Enclosure({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


def enclose(solution: Solution, quantity: FlowRate | MeanPotential) -> Enclosure:
    """Enclose the true value of a quantity. Collective.

    It solves the adjoint problem with the same method; the width is the product of both errors.
    """
    if not isinstance(quantity, FlowRate | MeanPotential):
        raise TypeError(f"quantity must be a FlowRate or a MeanPotential, not {quantity!r}.")
    if not isinstance(solution, Solution):
        raise TypeError(f"enclose takes the result of apost.solve, not {type(solution).__name__}.")
    adjoint = quantity.adjoint(solution.problem)
    solutions = solution, solution.solve_alike(adjoint)
    return _enclose(*(upper_bound(s.problem.data(), s.approximation, s.flux) for s in solutions))


def _enclose(primal: UpperBound, dual: UpperBound) -> Enclosure:
    terms, data, adjoint = primal.terms, primal.data, dual.data
    gap, dual_gap = (Field.of(e.t) - e.s for e in (primal, dual))
    a, b = terms.distance(gap), dual.terms.distance(dual_gap)
    z = Field.of(dual.s)
    z_size = upper_root(squared_norm(data, z, dual.terms.floor))
    mean = total(data.comm, a * b) / total(data.comm, data.num_cells)
    floor = ACCURACY * (a * b + mean) + np.sqrt(terms.floor * dual.terms.floor)
    cross = terms.checked_energy(inner(data, gap, dual_gap, a * b, floor))
    floor += np.sqrt(terms.round_off) * z_size
    first_order = terms.checked_energy(inner(data, z, gap, a * z_size, floor))

    outflow = flux_moments(data, primal.t)[..., 0] * adjoint.dirichlet_moments(0)[..., 0]
    pairings = [
        Pairing(total(data.comm, outflow), 0.0),
        pair_source(adjoint, primal.s),
        pair_source(data, dual.s, primal.t),
        Pairing(total(data.comm, first_order.values), total(data.comm, first_order.error)),
        pair_dirichlet(data, primal.s, dual.t),
    ]
    centre, margin = np.sum(pairings, axis=0)

    # Round-off counts as error, so the scaling below is always defined and the width not zero.
    extra = [e.oscillation + np.sqrt(e.terms.round_off) for e in (primal, dual)]
    sizes = norm(data, a + extra[0]), norm(data, b + extra[1])
    k = np.sqrt(sizes[1] / sizes[0]) if all(sizes) else 1.0

    def square(sign: int) -> Array:
        """Per cell, a bound on the squared energy of k e + sign e* / k."""
        exact = (k * a) ** 2 + (b / k) ** 2 + 2 * (sign * cross.values + cross.error)
        return (np.sqrt(exact.clip(min=0)) + k * extra[0] + extra[1] / k) ** 2 * all(sizes)

    margin += sizes[1] * norm(data, primal.parts["dirichlet"])
    margin += _round_off(primal, dual) + _round_off(dual, primal)
    above, below = square(1), square(-1)
    reasons = tuple(dict.fromkeys(terms.reasons + dual.terms.reasons))
    if reasons:
        warnings.warn(f"The interval is not guaranteed: {'; '.join(reasons)}.", stacklevel=3)
    return Enclosure(
        float(centre - total(data.comm, below) / 4 - margin),
        float(centre + total(data.comm, above) / 4 + margin),
        not reasons,
        reasons,
        data.spaces.cellwise(
            np.sqrt((above + below) / 4 + (b + extra[1]) * primal.parts["dirichlet"]), "indicators"
        ),
        bool(why_flattened(data.mesh)),
    )


def _round_off(one: UpperBound, other: UpperBound) -> float:
    """The round-off of pairing one's flux with the other's potential."""
    data = one.data
    flow = np.abs(flux_moments(data, one.t)[..., 0]).sum(axis=1)
    level = np.abs(data.spaces.read(other.s)).max(axis=1)
    return (1e-14 + data.geometry.noise) * total(data.comm, flow * level)
