"""Intervals that hold the true value of a quantity of interest. `docs/theory.md` derives them."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from apost.arguments import checked
from apost.bounds.interval import interval
from apost.bounds.rounding import RoundedDown, RoundedUp
from apost.bounds.upper import UpperBound
from apost.bounds.verdict import sentences
from apost.estimators.adjoint import mirrored
from apost.estimators.proposals import reconstruct_solution
from apost.estimators.quantities import Quantity, check_quantity
from apost.estimators.result import Estimate
from apost.estimators.search import Reconstructions
from apost.mesh.curved import why_flattened
from apost.mesh.functions import degree_of, is_flux
from apost.methods import MHM, Lagrange, Mixed, Solution, solve
from apost.methods.mhm import SkeletonSolution
from apost.problem import Problem
from apost.progress import phase
from apost.reconstruction.approximation import Copies
from apost.reconstruction.flux.repair import before_repair


@dataclass(frozen=True)
class Enclosure:
    """An interval that holds the true value of a quantity.

    With a format, as in ``f"{interval:.4f}"``, it prints as [lower, upper], rounded outwards.

    Attributes:
        lower, upper: Its ends. A format rounds each of them outwards, too.
        guaranteed: Whether the hypotheses hold, for the problem and for its adjoint.
        reasons: Why they do not.
        indicators: For marking (DG0); their squares sum to about the interval's width.
        flattened: As for `Estimate`.
        round_off: The part of its width that is round-off, and that no refinement would remove.
    """

    lower: float
    upper: float
    guaranteed: bool
    reasons: tuple[str, ...]
    indicators: fem.Function = field(compare=False)
    flattened: bool = False
    round_off: float = field(default=0.0, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", RoundedDown(self.lower))
        object.__setattr__(self, "upper", RoundedUp(self.upper))

    def __repr__(self) -> str:
        names = ["lower", "upper", "guaranteed"] + ["flattened"] * self.flattened
        return f"Enclosure({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def __format__(self, spec: str) -> str:
        if not spec:
            return repr(self)
        if not re.search(r"\.\d+[efg]$", spec):
            raise ValueError(f"An interval takes a format such as .4f, .3e or .6g, not {spec!r}.")
        return f"[{self.lower:{spec}}, {self.upper:{spec}}]"


def enclose(solution: Solution | Estimate, quantity: Quantity) -> Enclosure:
    """Enclose the true value of a quantity. The width is the product of two errors. Collective.

    Args:
        solution: A solution, whose method then solves the adjoint problem. Or an `Estimate`, as
            `certify` returns it; then `Lagrange` or, for a flux, `Mixed` of its degree does.
        quantity: A `FlowRate`, `MeanPotential`, `WellRate` or `WellPotential`.
    """
    if not isinstance(solution, Solution | Estimate):
        raise TypeError(
            "enclose takes the result of apost.solve or of apost.certify, not "
            f"{type(solution).__name__}."
        )
    with checked(solution.problem.topology.comm, solution=solution, quantity=quantity):
        check_quantity(quantity)
    if isinstance(solution, Solution):
        solution.follow_changes()
    problem, data = solution.problem, solution.problem.data()
    if isinstance(solution, Estimate):
        original, before = solution.source
        if solution.found.bound.data is not data or original.data() is not before:
            raise ValueError("The problem's data has changed since this estimate. Make a new one.")
    if isinstance(solution, SkeletonSolution):
        quantity = quantity.transferred(solution.on_fine_mesh)
    adjoint, offset = quantity.adjoint(problem), quantity.offset(problem)
    with phase("enclose"):
        primal = (
            reconstruct_solution(solution, Copies())
            if isinstance(solution, Solution)
            else solution.found
        )
        dual = mirrored(primal, adjoint.data()) or _solve_adjoint(solution, primal, adjoint)
        found = interval(primal.bound, dual, offset)
    if reasons := sentences(found.reasons):
        warnings.warn(f"The interval is not guaranteed: {'; '.join(reasons)}.", stacklevel=2)
    indicators = data.spaces.cellwise(np.sqrt(found.shares), "indicators")
    flattened = bool(why_flattened(data.mesh))
    return Enclosure(
        found.lower, found.upper, not reasons, reasons, indicators, flattened, found.round_off
    )


@phase("adjoint")
def _solve_adjoint(
    solution: Solution | Estimate, primal: Reconstructions, adjoint: Problem
) -> UpperBound:
    if isinstance(solution, Solution):
        method = solution.method
    else:
        degree = degree_of(primal.given.primary)
        method = Mixed(degree) if is_flux(primal.given.primary) else Lagrange(max(degree, 1))
    # What a loose solve saves on a potential, the patches of its flux would spend.
    may_stop_early = type(method).solve in (Mixed.solve, MHM.solve)
    options = before_repair(primal.bound.data, primal.relative()) if may_stop_early else None
    if isinstance(solution, Solution):
        dual = solution.solve_alike(adjoint, options)
    else:
        dual = solve(adjoint, method, options)
    return reconstruct_solution(dual, Copies()).bound
