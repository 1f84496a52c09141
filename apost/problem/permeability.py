"""Checking K, and bounding its eigenvalues on each cell."""

from __future__ import annotations

from functools import partial

import numpy as np
from ufl.core.expr import Expr

from apost.mesh.geometry import Geometry
from apost.mesh.quadrature import in_turn, is_cellwise_constant, ladder, sample, settle
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere, together

#: Where K varies, two lattices must agree to this share on the least eigenvalue and its mean.
_AGREEMENT = 0.02


class Permeability:
    """The range of K on each cell. Collective.

    Attributes:
        least: A lower bound for the least eigenvalue.
        greatest: The greatest eigenvalue.
        constant: Whether K is constant in every cell of every rank.
        agreed: Whether finer and finer samples agreed on `least`.
    """

    def __init__(self, K: Expr, topology: Topology, geometry: Geometry, suspect: Array) -> None:
        cell, comm, count = topology.cell, topology.comm, topology.num_cells
        self.greatest = np.zeros(count)
        least, varies = np.full(count, np.inf), np.zeros(count, bool)
        suspect = suspect.copy()

        def evaluate(n: int, cells: Array) -> Array:
            points, weights = cell.closed_rule(n) if n > 1 else (cell.centre[None], np.ones(1))
            points, digest = cell.inside(points, geometry.margin), partial(_eigenvalues, weights)
            low, mean, high, spread = sample(topology.mesh, K, points, cells, digest).T
            with together(comm):
                if not np.all(low > 0):
                    first = np.argmin(low > 0)
                    raise ValueError(
                        _complaint(low[first], high[first], geometry.place(cells[first]))
                    )
            least[cells] = np.minimum(least[cells], low)
            self.greatest[cells] = high
            varies[cells] |= spread > 0
            suspect[cells] |= mean > 1.1 * low
            return np.log(np.column_stack([low, mean]))

        rules = [1] if is_cellwise_constant(K) else ladder(4, cell.dim)
        found = settle(
            comm, in_turn(evaluate), count, rules, rtol=0, floor=_AGREEMENT, suspect=suspect
        )
        self.least = least * np.exp(-2 * found.change - 2 * _AGREEMENT * varies)
        self.constant = not anywhere(comm, varies)
        self.agreed = not anywhere(comm, found.change > 10 * _AGREEMENT)


def _eigenvalues(weights: Array, values: Array) -> Array:
    """Per cell: the least eigenvalue, its harmonic mean, the greatest one, and how much K varies.

    The least is NaN where K is not symmetric; both are where it is not finite.
    """
    axes = tuple(range(1, values.ndim))
    finite = np.isfinite(values).all(axis=axes)
    values[~finite] = 0
    spread = np.abs(values - values[:, :1]).max(axis=axes)
    if not spread.any():
        values = values[:, :1]
    eigenvalues = values[..., None] if values.ndim == 2 else np.linalg.eigvalsh(values)
    low, high = eigenvalues.min(axis=(1, 2)), eigenvalues.max(axis=(1, 2))
    with np.errstate(all="ignore"):
        mean = 1 / (weights / eigenvalues[..., 0]).sum(axis=1)
    if values.ndim > 2:
        low[np.abs(values - values.mT).max(axis=axes) > 1e-12 * np.abs(high)] = np.nan
    low[~finite] = high[~finite] = np.nan
    return np.column_stack([low, mean, high, spread])


def _complaint(low: float, high: float, place: str) -> str:
    if np.isnan(high):
        return f"K is not finite in the cell at {place}. Give every cell a finite value."
    if np.isnan(low):
        return f"K is not symmetric positive definite in the cell at {place}: it is not symmetric."
    return (
        f"K is not positive definite in the cell at {place}: its least eigenvalue is {low:.6g}. "
        "Give it a positive value, or remove impermeable cells from the mesh."
    )
