"""The guaranteed upper bound, for a `Solution` or for a Function computed elsewhere."""

from __future__ import annotations

import warnings
from numbers import Real

import basix
import numpy as np
from dolfinx import fem

from apost.assembly.bases import flux_basis
from apost.assembly.fields import Field
from apost.estimators.lower import LowerBound
from apost.estimators.mending import mend
from apost.estimators.result import Estimate
from apost.estimators.sharpening import sharpen
from apost.estimators.upper import UpperBound
from apost.mesh.functions import degree_of, element, is_flux
from apost.methods import Solution
from apost.methods.method import MAX_DEGREE
from apost.parallel import anywhere
from apost.problem import Data, Problem
from apost.problem.problem import check_integer
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.patches import equilibrate
from apost.reconstruction.potential.choice import RECONSTRUCTIONS

#: Flux terms below this share of the bound add under 2 % to it.
_MINOR = 0.2


def estimate(
    solution: Solution,
    reconstruction: str = "minimize",
    degree: int | None = None,
    lower: bool = False,
    effectivity: float | None = None,
) -> Estimate:
    """Bound `solution.error` from above, with no unknown constant. Collective.

    Args:
        solution: The solution.
        reconstruction: How the conforming potential is found. "minimize" makes the bound nearly
            as small as its degree allows, and enriches both reconstructions where that pays;
            "average" (weighted means, then local Dirichlet problems) and "oswald" (plain nodal
            means) are the cheaper ones of the literature.
        degree: The degree of that potential. By default it starts one or two above the solution's
            for "minimize", and otherwise is the solution's, but at least 1.
        lower: Whether to bound the error from below too, at the cost of global solves.
        effectivity: If given, a number above 1: the reconstructions are refined until
            ``bound <= effectivity * lower_bound``. A warning says so if the work is capped first.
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
    _check_effectivity(effectivity)
    if effectivity and (reconstruction != "minimize" or degree):
        raise ValueError(
            "effectivity chooses the reconstructions itself. Leave out reconstruction and degree."
        )
    data = solution.problem.data()
    upper = upper_bound(data, solution.approximation, solution.flux, reconstruction, degree)
    result = _estimate(solution.problem, upper, lower, effectivity)
    result.subregion_indicators = solution.sum_by_subregion(result.indicators)
    return result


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
    _check_effectivity(effectivity)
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
    return _estimate(problem, upper_bound(data, given, flux), lower, effectivity)


def upper_bound(
    data: Data,
    given: Approximation,
    flux: fem.Function,
    reconstruction: str = "minimize",
    degree: int | None = None,
) -> UpperBound:
    """Reconstruct s, and take t from this flux, as `estimate` describes. Collective."""
    s, best = RECONSTRUCTIONS[reconstruction](data, given, degree), reconstruction == "minimize"
    upper = UpperBound(data, given.primary, s, flux, best_constants=best)
    if best:
        # The flux at hand may be cheap rather than close; then the patches may do better.
        if given.improvable and upper.value("potential", "dirichlet") > _MINOR * upper.value():
            upper.offer_flux(equilibrate(data, upper.field, degree_of(given.primary)))
        return mend(upper, raise_potential=degree is None)
    return upper


def _estimate(
    problem: Problem, upper: UpperBound, lower: bool, effectivity: float | None
) -> Estimate:
    if effectivity:
        sharpened = sharpen(problem, upper, effectivity)
        result = Estimate(upper, sharpened.lower, sharpened)
        if sharpened.cap and result.guaranteed:
            reached = f"{result.bound / sharpened.lower:.4g}" if sharpened.lower else "none"
            message = f"The effectivity reached is {reached}, not {effectivity}: {sharpened.cap}."
            warnings.warn(message, stacklevel=3)
    else:
        result = Estimate(upper, LowerBound(upper).value if lower else None)
    if not result.guaranteed:
        warnings.warn(
            "The bound is not guaranteed: " + "; ".join(result.reasons) + ".", stacklevel=3
        )
    return result


def _check_effectivity(effectivity: float | None) -> None:
    if isinstance(effectivity, bool) or not isinstance(effectivity, Real | None):
        raise TypeError(f"effectivity must be a number such as 1.05, not {effectivity!r}.")
    if effectivity is not None and not effectivity > 1:
        raise ValueError(f"effectivity must be more than 1, such as 1.05, not {effectivity}.")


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
