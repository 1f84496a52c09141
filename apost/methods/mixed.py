"""Raviart-Thomas mixed finite elements."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl import avg, div, dot, jump

from apost.arguments import check_integer
from apost.assembly.measures import Measures
from apost.assembly.operators import mixed_lower_order
from apost.assembly.terms import read_forms
from apost.hybrid.mixed import condense_mixed
from apost.hybrid.traces import Traces, solve_traces
from apost.methods.method import MAX_DEGREE, Method
from apost.methods.solution import Solution
from apost.problem import Problem
from apost.problem.permeability import inverse
from apost.solvers.options import Options
from apost.spaces.elements import enriched_raviart_thomas, function_space


class MixedForm(Method):
    """The spaces and the weak form that `Mixed` and `MHM` share."""

    degree: int
    enrich: int

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 0, MAX_DEGREE)
        check_integer("enrich", self.enrich, 0, MAX_DEGREE - self.degree)

    def space(self, problem: Problem) -> ufl.MixedFunctionSpace:
        """The flux sigma, in enriched Raviart-Thomas, and the discontinuous potential u.

        On the Neumann part sigma . n has the moments of g_N, and tau . n is zero. With Dirichlet or
        Robin facets inside the domain the space is broken, and sigma . n is continuous across the
        other facets.
        """
        data = problem.data()
        element = enriched_raviart_thomas(
            data.cell, self.degree, self.enrich, data.topology.has_sinks
        )
        fluxes = function_space(data, element)
        return ufl.MixedFunctionSpace(fluxes, data.spaces("DG", self.degree + self.enrich))

    def forms(self, problem: Problem) -> tuple[ufl.Form, ufl.Form]:
        """(K^-1 sigma, tau) - (u, div tau) - (div sigma, v) = -<u_D, tau . n> - (f, v).

        Gravity adds (g, tau) on the right, and a Robin part -<u_R, tau . n>.
        """
        W, measures = self.space(problem), Measures(problem)
        (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        n, dx = ufl.FacetNormal(problem.mesh), measures.dx
        a = (dot(inverse(problem.K) * sigma, tau) - u * div(tau) - div(sigma) * v) * dx
        a += mixed_lower_order(measures, sigma, u, tau, v)
        L = -problem.f * v * dx
        if (g := measures.gravity) is not None:
            L += dot(g, tau) * dx
        for u_D, ds in measures.dirichlet:
            L += -u_D * dot(tau, n) * ds
        for _, u_R, ds in measures.robin:
            L += -u_R * dot(tau, n) * ds
        for _, u_R, dS in measures.interior_robin:
            L += -avg(u_R) * jump(tau, n) * dS
        return a, L


@dataclass(frozen=True)
class Mixed(MixedForm):
    """Raviart-Thomas elements. The global unknowns are moments of the potential on facets.

    Args:
        degree: The degree of the flux's normal traces; 0 is the lowest.
        enrich: How much higher the degree of the flux's interior and of the potential is.
    """

    degree: int = 1
    enrich: int = 0

    def solve(self, problem: Problem, petsc_options: Options | None) -> Solution:
        """Hybridise the `forms`, and solve for the multipliers."""
        cells = HybridisedCells(problem, self)
        traces = solve_traces(cells.data, cells.system, petsc_options)
        flux, potential = cells.fields(traces)
        return Solution(
            problem,
            self,
            potential,
            flux,
            traces.num_global_dofs,
            zero_mean=cells.system.structure.floating,
            least_degree=self.degree + 2,
        )


class HybridisedCells:
    """The cell problems of a method's mixed forms. Collective.

    Attributes:
        terms: The terms of the bilinear form.
        system: What is left on the facets.
    """

    def __init__(self, problem: Problem, method: MixedForm) -> None:
        self.data = data = problem.data()
        self._degree = method.degree + method.enrich
        if method.degree == 0 and data.cell.name == "hexahedron" and not data.geometry.affine:
            warnings.warn(
                "Lowest-order Raviart-Thomas elements need not converge on non-affine hexahedra. "
                "The bound still holds; use degree 1 or more.",
                stacklevel=4,
            )
        self.terms, L = read_forms(data, method.forms(problem), MixedForm.space(method, problem))
        self._cells, self.system = condense_mixed(data, self.terms, L, method.degree, self._degree)

    def fields(self, traces: Traces) -> tuple[fem.Function, fem.Function]:
        """The flux and the potential that have these traces."""
        spaces, (flux, potential) = self.data.spaces, self._cells.fields(traces)
        return (
            spaces.write("RT", self._degree, flux, "flux"),
            spaces.from_modes("DG", self._degree, potential, "potential"),
        )
