"""The guaranteed upper bound, for a Function computed elsewhere."""

from __future__ import annotations

from typing import Any

from apost.estimators.estimate import check_effectivity, conclude, upper_bound
from apost.estimators.foreign import Foreign, admitted, negative
from apost.estimators.result import Estimate
from apost.estimators.signs import warn_of_signs
from apost.estimators.upper import UpperBound
from apost.mesh.functions import degree_of, is_flux
from apost.problem import Data, Problem
from apost.progress import phase
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.patches import equilibrate
from apost.reconstruction.flux.uptake import balancing_potential


def certify(
    problem: Problem, u_h: Any, lower: bool = False, effectivity: float | None = None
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
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    check_effectivity(effectivity)
    data = problem.data()
    foreign = admitted(data, u_h)
    with phase("certify"):
        upper = _bound(data, foreign)
    warn_of_signs(upper, lambda: _bound(data, foreign._replace(primary=negative(foreign.primary))))
    return conclude(problem, upper, lower, effectivity)


def _bound(data: Data, foreign: Foreign) -> UpperBound:
    u_h, p, degree = foreign.primary, foreign.potential, degree_of(foreign.primary)
    if not is_flux(u_h):
        given = Approximation(u_h, u_h, None, 2)
        flux = equilibrate(data, given.field(data), max(degree, 1), roughly=True)
        return upper_bound(data, given, flux)
    t = u_h
    if u_h.ufl_element() != data.spaces("RT", degree).ufl_element() or data.topology.has_sinks:
        t = data.spaces.write("RT", degree, data.spaces.read(u_h), "flux")
    if data.reaction is not None and p is None:
        p = balancing_potential(data, t, foreign.balance_degree)
    given = Approximation(u_h, p, None, degree + 2, True)
    return upper_bound(data, given, given.with_potential(data, t))
