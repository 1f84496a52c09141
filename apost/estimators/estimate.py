"""The guaranteed upper bound, for a `Solution` or for a Function computed elsewhere."""

from __future__ import annotations

import warnings

import basix
import numpy as np
from dolfinx import fem

from apost.assembly.bases import flux_basis
from apost.assembly.fields import Field
from apost.assembly.integrals import norm, remove_mean
from apost.estimators.dirichlet import dirichlet_term
from apost.estimators.lower import lower_bound
from apost.estimators.result import Estimate
from apost.estimators.terms import Terms
from apost.hybrid.traces import Conditions
from apost.mesh.functions import degree_of, element, is_flux
from apost.methods import Solution
from apost.methods.method import MAX_DEGREE
from apost.parallel import Array, anywhere
from apost.problem import Data, Problem
from apost.problem.problem import check_integer
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.patches import equilibrate
from apost.reconstruction.flux.repair import repair
from apost.reconstruction.potential.choice import RECONSTRUCTIONS

#: Flux terms below this share of the potential term add under 2 % to the bound.
_MINOR = 0.2


def estimate(
    solution: Solution,
    reconstruction: str = "minimize",
    degree: int | None = None,
    lower: bool = False,
) -> Estimate:
    """Bound `solution.error` from above, with no unknown constant. Collective.

    Args:
        solution: The solution.
        reconstruction: How the conforming potential is found. "minimize" makes the bound nearly
            as small as its degree allows; "average" (weighted means, then local Dirichlet
            problems) and "oswald" (plain nodal means) are the cheaper ones of the literature.
        degree: The degree of that potential. By default it is one or two above the solution's for
            "minimize", and otherwise the solution's, but at least 1.
        lower: Whether to bound the error from below too, at the cost of global solves.
    """
    if not isinstance(solution, Solution):
        raise TypeError(
            f"estimate takes the result of apost.solve, not {type(solution).__name__}. "
            "For a Function of your own, use apost.certify(problem, u_h)."
        )
    if reconstruction not in list(RECONSTRUCTIONS):
        raise ValueError(
            f"Unknown reconstruction {reconstruction!r}: use one of {list(RECONSTRUCTIONS)}."
        )
    if degree is not None:
        check_integer("degree", degree, 1, MAX_DEGREE + 2)
    given = solution.approximation
    result = _estimate(solution.problem.data(), given, solution.flux, reconstruction, degree, lower)
    result.subregion_indicators = solution.sum_by_subregion(result.indicators)
    return result


def certify(problem: Problem, u_h: fem.Function, lower: bool = False) -> Estimate:
    """Bound the error of a Function computed elsewhere. Collective.

    Nothing is assumed of how it was computed: it may be an interpolant, come from a solver that
    stopped early, or have wrong boundary values.

    Args:
        problem: The problem that it approximates.
        u_h: A scalar potential (Lagrange, DG, Crouzeix-Raviart), whose error is the broken K norm
            of grad(u - u_h); or a Raviart-Thomas approximation of -K grad u, whose error is the
            K^-1 norm. Its ghost values are updated.
        lower: Whether to bound the error from below too.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    data = problem.data()
    u_h = _checked(data, u_h)
    degree = degree_of(u_h)
    if is_flux(u_h):
        given, flux = Approximation(u_h, None, None, degree + 2, True), _as_own_flux(data, u_h)
    else:
        given, flux = (
            Approximation(u_h, u_h, None, 2),
            equilibrate(data, Field.of(u_h), max(degree, 1)),
        )
    return _estimate(data, given, flux, "minimize", None, lower)


def _estimate(
    data: Data, given: Approximation, flux: fem.Function, name: str, degree: int | None, lower: bool
) -> Estimate:
    field = Field.of(given.primary)
    potential = RECONSTRUCTIONS[name](data, given, degree)
    if potential is not given.primary:
        remove_mean(data, potential)
    terms = Terms(data, potential)
    parts = {"potential": terms.distance(field - potential)}
    nonconformity = norm(data, parts["potential"])

    def balance(candidate: fem.Function) -> tuple[float, fem.Function, dict[str, Array]]:
        """The size of the three terms that depend on the flux, the flux repaired, and the terms."""
        distance = terms.distance(field - candidate)
        t = repair(data, candidate, Conditions.of(data, 0, 0), nonconformity + norm(data, distance))
        found = {
            "flux": distance if t is candidate else terms.distance(field - t),
            "source": terms.source(t),
            "neumann": terms.neumann(t),
        }
        return norm(data, np.sum(list(found.values()), axis=0)), t, found

    best = balance(flux)
    # The flux at hand may be cheap rather than close; then the patches may do better.
    improvable = name == "minimize" and given.improvable and best[0] > _MINOR * nonconformity
    if improvable:
        other = balance(equilibrate(data, field, degree_of(given.primary)))
        best = other if other[0] < best[0] else best
    _, flux, found = best
    parts |= found | {"dirichlet": dirichlet_term(terms, potential)}
    parts["source"] = parts["source"] + terms.unknown_means(nonconformity + best[0])
    if anywhere(data.comm, ~np.isfinite(sum(parts.values()))):
        raise ValueError("The bound is not finite: check that the data and the solution are.")

    below = lower_bound(terms, given.primary, potential, flux, parts) if lower else None
    result = Estimate(terms, parts, potential, flux, below)
    if not result.guaranteed:
        warnings.warn(
            "The bound is not guaranteed: " + "; ".join(result.reasons) + ".", stacklevel=3
        )
    return result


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
    if flux.ufl_element() == element("RT", data.cell.name, degree):
        return flux
    embedding = flux_basis(data.cell, degree).embedding(flux.ufl_element().basix_element)
    return data.spaces.write("RT", degree, data.spaces.read(flux) @ embedding.T, "flux")
