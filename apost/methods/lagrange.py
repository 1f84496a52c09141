"""Conforming Lagrange elements."""

from __future__ import annotations

from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl import dot, grad

from apost.arguments import check_integer
from apost.assembly.measures import Measures
from apost.assembly.operators import barrier_jumps, gains, losses
from apost.assembly.terms import read_forms
from apost.hybrid.conforming import solve_conforming
from apost.hybrid.potentials import Potentials
from apost.methods.method import MAX_DEGREE, Method
from apost.methods.solution import Solution
from apost.problem import Problem
from apost.solvers.options import Options


@dataclass(frozen=True)
class Lagrange(Method):
    """Continuous potentials, with cell interiors condensed. Its flux comes from vertex patches.

    Args:
        degree: The polynomial degree.
    """

    degree: int = 1

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 1, MAX_DEGREE)

    def space(self, problem: Problem) -> fem.FunctionSpace:
        """Continuous polynomials. On the Dirichlet part u interpolates u_D, and v is zero.

        With barriers it is DG, of which the functions are continuous across all other facets.
        """
        data = problem.data()
        return data.spaces("DG" if data.topology.has_walls else "Lagrange", self.degree)

    def forms(self, problem: Problem) -> tuple[ufl.Form, ufl.Form]:
        """(K grad u, grad v) = (f, v) - <g_N, v>, and the terms of lower order."""
        V, measures = self.space(problem), Measures(problem)
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), measures.dx
        a = dot(problem.K * grad(u), grad(v)) * dx
        a += losses(measures, u, v) + barrier_jumps(measures, u, v)
        L = problem.f * v * dx + gains(measures, v)
        for g_N, ds in measures.neumann:
            L += -g_N * v * ds
        return a, L

    def solve(self, problem: Problem, petsc_options: Options | None) -> Solution:
        """Condense the `forms` to the nodes on cell boundaries, and solve."""
        data = problem.data()
        a, L = read_forms(data, self.forms(problem), Lagrange.space(self, problem))
        data.moments(data.f, self.degree + 1)  # the flux needs these, and they hold the lower ones
        potentials = Potentials(data, self.degree, separate=False)
        values, structure = solve_conforming(potentials, a, L, petsc_options)
        return Solution(
            problem,
            self,
            potentials.function(values, "potential"),
            num_global_dofs=potentials.free_space.global_size,
            zero_mean=structure.floating,
        )
