"""Crouzeix-Raviart elements, solved as the lowest primal hybrid method on simplices."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import ufl
from dolfinx import fem
from ufl import dot, grad

from apost.assembly.measures import Measures
from apost.assembly.operators import barrier_jumps, gains, losses
from apost.assembly.terms import read_forms
from apost.hybrid.primal import condense_facet_means
from apost.hybrid.traces import solve_traces
from apost.methods.method import Method, has_local_flux
from apost.methods.solution import Solution
from apost.parallel import anywhere
from apost.problem import Data, Problem
from apost.reconstruction.flux.local import local_flux
from apost.solvers.options import Options
from apost.spaces.elements import side_density
from apost.spaces.rows import flat


@dataclass(frozen=True)
class CrouzeixRaviart(Method):
    """Linear potentials that are continuous in the mean on facets, on triangles and tetrahedra.

    Its flux is the lowest-order Raviart-Thomas field of the multipliers. For K constant on a cell
    with centre x_T, that is -K grad u_h + (Pi_0 f / d)(x - x_T) + Pi_0(f (x - x_T)).
    """

    def space(self, problem: Problem) -> fem.FunctionSpace:
        """Crouzeix-Raviart. On a Dirichlet facet u has the mean of u_D, and v the mean zero.

        With barriers it is DG, of which the means are continuous across all other facets.
        """
        data = problem.data()
        if not data.cell.is_simplex:
            raise ValueError(
                f"CrouzeixRaviart needs triangles or tetrahedra, not a {data.cell.name} mesh. "
                "PrimalHybrid(degree=0, enrich=2) is its nearest relative there."
            )
        return data.spaces(_family(data), 1)

    def forms(self, problem: Problem) -> tuple[ufl.Form, ufl.Form]:
        """(K grad u, grad v) = (f, v) - <Pi_0 g_N, v>, with gradients taken cell by cell.

        On a barrier the jump is that of the means, at the facet's midpoint.
        """
        data, V, measures = problem.data(), self.space(problem), Measures(problem)
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), measures.dx
        a = dot(problem.K * grad(u), grad(v)) * dx
        a += losses(measures, u, v) + barrier_jumps(measures, u, v, degree=1)
        L = problem.f * v * dx + gains(measures, v)
        if anywhere(data.comm, outflow := data.neumann_moments(0)):
            mean_g_N, ds = side_density(data, outflow), measures.on_sides(data.is_neumann)
            L += -mean_g_N * v * ds(degree=1)
        return a, L

    def solve(self, problem: Problem, petsc_options: Options | None) -> Solution:
        """Solve the `forms` for the means on facets. Their residual on each cell is its outflow."""
        data = problem.data()
        a, L = read_forms(data, self.forms(problem), CrouzeixRaviart.space(self, problem))
        cells = condense_facet_means(data, a, L)
        traces = solve_traces(data, cells.system, petsc_options)
        q = traces.flux + flat(data.neumann_moments(0))  # L has taken g_N out of the residual
        return Solution(
            problem,
            self,
            data.spaces.from_modes(_family(data), 1, cells.potential(traces), "potential"),
            partial(local_flux, data, 0, 0, q) if has_local_flux(data) else None,
            traces.num_global_dofs,
            zero_mean=cells.system.structure.floating,
            improvable=True,
        )


def _family(data: Data) -> str:
    return "DG" if data.topology.has_walls else "CR"
