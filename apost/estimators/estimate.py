"""The guaranteed upper bound, for a `Solution`."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import NamedTuple

from dolfinx import fem

from apost.arguments import check_integer, checked
from apost.bounds.conformity import is_continuous
from apost.bounds.fields import Flux
from apost.bounds.rounding import RoundedUp
from apost.bounds.upper import Potential, upper_bound
from apost.bounds.verdict import verdict
from apost.estimators.lower import find_lower_bound
from apost.estimators.mending import mend
from apost.estimators.result import Estimate
from apost.estimators.search import Reconstructions, centred, repaired
from apost.estimators.sharpening import sharpen
from apost.mesh.functions import degree_of, is_flux
from apost.methods import Solution
from apost.methods.method import MAX_DEGREE
from apost.problem import Data, Problem
from apost.progress import phase
from apost.reconstruction.approximation import Approximation, Copies
from apost.reconstruction.flux.patches import equilibrate, is_equilibrated_locally
from apost.reconstruction.flux.repair import normal_continuous
from apost.reconstruction.potential.choice import RECONSTRUCTIONS, admissible, minimize

#: Flux terms below this share of the bound add under 2 % to it.
_MINOR = 0.2
#: A term that raises the bound by less than this factor is not worth lowering.
_UNCHANGED = 1.001
_POTENTIAL_STEPS = {
    "minimize": "s, of degree {}, nearly minimises the potential term.",
    "average": "s, of degree {}, comes from weighted means on facets and local Dirichlet problems.",
    "oswald": "s, of degree {}, is the plain mean at each node.",
}


class Proposal(NamedTuple):
    """A flux to start from.

    Attributes:
        flux: The flux.
        step: A sentence on its origin.
        is_final: Whether it is the user's, and so is neither repaired nor replaced.
    """

    flux: Flux
    step: str
    is_final: bool = False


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
    options = {"reconstruction": reconstruction, "degree": degree, "effectivity": effectivity}
    with checked(solution.problem.topology.comm, lower=lower, **options):
        if reconstruction not in list(RECONSTRUCTIONS):
            raise ValueError(
                f"Unknown reconstruction {reconstruction!r}: use one of {list(RECONSTRUCTIONS)}."
            )
        if degree is not None:
            check_integer("degree", degree, 1, MAX_DEGREE + 2)
        check_effectivity(effectivity)
        if effectivity and (reconstruction != "minimize" or degree):
            raise ValueError(
                "effectivity chooses the reconstructions itself. Leave out reconstruction and "
                "degree."
            )
    solution.follow_changes()
    copies = Copies()
    found = reconstruct_solution(solution, copies, reconstruction, degree)
    result = conclude(solution.problem, found, copies, lower, effectivity)
    result.subregion_indicators = solution.sum_by_subregion(result.indicators)
    return result


def reconstruct_solution(
    solution: Solution, copies: Copies, reconstruction: str = "minimize", degree: int | None = None
) -> Reconstructions:
    """Find s and t for a solution, and for its problem as that is now. Collective."""
    data, given = solution.problem.data(), solution.approximation.frozen(copies)
    has_changed = data is not solution.data
    if has_changed:  # its flux belongs to other data, so it is treated as `certify` would treat it
        given = given._replace(improvable=is_flux(given.primary))
    if has_changed or is_flux(given.primary):
        return reconstruct(data, given, first_flux(data, given), reconstruction, degree)
    flux = Flux(*(None if part is None else copies(part) for part in solution.equilibrated))
    step = (
        _equilibrated(data, flux)
        if solution.own_flux is None
        else "t is the method's own reconstruction."
    )
    return reconstruct(data, given, Proposal(flux, step), reconstruction, degree)


def first_flux(data: Data, given: Approximation) -> Proposal:
    """The solution's flux; or for a potential, one that is equilibrated near it. Collective."""
    if is_flux(given.primary):
        t = normal_continuous(data, given.primary)
        averaged = "" if t is given.primary else ", averaged on facets"
        return Proposal(given.with_potential(data, t), f"t is the solution's flux{averaged}.")
    flux = equilibrate(data, given.field(data), max(degree_of(given.primary), 1), roughly=True)
    return Proposal(flux, _equilibrated(data, flux))


