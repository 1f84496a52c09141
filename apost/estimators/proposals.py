"""The search's own s and t: where it starts, and what it tries next."""

from __future__ import annotations

from typing import NamedTuple

from dolfinx import fem

from apost.bounds.conformity import is_continuous
from apost.bounds.fields import Flux
from apost.bounds.upper import Potential, upper_bound
from apost.estimators.mending import mend
from apost.estimators.search import Reconstructions, centred, repaired
from apost.mesh.functions import degree_of, is_flux
from apost.methods import Solution
from apost.problem import Data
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
        s, potential_steps = _own_potential(data, given)
    else:
        s, potential_steps = _new_potential(data, given, reconstruction, degree)
    if proposal.is_final:
        t, flux_steps = proposal.flux, tuple[str, ...]([proposal.step])
    else:
        t, flux_steps = repaired(data, proposal.flux, proposal.step, s.conforming)
    bound = upper_bound(data, given.field(data), s, t, best_constants=best)
    found = Reconstructions(given, bound, potential_steps, flux_steps)
    if not best:
        return found

    if is_own and s.function is not given.primary:
        found = _with_minimized_potential(found)
    if given.improvable and not proposal.is_final:
        found = _with_closer_flux(found)
    free = {"flux": not proposal.is_final, "potential": degree is None and potential is None}
    return mend(found, [name for name in free if free[name]])


def _with_minimized_potential(found: Reconstructions) -> Reconstructions:
    """Try a minimising s, if fitting the solution's own to u_D has raised the bound."""
    bound = found.bound
    if not bound.value() > _UNCHANGED * bound.value("potential"):
        return found
    s = minimize(bound.data, found.given, None)
    return found.offer_potential(s, _POTENTIAL_STEPS["minimize"].format(degree_of(s)))


def _with_closer_flux(found: Reconstructions) -> Reconstructions:
    """Try an equilibrated t, since the one at hand may be cheap rather than close."""
    bound = found.bound
    if not bound.value("potential", "dirichlet") > _MINOR * bound.value():
        return found
    t = equilibrate(bound.data, bound.field, degree_of(found.given.primary), roughly=True)
    return found.offer_flux(t, _equilibrated(bound.data, t))


def _own_potential(data: Data, given: Approximation) -> tuple[Potential, tuple[str, ...]]:
    s = Potential.of(centred(data, given, admissible(data, given.primary)))
    fitted = "" if s.function is given.primary else ", made to conform at its nodes"
    return s, (f"s is the solution's potential{fitted}.",)


def _new_potential(
    data: Data, given: Approximation, reconstruction: str, degree: int | None
) -> tuple[Potential, tuple[str, ...]]:
    s = Potential.of(centred(data, given, RECONSTRUCTIONS[reconstruction](data, given, degree)))
    return s, (_POTENTIAL_STEPS[reconstruction].format(degree_of(s.function)),)


def _as_given(data: Data, potential: fem.Function) -> tuple[Potential, tuple[str, ...]]:
    s = Potential(potential, admissible(data, potential))
    if s.conforming is potential:
        return s, ("s is the user's.",)
    charged = "It jumps, or is not u_D at some nodes: the Dirichlet term is charged for that."
    return s, ("s is the user's.", charged)
