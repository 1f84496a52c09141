"""The interval for a quantity, from the bounds of a problem and of its adjoint.

With e and e* the errors of s and of the adjoint's s*, as `docs/theory.md` derives,

    Q = Q_0 + (G e, G e*) + the terms of the Dirichlet mismatches
    4 (G e, G e*) = |G (k e + e* / k)|^2 - |G (k e - e* / k)|^2

Q_0 is computed, and each square lies between zero and its bound. Everything here is collective.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from apost.bounds.conformity import flux_moments, nodal_values
from apost.bounds.integrals import ACCURACY, inner, norm
from apost.bounds.norms import Reasons, energy_norm, joined, unproven_energy
from apost.bounds.pairings import (
    Pairing,
    largest_mean_mismatch,
    pair_dirichlet,
    pair_levels,
    pair_source,
)
from apost.bounds.upper import UpperBound
from apost.mesh.geometry import EPSILON
from apost.parallel import Array, largest, total

#: The relative round-off of a sum over the unknowns of a cell.
_ROUND_OFF = 1e-14


class Interval(NamedTuple):
    """An interval that holds the true value of a quantity.

    Attributes:
        lower, upper: Its ends.
        shares: Each cell's share of its width.
        round_off: The part of its width that no refinement would remove.
        reasons: The hypotheses that fail, for the problem or for its adjoint.
    """

    lower: float
    upper: float
    shares: Array
    round_off: float
    reasons: Reasons


def interval(primal: UpperBound, dual: UpperBound, offset: float) -> Interval:
    """The interval for the quantity whose adjoint problem `dual` bounds, plus a constant."""
    if primal.data.permeability is not dual.data.permeability:
        raise ValueError("The adjoint problem must be made from these very data.")
    primal, dual, data = primal.conforming(), dual.conforming(), primal.data
    centre, margin, reasons = _computable_part(primal, dual, offset)

    a, b = primal.gap_norms.values, dual.gap_norms.values
    cross = inner(data, primal.gap, dual.gap, a * b, _floor(primal, dual))
    # Round-off counts as error, so the scaling below is always defined and the width not zero.
    extra, dual_extra = (e.oscillation + np.sqrt(e.accuracy.round_off) for e in (primal, dual))
    size, dual_size = norm(data, a + extra), norm(data, b + dual_extra)

    def square(sign: int) -> Array:
        """Per cell, a bound on the squared energy of k e + sign e* / k."""
        if not (size and dual_size):
            return np.zeros(data.num_cells)
        k = np.sqrt(dual_size / size)
        exact = (k * a) ** 2 + (b / k) ** 2 + 2 * (sign * cross.values + cross.error)
        return (np.sqrt(exact.clip(min=0)) + k * extra + dual_extra / k) ** 2

    # Each Dirichlet mismatch meets the other one, and the other problem's residual and imbalance.
    lifted, dual_lifted = primal.parts["dirichlet"], dual.parts["dirichlet"]
    margin += (dual_size + norm(data, dual_lifted)) * norm(data, lifted)
    margin += size * norm(data, dual_lifted)
    margin += dual.imbalance * largest_mean_mismatch(data, primal.s.function)
    margin += primal.imbalance * largest_mean_mismatch(dual.data, dual.s.function)

    of_sums = _round_off(primal, dual) + _round_off(dual, primal)
    of_sums += (_ROUND_OFF + data.geometry.noise) * abs(offset)
    of_squares = primal.accuracy.noise(data) * dual_size + dual.accuracy.noise(data) * size
    above, below = square(1) / 4, square(-1) / 4
    of_gaps = primal.gap_norms.reasons, dual.gap_norms.reasons, unproven_energy(data, cross)
    return Interval(
        float(centre - total(data.comm, below) - margin - of_sums),
        float(centre + total(data.comm, above) + margin + of_sums),
        above + below + (b + dual_extra) * lifted + (a + extra) * dual_lifted,
        2 * of_sums + of_squares,
        joined(primal.reasons, dual.reasons, reasons, *of_gaps),
    )


def _computable_part(
    primal: UpperBound, dual: UpperBound, offset: float
) -> tuple[float, float, Reasons]:
    """Q_0, a bound on the error of its integrals, and why that may not be proven."""
    data, adjoint, z = primal.data, dual.data, dual.field_of_s
    z_norms = energy_norm(adjoint, z, dual.accuracy)
    floor = _floor(primal, dual) + np.sqrt(primal.accuracy.round_off) * z_norms.values
    first_order = inner(data, z, primal.gap, primal.gap_norms.values * z_norms.values, floor)
    pairings = [
        pair_levels(adjoint, primal.t.function),
        pair_source(adjoint, primal.s.function),
        pair_source(data, dual.s.function, primal.t),
        Pairing(total(data.comm, first_order.values), total(data.comm, first_order.error)),
        pair_dirichlet(data, primal.s.function, dual.t.function),
    ]
    value, error = np.sum(pairings, axis=0)
    return offset + value, error, joined(z_norms.reasons, unproven_energy(data, first_order))


def _floor(primal: UpperBound, dual: UpperBound) -> Array:
    """An error of an integral, per cell, that is negligible beside the width."""
    data, products = primal.data, primal.gap_norms.values * dual.gap_norms.values
    mean = total(data.comm, products) / total(data.comm, data.num_cells)
    return ACCURACY * (products + mean) + np.sqrt(primal.accuracy.floor * dual.accuracy.floor)


def _round_off(one: UpperBound, other: UpperBound) -> float:
    """The round-off of pairing one's flux and data with the other's potential.

    Fluxes and potentials are paired on the reference cell, where no coordinate enters. The
    integrals of the data have the noise of their cells too.
    """
    data, potential = one.data, nodal_values(one.data, other.s.function)
    level, variation = np.abs(potential).max(axis=1), np.ptp(potential, axis=1)
    flows = np.abs(flux_moments(data, one.t.function)[..., 0])
    given = np.abs(data.source(0)[:, 0]) + np.abs(data.neumann_moments(0)).sum(axis=(1, 2))
    given += data.reaction_totals.values * np.abs(nodal_values(data, one.s.function)).max(axis=1)
    at_levels = (flows * (data.is_dirichlet | data.is_robin)).sum(axis=1)
    errors = _ROUND_OFF * (flows.sum(axis=1) + given) * level
    errors += data.noise * given * level + other.data.noise * at_levels * variation

    # The domain that the user means was rounded when it was stored. Refining does not add to that.
    frame = data.geometry.frame
    stretch = EPSILON * np.sum(np.abs(frame.offset) / (frame.high - frame.low))
    drop = largest(data.comm, potential) + largest(data.comm, -potential)
    return total(data.comm, errors + stretch * at_levels * drop)
