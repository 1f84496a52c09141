"""The guaranteed upper bound, for a Function computed elsewhere."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from apost.arguments import checked
from apost.bounds.fields import Flux
from apost.estimators.estimate import check_effectivity, conclude
from apost.estimators.foreign import Foreign, admitted
from apost.estimators.proposals import Proposal, first_flux, reconstruct
from apost.estimators.result import Estimate
from apost.estimators.search import Reconstructions, is_better
from apost.estimators.signs import warn_of_signs
from apost.mesh.functions import degree_of, is_flux
from apost.problem import Data, Problem
from apost.progress import phase
from apost.reconstruction.approximation import Approximation, Copies
from apost.reconstruction.flux.uptake import balancing_potential


def certify(
    problem: Problem,
    u_h: Any,
    lower: bool = False,
    effectivity: float | None = None,
    *,
    potential: Any = None,
    flux: Any = None,
) -> Estimate:
    """Bound the error of a Function computed elsewhere. Collective.

    Nothing is assumed of how it was computed: it may be an interpolant, come from a solver that
    stopped early, or have wrong boundary values. A warning says so if the opposite sign of a flux,
    or of a Neumann value, fits far better.

    Args:
        problem: The problem that it approximates.
        u_h: A scalar potential (Lagrange, DG, Crouzeix-Raviart), whose error is the broken K norm
            of grad(u - u_h); or an approximation of -K grad u (Raviart-Thomas, BDM, vector-valued
            Lagrange or DG), whose error is the K^-1 norm. It may be ``w.sub(i)``, or ``-sigma``.
            A reaction, Robin parts and barriers add their shares of the energy. With a reaction,
            give the pair (flux, potential), or else the potential is that which balances the flux.
            Ghost values are updated.
        lower, effectivity: As for `estimate`.
        potential, flux: Your own reconstructions s and t, in any of the forms of a potential and of
            a flux that `u_h` may have. They are used as given, and apost finds whichever is left
            out. The bound holds whatever they are: what they lack is charged to it.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    functions = {"u_h": u_h, "potential": potential, "flux": flux}
    with checked(problem.topology.comm, lower=lower, effectivity=effectivity, **functions):
        check_effectivity(effectivity)
        if effectivity and not (potential is None and flux is None):
            raise ValueError(
                "effectivity chooses the reconstructions itself. Leave out potential and flux."
            )
    data, copies = problem.data(), Copies()
    foreign = admitted(data, u_h, copies)
    s = None if potential is None else admitted(data, potential, copies, "potential", flux=False)
    t = None if flux is None else admitted(data, flux, copies, "flux", flux=True)
    with phase("certify"):
        found = _reconstruct(data, foreign, s, t)

    if potential is None and flux is None:  # the user's own may spoil the bounds that it compares
        warn_of_signs(found, lambda: _reconstruct(data, foreign.opposite()).bound)
    return conclude(problem, found, copies, lower, effectivity)


def _reconstruct(
    data: Data, foreign: Foreign, s: Foreign | None = None, t: Foreign | None = None
) -> Reconstructions:
    u_h = foreign.primary
    if is_flux(u_h):
        p = foreign.potential if data.reaction is None else _with_reaction(data, foreign).potential
        given = Approximation(u_h, p, None, degree_of(u_h) + 2, improvable=True)
    else:
        given = Approximation(u_h, u_h, None, 2)
    potential = None if s is None else s.primary
    if t is None:
        return reconstruct(data, given, first_flux(data, given), potential=potential)
    proposal = Proposal(_with_reaction(data, t), "t is the user's.", is_final=True)
    found = reconstruct(data, given, proposal, potential=potential)
    if data.reaction is None or t.potential is not None:
        return found
    # Where the reaction is weak, it takes a large potential to balance a small misfit of t.
    other = found.bound.with_flux(given.with_potential(data, t.primary))
    if is_better(other, found.bound):
        return replace(found, bound=other).noting(
            "The reaction of t is taken at the solution's potential."
        )
    return found.noting("The reaction of t is taken at the potential that balances t.")


def _with_reaction(data: Data, foreign: Foreign) -> Flux:
    """A user's flux, with the potential that was given, or else the one that balances it."""
    if data.reaction is None:
        return Flux(foreign.primary)
    if foreign.potential is not None:
        return Flux(foreign.primary, foreign.potential)
    return Flux(foreign.primary, balancing_potential(data, foreign.primary, foreign.balance_degree))
