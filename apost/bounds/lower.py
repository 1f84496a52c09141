"""The lower bound that any flux tau and any potential v give.

The error splits orthogonally into a solenoidal part and a gradient. Each is at least its inner
product with a unit field of its own kind, and that product needs no exact solution:

    error^2 >= A^2 + B^2
    A = ((Sigma_h - S(s), tau) + <u_D - s, tau . n>) / |tau|
    B = ((f, v) - <g_N, v> - (Sigma_h, G v)) / |G v|

What tau lacks of being solenoidal is taken off A. Everything here is collective.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from apost.bounds.conformity import check_potential, potential_moments
from apost.bounds.fields import Field, Flux
from apost.bounds.integrals import ACCURACY, inner, norm
from apost.bounds.norms import Reasons, energy_norm, joined, unproven_energy
from apost.bounds.pairings import Pairing, largest_mean_mismatch, pair_dirichlet, pair_source
from apost.bounds.residual import oscillation
from apost.bounds.upper import UpperBound
from apost.mesh.functions import degree_of
from apost.parallel import Array, largest, total
from apost.problem import Data

#: The relative round-off of the quotients, which thin cells and an anisotropic K amplify.
_ROUND_OFF = 1e-9


class LowerBound(NamedTuple):
    """A number that the error is no less than, and why that may not be proven."""

    value: float
    reasons: Reasons


def lower_bound(upper: UpperBound, tau: Flux | None, v: fem.Function | None) -> LowerBound:
    """The lower bound on the error that `upper` bounds from above.

    Args:
        upper: Its reconstructions keep the integrals small.
        tau: Any Raviart-Thomas flux, or None to leave out A.
        v: A continuous potential that vanishes on the Dirichlet part, or None to leave out B.
    """
    on_sphere = upper.hypercircle.lower if upper.hypercircle else 0.0
    upper, nothing = upper.conforming(), LowerBound(0.0, {})
    A = nothing if tau is None else _solenoidal_part(upper, tau)
    B = nothing if v is None else _gradient_part(upper, v)
    value = max(float(np.hypot(A.value, B.value)), on_sphere)
    noise = upper.accuracy.noise(upper.data) / 10 + _ROUND_OFF * value
    return LowerBound(max(value - noise, 0.0), joined(upper.reasons, A.reasons, B.reasons))


def _solenoidal_part(upper: UpperBound, tau: Flux) -> LowerBound:
    """A. The solenoidal field next to tau is no farther than tau's own source and Neumann terms."""
    data, s, parts = upper.data, upper.s.function, upper.parts
    size = norm(data, parts["potential"]) + norm(data, parts["dirichlet"])
    missed = oscillation(data, tau, upper.accuracy, size, best=True, homogeneous=True)
    defect = missed.source.plus(missed.neumann)
    charge = size * norm(data, defect.values) + missed.imbalance * largest_mean_mismatch(data, s)
    boundary = pair_dirichlet(data, s, tau.function)
    boundary = boundary._replace(error=boundary.error + charge)
    residual = upper.field - upper.field_of_s
    found = _quotient(upper, residual, parts["potential"], Field.of(tau), boundary)
    return found._replace(reasons=joined(found.reasons, defect.reasons))


def _gradient_part(upper: UpperBound, v: fem.Function) -> LowerBound:
    """B, whose numerator is the residual of t plus (T - Sigma_h, G v)."""
    data, misfit = upper.data, upper.field - upper.t
    norms = upper.parts["flux"]
    if data.robin:  # the flux term may have passed a part of this norm on
        norms = energy_norm(data, misfit, upper.accuracy).values
    found = _quotient(upper, misfit, norms, -Field.of(v), pair_source(data, v, upper.t))
    return found._replace(reasons=joined(found.reasons, _check_test_potential(data, v)))


def _check_test_potential(data: Data, v: fem.Function) -> Reasons:
    """Why v is not in V."""
    name, traces = "the lower bound's potential", np.abs(potential_moments(data, v, degree_of(v)))
    if largest(data.comm, traces[data.is_dirichlet]) > 1e-12 * largest(data.comm, traces):
        return {name: f"{name} does not vanish on the Dirichlet part"}
    return check_potential(data, v, name)


def _quotient(
    upper: UpperBound, residual: Field, norms: Array, test: Field, extra: Pairing
) -> LowerBound:
    """((residual, test) + extra) / |test| from below, given the residual's norms on the cells."""
    data = upper.data
    lengths = energy_norm(data, test, upper.accuracy)
    magnitude = norms * lengths.values
    product = inner(data, test, residual, magnitude, ACCURACY * magnitude + upper.accuracy.floor)
    least = total(data.comm, product.values - product.error) + extra.value - extra.error
    length = norm(data, lengths.values)
    reasons = joined(lengths.reasons, unproven_energy(data, product))
    return LowerBound(max(least, 0) / length if length else 0.0, reasons)
