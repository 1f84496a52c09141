"""Choosing cells by their values, without gathering those."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from apost.mesh.geometry import EPSILON, Geometry
from apost.parallel import Array, largest, total

#: Values this close count as equal, so that round-off never splits a symmetric group.
TIE = 1 - 1e-4
#: A cell this small beside its distance from the frame's origin is not split: round-off would
#: blur the Jacobians of its children.
_SMALLEST = 1e-10
#: Nor is one whose new vertices would be rounded by more than this share of it. Those of a simplex
#: may lie anywhere, but a hanging node must lie on its facet.
_ROUNDED = {True: 1e-2, False: 2e-6}
#: Nor is one this much smaller than the largest cell, lest powers of its size underflow.
_DEEPEST = 1e-30


def bulk(comm: MPI.Comm, values: Array, share: float, costs: Array | float = 1.0) -> Array:
    """The mask of the cheapest cells that hold this share of the squared values. Collective."""
    values = values / (largest(comm, values) or 1)
    merits = values / np.sqrt(costs)
    merits /= largest(comm, merits) or 1
    order = np.argsort(merits)
    ascending, below = merits[order], np.append(0, np.cumsum(values[order] ** 2))
    # Leave out as much as may be left, by bisection on the threshold's logarithm.
    spare = (1 - share) * total(comm, below[-1]) / TIE
    low, high = np.log(np.finfo(float).tiny), 0.0
    for _ in range(48):
        middle = (low + high) / 2
        if total(comm, below[np.searchsorted(ascending, np.exp(middle))]) <= spare:
            low = middle
        else:
            high = middle
    return merits > TIE * np.exp(low)


def splittable(comm: MPI.Comm, geometry: Geometry, *, directional: bool = False) -> Array:
    """The cells that round-off allows to be split, also along one axis alone. Collective."""
    widths = geometry.thickness if directional else geometry.diameters
    able = widths > _SMALLEST * np.abs(geometry.origin - geometry.frame.offset).max(axis=1)
    rounding = EPSILON * np.abs(geometry.origin).max(axis=1)
    able &= rounding < _ROUNDED[geometry.cell.is_simplex] * widths
    able &= geometry.resolution < _ROUNDED[True]
    return able & (geometry.diameters > _DEEPEST * largest(comm, geometry.diameters))
