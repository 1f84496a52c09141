"""Intervals that hold the true value of a quantity of interest. `docs/theory.md` derives them."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal, localcontext

import numpy as np
from dolfinx import fem

from apost.bounds.integrals import ACCURACY, inner, norm, squared_norm, upper_root
from apost.bounds.pairings import Pairing, flux_moments, pair_dirichlet, pair_levels, pair_source
from apost.estimators.adjoint import mirrored
from apost.estimators.estimate import upper_bound
from apost.estimators.quantities import Quantity, check_quantity
from apost.estimators.result import Estimate
from apost.estimators.upper import UpperBound
from apost.mesh.curved import why_flattened
from apost.mesh.functions import degree_of, is_flux
from apost.methods import MHM, Lagrange, Mixed, Solution, solve
from apost.methods.mhm import SkeletonSolution
from apost.parallel import Array, total
from apost.problem import Problem
from apost.progress import phase
from apost.reconstruction.flux.repair import before_repair


@dataclass(frozen=True)
class Enclosure:
    """An interval that holds the true value of a quantity.

    With a format, as in ``f"{interval:.4f}"``, it prints as [lower, upper], rounded outwards.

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

    def __format__(self, spec: str) -> str:
        if not spec:
            return repr(self)
        if not (digits := re.search(r"\.\d+[efg]$", spec)):
            raise ValueError(f"An interval takes a format such as .4f, .3e or .6g, not {spec!r}.")
        ends = []
        for end, rounding in ((self.lower, ROUND_FLOOR), (self.upper, ROUND_CEILING)):
            with localcontext(rounding=rounding):
                ends.append(float(format(Decimal(end), digits[0])))
        return f"[{ends[0]:{spec}}, {ends[1]:{spec}}]"


def enclose(solution: Solution | Estimate, quantity: Quantity) -> Enclosure:
    """Enclose the true value of a quantity. The width is the product of two errors. Collective.

    Args:
        solution: A solution, whose method then solves the adjoint problem. Or an `Estimate`, as
            `certify` returns it; then `Lagrange` or, for a flux, `Mixed` of its degree does.
        quantity: A `FlowRate`, `MeanPotential`, `WellRate` or `WellPotential`.
    """
    check_quantity(quantity)
    if not isinstance(solution, Solution | Estimate):
        raise TypeError(
            "enclose takes the result of apost.solve or of apost.certify, not "
            f"{type(solution).__name__}."
        )
    if isinstance(solution, SkeletonSolution):
        quantity = quantity.transferred(solution.on_fine_mesh)
    adjoint, offset = quantity.adjoint(solution.problem), quantity.offset(solution.problem)
    with phase("enclose"):
        primal = _bound_of(solution) if isinstance(solution, Solution) else solution.upper
        if primal.data is not solution.problem.data():
            raise ValueError("The problem's data has changed since this estimate. Make a new one.")
        dual = mirrored(primal, adjoint.data()) or _solve_adjoint(solution, primal, adjoint)
        return _enclose(primal, dual, offset)


@phase("adjoint")
def _solve_adjoint(
    solution: Solution | Estimate, primal: UpperBound, adjoint: Problem
) -> UpperBound:
    if isinstance(solution, Solution):
        method = solution.method
    else:
        degree = degree_of(primal.primary)
        method = Mixed(degree) if is_flux(primal.primary) else Lagrange(max(degree, 1))
    # What a loose solve saves on a potential, the patches of its flux would spend.
    may_stop_early = type(method).solve in (Mixed.solve, MHM.solve)
    options = before_repair(primal.data, primal.relative()) if may_stop_early else None
    if isinstance(solution, Solution):
        return _bound_of(solution.solve_alike(adjoint, options))
    return _bound_of(solve(adjoint, method, options))


def _bound_of(solution: Solution) -> UpperBound:
    return upper_bound(solution.problem.data(), solution.approximation, solution.equilibrated)


def _enclose(primal: UpperBound, dual: UpperBound, offset: float) -> Enclosure:
    terms, data, adjoint = primal.terms, primal.data, dual.data
    gap, dual_gap, z = primal.gap, dual.gap, dual.field_of_s
    a, b = primal.gap_sizes(), dual.gap_sizes()
    z_size = upper_root(squared_norm(adjoint, z, dual.terms.floor))
    mean = total(data.comm, a * b) / total(data.comm, data.num_cells)
    floor = ACCURACY * (a * b + mean) + np.sqrt(terms.floor * dual.terms.floor)
    cross = terms.checked_energy(inner(data, gap, dual_gap, a * b, floor))
    floor += np.sqrt(terms.round_off) * z_size
    first_order = terms.checked_energy(inner(data, z, gap, a * z_size, floor))

    pairings = [
        Pairing(offset, (1e-14 + data.geometry.noise) * abs(offset)),
        pair_levels(adjoint, primal.t.function),
        pair_source(adjoint, primal.s),
        pair_source(data, dual.s, primal.t),
        Pairing(total(data.comm, first_order.values), total(data.comm, first_order.error)),
        pair_dirichlet(data, primal.s, dual.t.function),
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

    lifted, dual_lifted = (e.parts["dirichlet"] for e in (primal, dual))
    margin += (sizes[1] + norm(data, dual_lifted)) * norm(data, lifted)
    margin += sizes[0] * norm(data, dual_lifted)
    margin += _round_off(primal, dual) + _round_off(dual, primal)
    above, below = square(1), square(-1)
    shares = (above + below) / 4 + (b + extra[1]) * lifted + (a + extra[0]) * dual_lifted
    reasons = tuple(dict.fromkeys(terms.reasons + dual.terms.reasons))
    if reasons:
        warnings.warn(f"The interval is not guaranteed: {'; '.join(reasons)}.", stacklevel=3)
    return Enclosure(
        float(centre - total(data.comm, below) / 4 - margin),
        float(centre + total(data.comm, above) / 4 + margin),
        not reasons,
        reasons,
        data.spaces.cellwise(np.sqrt(shares), "indicators"),
        bool(why_flattened(data.mesh)),
    )


def _round_off(one: UpperBound, other: UpperBound) -> float:
    """The round-off of pairing one's flux with the other's potential."""
    data = one.data
    flow = np.abs(flux_moments(data, one.t.function)[..., 0]).sum(axis=1)
    flow += data.reaction_totals.values * np.abs(data.spaces.read(one.s)).max(axis=1)
    level = np.abs(data.spaces.read(other.s)).max(axis=1)
    return (1e-14 + data.geometry.noise) * total(data.comm, flow * level)
