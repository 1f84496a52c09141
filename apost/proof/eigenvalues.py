"""A proven lower bound for the least eigenvalue of a scalar or a symmetric matrix on each cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.quadrature import chunks
from apost.parallel import Array, anywhere
from apost.proof.balls import Ball
from apost.proof.boxes import FINEST, Boxes, Budgets
from apost.proof.evaluation import REACHES, Evaluator

#: Boxes are cut until the bound is within this share of a value that is attained.
_SHARP = 0.03


class LeastEigenvalue(NamedTuple):
    """The least eigenvalue on each cell.

    Attributes:
        proven: It is no less than this.
        attained: It is no more than this.
        constant: Whether the matrix is the same all over the cell.
    """

    proven: Array
    attained: Array
    constant: Array


def least_eigenvalue(cells: Entities, matrix: Expr, frame: Array | None = None) -> LeastEigenvalue:
    """Bound the least eigenvalue of F M F^T, with a `frame` F per cell or else none. Collective.

    Raises:
        NoRule: The matrix holds something that cannot be enclosed.
    """
    evaluator, dim = Evaluator(cells, matrix), cells.shape.dim
    boxes, budgets = Boxes.whole(np.arange(len(cells)), dim), None
    proven, attained = np.full((2, len(cells)), np.inf)
    constant = np.ones(len(cells), bool)
    while True:
        parts = [_bounds(evaluator, boxes[part], frame) for part in chunks(len(boxes), 64)]
        low, seen, axes, switches = (
            np.concatenate(found, axis=-1) for found in zip(*parts, strict=True)
        )
        np.fmin.at(attained, boxes.rows, seen)
        constant[boxes.rows[axes.any(axis=0)]] = False
        target = attained[boxes.rows]
        axes &= (low < target - _SHARP * np.abs(target)) & (boxes.widths > FINEST)
        # Once a zero is found, nothing is to be gained from coming near it.
        chosen = axes.any(axis=0) & (target != 0)
        budgets = budgets or Budgets(cells.comm, int(chosen.sum()), dim)
        chosen &= budgets.affords(switches)
        pieces, was_cut = budgets.cut(boxes[chosen], axes[:, chosen], switches[chosen])
        chosen[chosen] = was_cut
        np.minimum.at(proven, boxes.rows[~chosen], low[~chosen])
        if not anywhere(cells.comm, chosen):
            return LeastEigenvalue(np.minimum(proven, attained), attained, constant)
        boxes = pieces


def onto_diagonal(spread: Array, like: Array) -> Array:
    """Diagonal matrices that are no less than any symmetric ones with entries within `spread`.

    It uses 2 |x_i x_j| <= x_i^2 s_i / s_j + x_j^2 s_j / s_i, with s^2 the diagonal of `like`.
    """
    s = np.sqrt(np.abs(like.diagonal(0, -2, -1))) + 1e-150
    return np.eye(s.shape[-1]) * (s * np.matvec(spread, 1 / s))[..., None]


@np.errstate(all="ignore")
def _bounds(evaluator: Evaluator, boxes: Boxes, frame: Array | None) -> tuple[Array, ...]:
    """On each box: a lower bound, the least value in a corner, the axes to cut, and `switches`.

    The matrix lies within the ranges of its entries. It also lies within radius / reach^2 along
    each axis of its multilinear interpolant, whose least eigenvalue is taken in a corner.
    """
    outputs, count = evaluator.program.outputs, len(boxes)
    size = round(len(outputs) ** 0.5)
    found = evaluator.enclose(boxes, outputs, REACHES)
    entries = Ball.stack(found.balls)
    bend = (entries.radius / REACHES[:, None] ** 2).min(axis=2)  # (entries, axes, boxes)
    corners = evaluator.values(boxes, np.array([0.0, 1.0]))
    corners = corners.reshape(len(outputs), 2 ** len(boxes.low), count).transpose(1, 0, 2)

    def least(centre: Array, spread: Array) -> Array:
        """Of all matrices within `spread` of `centre`, both of shape (..., entries, boxes)."""
        centre, spread = (a.mT.reshape(*a.shape[:-2], count, size, size) for a in (centre, spread))
        if frame is not None:
            F = frame[boxes.rows]
            centre, spread = F @ centre @ F.mT, np.abs(F) @ spread @ np.abs(F).mT
        if size == 1:
            return (centre - spread)[..., 0, 0]
        lowered = centre - onto_diagonal(spread, centre)
        finite = np.isfinite(lowered).all(axis=(-2, -1))
        lowest = np.linalg.eigvalsh(np.where(finite[..., None, None], lowered, 0))[..., 0]
        return np.where(finite, lowest, np.nan)

    half = (entries.high - entries.low) / 2
    by_range = entries.low[0] if size == 1 and frame is None else least(entries.low + half, half)
    by_corners = least(corners, bend.sum(axis=1)).min(axis=0)
    seen = np.fmin.reduce(least(corners, np.zeros_like(half)), axis=0)
    by_axis = bend.max(axis=0)
    worst = by_axis.max(axis=0)
    axes = ~(by_axis < worst / 4) & (half != 0).any(axis=0)
    axes &= found.rough | ~(np.isinf(worst) & found.rough.any(axis=0))
    return np.fmax(np.fmax(by_range, by_corners), -np.inf), seen, axes, found.switches
