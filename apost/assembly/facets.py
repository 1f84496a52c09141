"""Terms that see only the traces of their arguments, as matrices on the moments of sides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apost.assembly.pullback import on_sides, rule_of
from apost.assembly.terms import Term
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.spaces.rows import apply


class SideMatrices(NamedTuple):
    """Cell matrices that couple the moments of each side with each other alone.

    They act on arrays of shape (cells, facets * moments).

    Attributes:
        sides: The mask of the sides that have a block.
        blocks: Shape (sides, moments, moments).
    """

    sides: Array
    blocks: Array

    @staticmethod
    def of(data: Data, terms: Sequence[Term], degree: int) -> SideMatrices:
        """The sum of terms in two normal traces, two potentials or two jumps. Collective.

        Each side of a facet has the whole matrix of a term in jumps.
        """
        facet, sides = data.cell.facet, np.zeros_like(data.is_dirichlet)
        for term in terms:
            sides |= term.sides
        blocks = np.zeros((sides.sum(), *[facet.dimension(degree)] * 2))
        for term in terms:
            assert term.sides is not None
            if anywhere(data.comm, term.sides):
                points, weights = rule_of(data, facet, term, degree + 4)
                weighted = on_sides(data, term, points)[..., 0] * weights[:, None] / weights.sum()
                polynomials = facet.polynomials(degree, points)
                blocks[term.sides[sides]] += polynomials.T @ (weighted * polynomials)
        return SideMatrices(sides, blocks)

    def __call__(self, moments: Array) -> Array:
        """Each cell's matrix times its vector."""
        by_side = moments.reshape(*self.sides.shape, self.blocks.shape[1])
        result = np.zeros(by_side.shape)
        result[self.sides] = apply(self.blocks, by_side[self.sides])
        return result.reshape(moments.shape)

    def scaled(self, factors: Array | float) -> SideMatrices:
        """With each block times a number, of which there is one, or one for each of all sides."""
        factors = np.broadcast_to(factors, self.sides.shape)[self.sides]
        return SideMatrices(self.sides, factors[:, None, None] * self.blocks)

    def add_to(self, matrices: Array, cells: Array | None = None) -> Array:
        """Add them, in place, to the leading rows and columns of the matrices of these `cells`."""
        sides, blocks = self
        if cells is not None:
            number = np.searchsorted(np.flatnonzero(sides), _flat_indices(sides, cells))
            sides, blocks = sides[cells], blocks[number]
        (rows, facets), size = np.nonzero(sides), blocks.shape[1]
        moments = facets[:, None] * size + np.arange(size)
        matrices[rows[:, None, None], moments[:, :, None], moments[:, None]] += blocks
        return matrices

    def dense(self) -> Array:
        """The cell matrices."""
        size = self.sides.shape[1] * self.blocks.shape[1]
        return self.add_to(np.zeros((len(self.sides), size, size)))


def _flat_indices(sides: Array, cells: Array) -> Array:
    rows, facets = np.nonzero(sides[cells])
    return cells[rows] * sides.shape[1] + facets
