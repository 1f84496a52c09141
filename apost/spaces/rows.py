"""Arrays with one row for each owned cell."""

from __future__ import annotations

import numpy as np

from apost.parallel import Array


def flat(sides: Array) -> Array:
    """From shape (cells, facets, moments) to (cells, facets * moments)."""
    return sides.reshape(len(sides), sides.shape[1] * sides.shape[2])


def apply(matrices: Array, vectors: Array) -> Array:
    """Each cell's matrix times its vector."""
    return np.einsum("cij,cj->ci", matrices, vectors)
