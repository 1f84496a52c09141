"""The guaranteed upper bound, for a Function computed elsewhere."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import fem

from apost.assembly.bases import flux_basis
from apost.assembly.fields import Flux
from apost.estimators.estimate import check_effectivity, conclude, upper_bound
from apost.estimators.result import Estimate
from apost.mesh.functions import degree_of, is_flux
from apost.methods.method import MAX_DEGREE
from apost.parallel import anywhere
from apost.problem import Data, Problem
from apost.problem.problem import check_integer
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.patches import equilibrate
from apost.reconstruction.flux.uptake import balancing_potential


def certify(
    problem: Problem, u_h: fem.Function, lower: bool = False, effectivity: float | None = None
) -> Estimate:
    """Bound the error of a Function computed elsewhere. Collective.

    Nothing is assumed of how it was computed: it may be an interpolant, come from a solver that
    stopped early, or have wrong boundary values.

    Args:
        problem: The problem that it approximates.
        u_h: A scalar potential (Lagrange, DG, Crouzeix-Raviart), whose error is the broken K norm
            of grad(u - u_h); or a Raviart-Thomas approximation of -K grad u, whose error is the
            K^-1 norm. Its ghost values are updated.
        lower, effectivity: As for `estimate`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    check_effectivity(effectivity)
    data = problem.data()
    u_h = _checked(data, u_h)
    degree = degree_of(u_h)
    if is_flux(u_h):
        t = _as_own_flux(data, u_h)
        p = None if data.reaction is None else balancing_potential(data, t, degree)
        given, flux = Approximation(u_h, p, None, degree + 2, True), Flux(t, p)
    else:
        given = Approximation(u_h, u_h, None, 2)
        flux = equilibrate(data, given.field(data), max(degree, 1), roughly=True)
    return conclude(problem, upper_bound(data, given, flux), lower, effectivity)


def _checked(data: Data, u_h: fem.Function) -> fem.Function:
    if not isinstance(u_h, fem.Function):
        raise TypeError(f"u_h must be a dolfinx.fem.Function, not {type(u_h).__name__}.")
    if u_h.function_space.ufl_domain() != data.mesh.ufl_domain():
        raise ValueError("u_h is defined on another mesh than the problem.")
    if u_h.function_space.component():
        u_h = u_h.collapse()
    found = u_h.ufl_element()
    plain = not (found.is_mixed or found.is_quadrature or found.block_size > 1)
    if not (plain and (not u_h.ufl_shape or found.element_family == basix.ElementFamily.RT)):
        raise TypeError(
            "u_h must be a scalar potential or a Raviart-Thomas flux. Of a mixed Function w, "
            "pass one component: w.sub(i)."
        )
    if found.polyset_type != basix.PolysetType.standard:
        raise TypeError("u_h must be one polynomial on each cell, and a macro element is not.")
    check_integer("The degree of u_h", degree_of(u_h), 0, MAX_DEGREE)
    u_h.x.scatter_forward()
    if anywhere(data.comm, ~np.isfinite(u_h.x.array)):
        raise ValueError("u_h has values that are not finite.")
    return u_h


def _as_own_flux(data: Data, flux: fem.Function) -> fem.Function:
    """The flux in the conforming Raviart-Thomas variant that apost works in."""
    degree = degree_of(flux)
    if flux.ufl_element() == data.spaces("RT", degree).ufl_element():
        return flux
    embedding = flux_basis(data.cell, degree).embedding(flux.ufl_element().basix_element)
    return data.spaces.write("RT", degree, data.spaces.read(flux) @ embedding.T, "flux")
