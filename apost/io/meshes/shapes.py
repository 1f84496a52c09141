"""The shapes of elements, and how a mesh of several shapes is split into simplices."""

from __future__ import annotations

import basix
import numpy as np

from apost.parallel import Array


def jacobians(cell_type: str, x: Array, at: Array | None = None) -> Array:
    """det J of the map from the reference cell, with shape (cells, points).

    Args:
        cell_type: Basix's name.
        x: The cells' corners, with shape (cells, corners, dim).
        at: Reference points; by default the corners, or one of them on a simplex.
    """
    cell = basix.CellType[cell_type]
    element = basix.create_element(basix.ElementFamily.P, cell, 1)
    if at is None:
        at = basix.geometry(cell)[: 1 if x.shape[1] == x.shape[2] + 1 else None]
    gradients = element.tabulate(1, at)[1:, :, :, 0].round(14)  # so that a flat corner gives 0
    x = x - x[:, :1]
    return np.stack([np.linalg.det(g @ x) for g in gradients.swapaxes(0, 1)], axis=1)