def _equilibrated(data: Data, flux: Flux) -> str:
    way = "on vertex patches" if is_equilibrated_locally(data) else "by a global mixed problem"
    return f"t, of degree {degree_of(flux.function)}, is equilibrated {way}."


@phase("bound")
def reconstruct(
    data: Data,
    given: Approximation,
    proposal: Proposal,
    reconstruction: str = "minimize",
    degree: int | None = None,
    potential: fem.Function | None = None,
) -> Reconstructions:
    """Find s and t as `estimate` describes, and have them checked. Collective.

    The user's `potential`, if there is one, is s as it is.
    """
    best = reconstruction == "minimize"
    # A continuous potential needs no more than its boundary values, unless those are far off.
    is_own = best and degree is None and potential is None and is_continuous(given.primary)
    if potential is not None:
        s, potential_steps = _as_given(data, potential)
    elif is_own:
        s = Potential.of(centred(data, given, admissible(data, given.primary)))
        fitted = "" if s.function is given.primary else ", made to conform at its nodes"
        potential_steps = (f"s is the solution's potential{fitted}.",)
    else:
        s = Potential.of(centred(data, given, RECONSTRUCTIONS[reconstruction](data, given, degree)))
        potential_steps = (_POTENTIAL_STEPS[reconstruction].format(degree_of(s.function)),)
    t, flux_steps = proposal.flux, tuple[str, ...]([proposal.step])
    if not proposal.is_final:
        t, flux_steps = repaired(data, t, proposal.step, s.conforming)
    bound = upper_bound(data, given.field(data), s, t, best_constants=best)
    found = Reconstructions(given, bound, potential_steps, flux_steps)
    if not best:
        return found

    if (
        is_own
        and s.function is not given.primary
        and bound.value() > _UNCHANGED * bound.value("potential")
    ):
        lowered = minimize(data, given, None)
        found = found.offer_potential(
            lowered, _POTENTIAL_STEPS["minimize"].format(degree_of(lowered))
        )
    # The flux at hand may be cheap rather than close; then the patches may do better.
    flux_counts = found.bound.value("potential", "dirichlet") > _MINOR * found.bound.value()
    if given.improvable and flux_counts and not proposal.is_final:
        closer = equilibrate(data, bound.field, degree_of(given.primary), roughly=True)
        found = found.offer_flux(closer, _equilibrated(data, closer))
    free = {"flux": not proposal.is_final, "potential": degree is None and potential is None}
    return mend(found, [name for name in free if free[name]])


def _as_given(data: Data, potential: fem.Function) -> tuple[Potential, tuple[str, ...]]:
    s = Potential(potential, admissible(data, potential))
    if s.conforming is potential:
        return s, ("s is the user's.",)
    charged = "It jumps, or is not u_D at some nodes: the Dirichlet term is charged for that."
    return s, ("s is the user's.", charged)


def conclude(
    problem: Problem, found: Reconstructions, copies: Copies, lower: bool, effectivity: float | None
) -> Estimate:
    """Add the lower bound or sharpen, as asked, and warn the user of what is not guaranteed."""
    if effectivity:
        sharpened = sharpen(problem, found, effectivity)
        final = verdict(found.bound, sharpened.lower, sharpened.terms)
        found = found.noting(sharpened.step) if sharpened.step else found
        if sharpened.cap and not final.reasons:
            reached = f"{RoundedUp(final.upper / final.lower):.4g}" if final.lower else "none"
            message = f"The effectivity reached is {reached}, not {effectivity}: {sharpened.cap}."
            warnings.warn(message, stacklevel=3)
    else:
        final = verdict(found.bound, find_lower_bound(found).bound if lower else None)
    if final.reasons:
        warnings.warn(f"The bound is not guaranteed: {'; '.join(final.reasons)}.", stacklevel=3)
    return Estimate(problem, found, final, copies)


def check_effectivity(effectivity: float | None) -> None:
    """Refuse anything but None or a number above 1."""
    if isinstance(effectivity, bool) or not isinstance(effectivity, Real | None):
        raise TypeError(f"effectivity must be a number such as 1.05, not {effectivity!r}.")
    if effectivity is not None and not effectivity > 1:
        raise ValueError(f"effectivity must be more than 1, such as 1.05, not {effectivity}.")
