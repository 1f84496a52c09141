"""What is reported of an error: its bounds, and whether they are guaranteed. All is collective."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import ufl

from apost.bounds.fields import Field, summed
from apost.bounds.integrals import lower_root, norm, on_sides, over_cells, squared_norm, with_sides
from apost.bounds.lower import LowerBound
from apost.bounds.norms import Reasons, joined
from apost.bounds.pairings import pair_gradient
from apost.bounds.residual import divergence_residual
from apost.bounds.upper import UpperBound, combine
from apost.mesh.transfer import MeshTransfer
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.problem.permeability import divisors
from apost.proof.integration import Integrals


class Terms(NamedTuple):
    """The five terms of an upper bound on the cells of a problem's mesh, and their reasons."""

    parts: Mapping[str, Array]
    reasons: Reasons


class Verdict(NamedTuple):
    """The bounds on an error.

    Attributes:
        parts: The five terms on each cell.
        upper, lower: The bounds; the second is None unless it was asked for.
        relative: The upper bound over a lower one on the norm of the true extended flux.
        round_off: The energy norm of the solution's round-off, below which a bound says nothing.
        reasons: The hypotheses that fail. If there is none, the bounds are guaranteed.
    """

    parts: Mapping[str, Array]
    upper: float
    lower: float | None
    relative: float
    round_off: float
    reasons: tuple[str, ...]


def verdict(
    upper: UpperBound, lower: LowerBound | None = None, finer: Terms | None = None
) -> Verdict:
    """The verdict on these bounds. The terms from a `finer` mesh take the place of `upper`'s."""
    data, terms = upper.data, finer or Terms(upper.scaled_parts(), {})
    bound, energy = norm(data, combine(terms.parts)), least_energy(upper)
    reasons = joined(upper.reasons, terms.reasons, lower.reasons if lower else {})
    if lower and lower.value > bound:
        reasons = joined(reasons, {"order": "the lower bound exceeds the upper one"})
    relative = bound / energy if energy else np.inf if bound else 0.0
    noise = upper.accuracy.noise(data)
    return Verdict(terms.parts, bound, lower and lower.value, relative, noise, sentences(reasons))


def sentences(reasons: Reasons) -> tuple[str, ...]:
    """Each reason once."""
    return tuple(dict.fromkeys(reasons.values()))


def terms_on_parents(data: Data, fine: UpperBound, transfer: MeshTransfer | None) -> Terms:
    """The terms of a bound on a refinement of the mesh of `data`, summed over the cells of that."""
    if transfer is None:
        return Terms(fine.scaled_parts(), fine.reasons)
    parts = {
        k: np.sqrt(transfer.sum_to_parents(part**2)) for k, part in fine.scaled_parts().items()
    }
    shares = transfer.sum_to_parents(fine.data.geometry.volumes) / data.geometry.volumes
    if anywhere(data.comm, np.abs(shares - 1) > 1e-9 + 100 * data.geometry.resolution):
        return Terms(
            parts, joined(fine.reasons, {"refined": "the cells do not fill their parents"})
        )
    return Terms(parts, fine.reasons)


def least_energy(upper: UpperBound) -> float:
    """A lower bound on the norm of the true extended flux; zero if none is proven.

    It lies on the hypercircle, the square of whose centre is radius^2 - (t, grad s) if Darcy's law
    is all there is. Otherwise it lies within the upper bound of Sigma_h.
    """
    data, parts = upper.data, upper.parts
    if data.lower_order or data.gravity is not None:
        own = _energy_with_wells(data, upper.field, upper.accuracy.floor)
        return 0.0 if own.obstacle else max(norm(data, lower_root(own)) - upper.value(), 0)
    radius = norm(data, parts["potential"] + parts["flux"]) / 2
    product = max(-pair_gradient(data, upper.t.function, upper.s.function), 0)
    return max(float(np.sqrt(product + radius**2)) - radius - norm(data, upper.mismatch), 0)


def _energy_with_wells(data: Data, field: Field, floor: Array) -> Integrals:
    """The energy on each cell, where a well counts WI (u - its potential)^2 as a Robin part does.

    The error has the same norm either way, and this does not depend on the level of u.
    """
    if data.bores is None:
        return squared_norm(data, field, floor)
    p, bores = summed(field.reacting), data.bores
    density = ufl.dot(*field.expressions(data.K)) + bores.other_reaction * p**2
    density += bores.index * (p - bores.potential) ** 2
    in_cells = over_cells(data, density, field.degree + 1, floor, over=divisors(data.K))
    return with_sides(in_cells, on_sides(data, [field], floor))


def reconstruction_bounds(upper: UpperBound) -> tuple[Array, Array, Array]:
    """On each cell, bounds on the errors of t, of div t + c p and of s."""
    gap, dirichlet, missed = upper.gap_norms.values, upper.parts["dirichlet"], upper.oscillation
    divergence = divergence_residual(upper.data, upper.t, upper.accuracy).values
    return np.hypot(gap + dirichlet, missed), divergence, np.hypot(gap + missed, dirichlet)
