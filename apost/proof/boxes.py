"""Boxes: the pieces into which cells and facets are cut where the data is rough."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np

from apost.parallel import Array, anywhere, total

#: The work on one expression is capped at this many boxes, and more for each rough entity.
MAX_BOXES = 30_000
#: That many more where it switches between two branches, and so gains little from each cut.
AT_SWITCHES = 4
#: And that many, by dimension, where it is analytic: enough for a few periods in each entity.
WHERE_ANALYTIC = {1: 64, 2: 256, 3: 1024}
#: No box is cut that is this narrow, so that its corners stay exact.
FINEST = 2.0**-48
#: While a round would make fewer boxes than this, it cuts each into more than halves.
_ROUND = 300
#: A box this narrow is cut into 16 at most, lest it overshoot `FINEST`.
_NARROW = 2.0**-30


@dataclass(frozen=True)
class Boxes:
    """Boxes in the unit cube, each of which is mapped into one of some `Entities`.

    Attributes:
        rows: The entity of each box.
        low, high: Its corners. Shape (axes, boxes).
    """

    rows: Array
    low: Array
    high: Array

    @staticmethod
    def whole(rows: Array, dim: int) -> Boxes:
        """One box for each of these entities."""
        return Boxes(rows, np.zeros((dim, len(rows))), np.ones((dim, len(rows))))

    @staticmethod
    def rim(rows: Array, dim: int, width: float) -> Boxes:
        """For each of these entities, a box of this width along each face of the unit cube."""
        along = np.repeat(np.eye(dim), len(rows), axis=1)
        rows = np.tile(rows, dim)
        near = Boxes(rows, np.zeros_like(along), 1 - (1 - width) * along)
        return near + Boxes(rows, (1 - width) * along, np.ones_like(along))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Array | slice) -> Boxes:
        return Boxes(self.rows[chosen], self.low[:, chosen], self.high[:, chosen])

    def __add__(self, other: Boxes) -> Boxes:
        return Boxes(
            np.concatenate([self.rows, other.rows]),
            np.hstack([self.low, other.low]),
            np.hstack([self.high, other.high]),
        )

    @property
    def widths(self) -> Array:
        """Shape (axes, boxes)."""
        return self.high - self.low

    def rule(self, n: int, collapsed: bool) -> tuple[Array, Array]:
        """Gauss points in the unit cube, and weights: both of shape (axes, n, boxes).

        The products of a box's weights sum to its share of the entity, which may be `collapsed`.
        """
        t, weights = gauss(n)
        points = self.low[:, None] + self.widths[:, None] * t[:, None]
        weights = self.widths[:, None] * weights[:, None]
        if collapsed:
            axis = np.arange(len(points))[:, None, None]
            weights = weights * (axis + 1) * (1 - points) ** axis
        return points, weights

    def padded(self) -> Boxes:
        """The boxes, grown within the unit cube so that they overlap."""
        rim = self.widths / 2
        return Boxes(self.rows, (self.low - rim).clip(min=0), (self.high + rim).clip(max=1))

    def shares(self, collapsed: bool) -> Array:
        """Each box's share of its entity."""
        return self.rule(2, collapsed)[1].sum(axis=1).prod(axis=0)

    def cut(self, axes: Array, pieces: int = 2) -> Boxes:
        """Cut each box into equal pieces along its marked `axes`, a mask of shape (axes, boxes)."""
        counts = np.where(axes, pieces, 1)
        sizes = counts.prod(axis=0)
        parent = np.repeat(np.arange(len(self)), sizes)
        number = np.arange(len(parent)) - (np.cumsum(sizes) - sizes)[parent]
        strides = (np.cumprod(counts, axis=0) // counts)[:, parent]
        widths = (self.widths / counts)[:, parent]
        low = self.low[:, parent] + widths * (number // strides % counts[:, parent])
        return Boxes(self.rows[parent], low, low + widths)


class Budget:
    """Cuts boxes until the cap on their number, over all ranks, is reached. Collective.

    Args:
        comm: The communicator.
        count: How many rough entities this rank has.
        each: How many boxes they may take, on average, beyond `MAX_BOXES` in all.
    """

    def __init__(self, comm: MPI.Comm, count: int, each: int = AT_SWITCHES) -> None:
        self._comm, self._left = comm, MAX_BOXES + each * total(comm, count)

    @property
    def is_spent(self) -> bool:
        """Whether a cut was refused."""
        return self._left < 0

    def cut(self, boxes: Boxes, axes: Array) -> Boxes | None:
        """The pieces of these boxes; None if no rank has any, or they would be too many."""
        cuts = self._comm.allreduce(np.bincount(axes.sum(axis=0), minlength=len(axes) + 1))
        narrow = anywhere(self._comm, boxes.widths < _NARROW)
        choices = 2 ** np.arange(1, 5 if narrow else 8)
        count = {int(pieces): cuts @ pieces ** np.arange(len(cuts)) for pieces in choices}
        pieces = max(p for p in count if p == 2 or count[p] <= _ROUND)
        self._left -= count[pieces]
        return boxes.cut(axes, pieces) if cuts.any() and self._left >= 0 else None


class Budgets:
    """One `Budget` for the boxes that hold a switch, and a larger one for others. Collective."""

    def __init__(self, comm: MPI.Comm, count: int, dim: int) -> None:
        self._at_switches = Budget(comm, count)
        self._analytic = Budget(comm, count, WHERE_ANALYTIC[dim])

    def affords(self, switches: Array) -> Array:
        """Which boxes may still be cut, given the mask of those that hold a switch."""
        return ~np.where(switches, self._at_switches.is_spent, self._analytic.is_spent)

    def cut(self, boxes: Boxes, axes: Array, switches: Array) -> tuple[Boxes, Array]:
        """The pieces of as many of these boxes as are afforded, and the mask of those."""
        pieces, was_cut = boxes[:0], np.zeros(len(boxes), bool)
        for budget, own in ((self._at_switches, switches), (self._analytic, ~switches)):
            if (new := budget.cut(boxes[own], axes[:, own])) is not None:
                pieces, was_cut = pieces + new, was_cut | own
        return pieces, was_cut


@cache
def gauss(n: int) -> tuple[Array, Array]:
    """The Gauss points and weights of [0, 1]."""
    t, weights = np.polynomial.legendre.leggauss(n)
    return (t + 1) / 2, weights / 2
