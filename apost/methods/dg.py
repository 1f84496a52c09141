"""Weighted interior penalty (Ern, Stephansen and Zunino)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from ufl import avg, dot, grad, jump
from ufl.core.expr import Expr

from apost.arguments import check_integer
from apost.assembly.cells import Rule
from apost.assembly.loads import load_vectors
from apost.assembly.measures import Measures
from apost.assembly.operators import barrier_jumps, gains, losses
from apost.assembly.pullback import from_inside
from apost.assembly.terms import check_forms, terms_of
from apost.hybrid.condensation import compatible
from apost.hybrid.traces import conform, free_traces
from apost.methods.dg_penalty import facet_coefficients, facet_rule, over_facet
from apost.methods.method import MAX_DEGREE, Method, has_local_flux
from apost.methods.solution import Solution
from apost.parallel import Array
from apost.problem import Data, Problem
from apost.reconstruction.flux.local import local_flux
from apost.solvers.options import Options
from apost.solvers.uncondensed import UncondensedSystem
from apost.spaces.bases import orthonormal_basis, potential_basis
from apost.spaces.elements import side_density
from apost.spaces.rows import flat
from apost.spaces.unknowns import restrictions


@dataclass(frozen=True)
class DG(Method):
    """Interior penalty with diffusion-dependent weights. Its flux has degree `degree - 1`.

    Args:
        degree: The polynomial degree.
        theta: 1 (symmetric), 0 (incomplete) or -1 (non-symmetric).
        penalty: alpha in the penalty alpha gamma / h, with h the facet's diameter and gamma half
            the harmonic mean of n . K n. By default each facet gets twice the value that is
            proven stable for its cells.
    """

    degree: int = 1
    theta: int = 1
    penalty: float | None = None

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 1, MAX_DEGREE)
        if self.theta not in (-1, 0, 1):
            raise ValueError(f"theta must be -1, 0 or 1, not {self.theta!r}.")
        if self.penalty is not None and not (
            isinstance(self.penalty, Real) and 0 < self.penalty < np.inf
        ):
            raise ValueError(f"penalty must be a positive number or None, not {self.penalty!r}.")

    def space(self, problem: Problem) -> fem.FunctionSpace:
        """Discontinuous polynomials."""
        if problem.topology.hanging:
            raise ValueError("DG does not take hanging nodes. Use simplices, or PrimalHybrid.")
        return problem.data().spaces("DG", self.degree)

    def forms(self, problem: Problem) -> tuple[ufl.Form, ufl.Form]:
        """With [.] the jump and {.} the weighted mean, on interior and Dirichlet facets:

        (K grad u, grad v) - <{K grad u}, [v]> - theta <{K grad v}, [u]> + <penalty [u], [v]>
        = (f, v) - <g_N, v>. On a Dirichlet facet the jump of u is that of u - Pi u_D, with Pi the
        L2 projection on the facet's polynomials. Barriers have no term but their own, and gravity
        takes g from grad u in the first two terms.
        """
        data, V, measures = problem.data(), self.space(problem), Measures(problem)
        u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(problem.mesh)
        K, theta = from_inside(data, problem.K), fem.Constant(problem.mesh, float(self.theta))
        facets = facet_coefficients(data, self.degree, self.penalty)
        per_area = side_density(data, np.ones_like(facets.weight)[..., None])
        weight = side_density(data, facets.weight[..., None]) / per_area
        penalty = side_density(data, facets.penalty[..., None])
        u_D = side_density(data, data.dirichlet_moments(self.degree)) / per_area

        cell_points = Rule.size(data, self.degree - data.cell.is_simplex, data.uniform)
        on_facets = 2 * facet_rule(data, self.degree) - 1
        dx, dS = measures.dx(degree=2 * cell_points - 1), measures.dS(degree=on_facets)
        ds_D = measures.on_sides(data.is_dirichlet)(degree=on_facets)

        def mean(w: Expr) -> Expr:
            return 2 * avg(weight * K * w)

        a = dot(problem.K * grad(u), grad(v)) * dx
        a += (-dot(mean(grad(u)), jump(v, n)) - theta * dot(mean(grad(v)), jump(u, n))) * dS
        a += avg(penalty) * jump(u) * jump(v) * dS
        a += (-dot(K * grad(u), n) * v - theta * dot(K * grad(v), n) * u + penalty * u * v) * ds_D
        a += losses(measures, u, v) + barrier_jumps(measures, u, v)
        L = problem.f * v * measures.dx + u_D * (penalty * v - theta * dot(K * grad(v), n)) * ds_D
        L += gains(measures, v)
        if measures.gravity is not None:
            g = from_inside(data, measures.gravity)
            L += -dot(mean(g), jump(v, n)) * dS - dot(K * g, n) * v * ds_D
        for g_N, ds in measures.neumann:
            L += -g_N * v * ds
        return a, L

    def solve(self, problem: Problem, petsc_options: Options | None) -> Solution:
        """Have DOLFINx assemble the bilinear form, and solve."""
        data = problem.data()
        a, L = check_forms(self.forms(problem), DG.space(self, problem))
        basis = orthonormal_basis(data.cell, self.degree)
        system = UncondensedSystem(data, a, basis)
        between_cells = ufl.Form(L.integrals_by_type("interior_facet"))
        within_cells = ufl.Form([i for i in L.integrals() if i.integral_type() != "interior_facet"])
        load = load_vectors(data, terms_of(data, within_cells), basis)
        if not between_cells.empty():
            load += system.load(between_cells)
        if system.floating:
            load[:, 0] = compatible(data, load[:, 0])
        modes = system.solve(load, petsc_options)
        return Solution(
            problem,
            self,
            data.spaces.from_modes("DG", self.degree, modes, "potential"),
            partial(self._flux, data, modes) if has_local_flux(data) else None,
            system.size,
            zero_mean=system.floating,
            improvable=True,
        )

    def _flux(self, data: Data, modes: Array) -> fem.Function:
        """The flux whose normal traces are the numerical ones, penalty [u] - {K grad u} . n."""
        cell, degree, topology = data.cell, self.degree, data.topology
        facets = facet_coefficients(data, degree, self.penalty)
        nodal = modes @ orthonormal_basis(cell, degree).columns.T
        traces = np.tensordot(nodal, potential_basis(cell, degree).moments(degree), axes=(1, 2))
        own = facets.penalty[..., None] * (traces - data.dirichlet_moments(degree))
        own -= facets.weight[..., None] * np.matvec(facets.conormal, modes[:, None])
        # Each side takes its own part minus that of the other, in the orientation they agree on.
        turn = restrictions(cell.facet, degree, topology.order)
        agreed = np.vecmat(own, turn)
        outflow = np.matvec(turn, 2 * agreed - over_facet(data, agreed))
        neumann = data.neumann_moments(degree - 1)
        q = flat(outflow[..., : neumann.shape[2]])
        q = conform(data, free_traces(data, degree - 1), q, neumann)
        return local_flux(data, degree - 1, degree - 1, q)
