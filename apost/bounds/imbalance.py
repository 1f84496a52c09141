"""What a flux misses of the data in the mean, and the price of that in the bound.

The imbalance of a cell T is r_T = (f - div t - c p, 1)_T - <rho, 1>, where rho on its sides is
g_N - t . n, or minus its share of the jump of t . n. Tested with v in V, the imbalances give the
sum of r_T m_T, with m_T the mean of v. Send each r_T along the `tree` out of the domain, and let F
be the flow of each step: then that sum is at most the sum over cells of |G v|_T times |F| W.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from apost.bounds.conformity import flux_jumps, flux_moments
from apost.bounds.constants import constants_of
from apost.bounds.fields import Flux
from apost.bounds.integrals import norm
from apost.bounds.norms import Checked, Reasons, unproven
from apost.bounds.tree import factors_of, tree_of
from apost.parallel import Array, anywhere, largest, total
from apost.problem import Data

#: For each cell of the mesh, this share of the bound may be spent on doing without the tree; but
#: no more than the second number in all.
_PER_CELL, _NEGLIGIBLE = 1e-11, 1e-4


class Imbalance(NamedTuple):
    """The means of what a flux misses.

    Attributes:
        in_cells: (f - div t - c p, 1) on each cell.
        on_sides: <rho, 1> on each side: shape (cells, facets).
        error: For each cell, a bound on the errors of all those integrals together.
        leaks: The moments of rho on the sides where it is a polynomial, since no data enter; and
            zero on the others. Shape (cells, facets, moments).
        reasons: Why the error is not proven.
    """

    in_cells: Array
    on_sides: Array
    error: Array
    leaks: Array
    reasons: Reasons

    @property
    def magnitudes(self) -> Array:
        """For each cell, a bound on the sum of the magnitudes of its true means."""
        return np.abs(self.in_cells) + np.abs(self.on_sides).sum(axis=1) + self.error


def measure_imbalance(data: Data, t: Flux, *, homogeneous: bool = False) -> Imbalance:
    """The imbalance of t; if `homogeneous`, for f = 0 and g_N = 0. Collective."""
    moments = flux_moments(data, t.function)
    leaks = -flux_jumps(data, t.function, moments) - moments * data.is_neumann[..., None]
    in_cells, on_sides = -moments[..., 0].sum(axis=1), leaks[..., 0].copy()
    error, reasons = np.zeros(data.num_cells), dict[str, str]()
    if not homogeneous:
        in_cells += data.source(0)[:, 0]
        on_sides += data.neumann_moments(0)[..., 0]
        error += data.error("f") + data.error("g_N").sum(axis=1)
        leaks[data.has_inflow] = 0
        if data.floating:  # the constant that balances f is known no better than these
            error += total(data.comm, error) * data.geometry.volumes / data.volume
    if data.reaction is not None:
        taken = data.uptake(t.potential, 0)
        in_cells -= taken.values[:, 0]
        error += taken.error
        reasons |= unproven("reaction", taken)
    return Imbalance(in_cells, on_sides, error, leaks, reasons)


def charge(data: Data, imbalance: Imbalance, bound: float) -> Checked:
    """What the imbalance adds to the source term, in a bound of about this size. Collective."""
    # The other terms take a mean of v off that need not be the tree's.
    shifted = imbalance.magnitudes * constants_of(data).between_means
    net = imbalance.in_cells - imbalance.on_sides.sum(axis=1)

    # No flow in any tree is more than all imbalances together, and it enters and leaves a cell.
    everything = total(data.comm, np.abs(net) + imbalance.error)
    if not everything:
        return Checked(shifted, imbalance.reasons)
    ceiling = 2 * everything * _largest_factors(data)
    affordable = min(_PER_CELL * total(data.comm, data.num_cells), _NEGLIGIBLE)
    if norm(data, ceiling) <= affordable * bound:
        return Checked(shifted + ceiling, imbalance.reasons)

    tree = tree_of(data)
    signed, unsure = tree.flows(np.column_stack([net, imbalance.error])).T
    flows, reasons = np.abs(signed) + unsure, dict(imbalance.reasons)
    if anywhere(data.comm, stuck := np.isinf(tree.own) & (flows > 0)):
        place = data.all_cells.worst_place(stuck)
        reasons["tree"] = f"no way out of the domain is proven for the imbalance of {place}"
    leaving = flows * np.where(np.isinf(tree.own), 0, tree.own)
    return Checked(shifted + leaving + tree.parents.reduce(flows * tree.next), reasons)


def _largest_factors(data: Data) -> Array:
    """For each cell, a factor that is no less than any that a tree would use there."""
    factors, topology = factors_of(data), data.topology
    if anywhere(data.comm, topology.pieces.reduce(np.isfinite(factors.exits)) == 0):
        return np.full(data.num_cells, np.inf)
    smallest_part = -largest(data.comm, -topology.shares_of_coarse)
    sides = np.where(topology.coarse, factors.sides / np.sqrt(smallest_part), factors.sides)
    sides = np.where(topology.boundary, 0, sides)
    return np.maximum(sides.max(axis=1), np.where(np.isinf(factors.exits), 0, factors.exits))
