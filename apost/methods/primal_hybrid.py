"""Primal hybrid finite elements (Raviart and Thomas)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
from itertools import count

import numpy as np
import ufl
from ufl import avg, dot, grad

from apost.arguments import check_integer
from apost.assembly.measures import Measures
from apost.assembly.operators import gains, losses
from apost.assembly.terms import read_forms
from apost.hybrid.primal import condense_primal_hybrid
from apost.hybrid.traces import solve_traces
from apost.mesh.reference import ReferenceCell
from apost.methods.method import MAX_DEGREE, Method, has_local_flux
from apost.methods.solution import Solution
from apost.problem import Problem
from apost.reconstruction.flux.local import local_flux
from apost.solvers.options import Options
from apost.spaces.bases import flux_basis, potential_basis
from apost.spaces.elements import function_space, normal_traces


@dataclass(frozen=True)
class PrimalHybrid(Method):
    """A broken potential whose jumps are orthogonal to polynomial multipliers on facets.

    Its flux solves one mixed Neumann problem per cell, with the multiplier as data.

    Args:
        degree: The degree of the multipliers.
        enrich: How much higher the potential's degree is. Too low a value is unstable, and is
            refused with the least one that works on the mesh's cells.
    """

    degree: int = 1
    enrich: int = 3

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 0, MAX_DEGREE)
        check_integer("enrich", self.enrich, 0, MAX_DEGREE - self.degree)

    def space(self, problem: Problem) -> ufl.MixedFunctionSpace:
        """The discontinuous potential u, and a field lambda whose normal trace is the multiplier.

        On the Neumann part lambda . n has the moments of g_N, and mu . n is zero; on a Robin part
        of the boundary both are zero. Across an interior Dirichlet part lambda . n may jump.
        """
        data, degree = problem.data(), self.degree + self.enrich
        if not _stable(data.cell, self.degree, degree):
            least = next(n for n in count(1) if _stable(data.cell, self.degree, self.degree + n))
            raise ValueError(
                f"{self} is unstable on a {data.cell.name}: the multipliers are not independent. "
                f"The smallest enrichment that works is enrich={least}."
            )
        multipliers = function_space(
            data, normal_traces(data.cell, self.degree, data.topology.has_sinks)
        )
        return ufl.MixedFunctionSpace(data.spaces("DG", degree), multipliers)

    def forms(self, problem: Problem) -> tuple[ufl.Form, ufl.Form]:
        """(K grad u, grad v) + <lambda . n, v> + <u, mu . n> = (f, v) + <u_D, mu . n>.

        The two products on the left are taken over the boundary of each cell. A barrier adds
        -<R lambda . n, mu . n>.
        """
        W, measures = self.space(problem), Measures(problem)
        (u, lam), (v, mu) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        n, dx = ufl.FacetNormal(problem.mesh), measures.dx
        a = dot(problem.K * grad(u), grad(v)) * dx + losses(measures, u, v)
        a += (dot(lam, n) * v + u * dot(mu, n)) * measures.cell_boundaries
        for R, dS in measures.barriers:
            a += -avg(R * dot(lam, n) * dot(mu, n)) * dS
        L = problem.f * v * dx + gains(measures, v)
        for u_D, ds in measures.dirichlet:
            L += u_D * dot(mu, n) * ds
        return a, L

    def solve(self, problem: Problem, petsc_options: Options | None) -> Solution:
        """Condense the `forms` to the moments of u on facets, and solve."""
        data, degree = problem.data(), self.degree + self.enrich
        a, L = read_forms(data, self.forms(problem), PrimalHybrid.space(self, problem))
        cells = condense_primal_hybrid(data, a, L, self.degree, degree)
        traces = solve_traces(data, cells.system, petsc_options)
        solution = Solution(
            problem,
            self,
            data.spaces.from_modes("DG", degree, cells.potential(traces), "potential"),
            partial(local_flux, data, self.degree, degree, traces.flux)
            if has_local_flux(data)
            else None,
            traces.num_global_dofs,
            zero_mean=cells.system.structure.floating,
            improvable=True,
        )
        lifted = traces.flux @ flux_basis(data.cell, self.degree).lifts(self.degree).T
        solution.multiplier = data.spaces.write("RT", self.degree, lifted, "multiplier")
        return solution


@cache
def _stable(cell: ReferenceCell, trace_degree: int, degree: int) -> bool:
    """Whether the facet moments of the potentials are independent."""
    if degree <= trace_degree:
        return False
    moments = np.concatenate(potential_basis(cell, degree).moments(trace_degree))
    return np.linalg.matrix_rank(moments, rtol=1e-9) == len(moments)
