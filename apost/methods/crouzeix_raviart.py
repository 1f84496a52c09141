"""Crouzeix-Raviart elements: the lowest primal hybrid method on simplices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from apost.hybrid.fluxes import local_flux
from apost.methods.method import Method
from apost.methods.primal_hybrid import solve_broken
from apost.methods.solution import Solution
from apost.problem import Problem
from apost.solvers.options import Options


@dataclass(frozen=True)
class CrouzeixRaviart(Method):
    """Linear potentials that are continuous in the mean on facets, on triangles and tetrahedra.

    Its flux is the lowest-order Raviart-Thomas field of the multipliers. For K constant on a cell
    with centre x_T, that is -K grad u_h + (Pi_0 f / d)(x - x_T) + Pi_0(f (x - x_T)).
    """

    def _solve(self, problem: Problem, options: Options | None) -> Solution:
        data = problem.data()
        if not data.cell.is_simplex:
            raise ValueError(
                f"CrouzeixRaviart needs triangles or tetrahedra, not a {data.cell.name} mesh. "
                "PrimalHybrid(degree=0, enrich=2) is its nearest relative there."
            )
        modes, traces = solve_broken(data, 0, 1, options)
        potential = data.spaces.from_modes("CR", 1, modes, "potential")
        flux = partial(local_flux, data, 0, 0, traces.flux)
        return Solution(problem, self, potential, flux, traces.num_global_dofs, improvable=True)
