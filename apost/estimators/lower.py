"""The search for the flux tau and the potential v that give the greatest lower bound."""

from __future__ import annotations

from typing import NamedTuple

from apost.bounds.fields import Field
from apost.bounds.integrals import norm
from apost.bounds.lower import LowerBound, lower_bound
from apost.bounds.pairings import dirichlet_mismatch
from apost.estimators.search import Reconstructions
from apost.hybrid.traces import Conditions
from apost.mesh.functions import degree_of, is_flux
from apost.progress import phase
from apost.reconstruction.flux.closest import closest_flux
from apost.reconstruction.flux.repair import before_repair, repair
from apost.reconstruction.potential.galerkin import galerkin
from apost.solvers.options import CORRECTION

#: A part whose upper bound is below this share of the other's is not worth a solve.
_MINOR = 0.03


class FromBelow(NamedTuple):
    """A lower bound.

    Attributes:
        bound: What the checker says.
        solenoidal_gap, gradient_gap: For each part of the error, the field of the upper bound less
            that of the lower.
    """

    bound: LowerBound
    solenoidal_gap: Field
    gradient_gap: Field


@phase("lower bound")
def find_lower_bound(found: Reconstructions, minor: float = _MINOR) -> FromBelow:
    """Solve for tau and v, of a higher degree than the solution, and have them checked. Collective.

    A part of the error whose upper bound is below the share `minor` of the other's is left out.
    """
    upper, primary = found.bound, found.given.primary
    data, parts, s = upper.data, upper.parts, upper.s.conforming
    degree = degree_of(primary) + 1
    solenoidal = norm(data, parts["potential"] + parts["dirichlet"])
    gradient = norm(data, parts["flux"] + upper.oscillation)
    solenoidal_gap, gradient_gap = upper.field - Field.driven(data, s), upper.field - upper.t
    tau = v = None
    if solenoidal > minor * gradient:
        k = max(degree, degree_of(s) - 1)
        conditions = Conditions.zero(data, k, k)._replace(dirichlet=-dirichlet_mismatch(data, s, k))
        tau = closest_flux(data, k, conditions, solenoidal_gap, before_repair(data))
        tau = repair(data, tau, Conditions.zero(data, 0, 0), lambda: solenoidal)
        solenoidal_gap -= tau
    if gradient > minor * solenoidal:
        k = max(degree + is_flux(primary), degree_of(upper.t.function))
        v = galerkin(data, k, upper.field, options=CORRECTION)
        gradient_gap += v
    return FromBelow(lower_bound(upper, tau, v), solenoidal_gap, gradient_gap)
