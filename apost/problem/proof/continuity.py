"""Jumps: those inside cells or facets, and those that hide in the margin along their boundary."""

from __future__ import annotations

import numpy as np
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.quadrature import is_cellwise_constant
from apost.parallel import Array, anywhere, largest
from apost.problem.proof.boxes import FINEST, Boxes, Budget
from apost.problem.proof.evaluation import REACHES, Evaluator

#: A jump below this share of the largest value is round-off.
_JUMP = 1e-9


def jump_inside(entities: Entities, expression: Expr) -> str | None:
    """The place where an expression may jump inside an entity, or None. Collective.

    It is continuous where the boxes that hold a switch of its conditions shrink to no range.
    """
    evaluator = Evaluator(entities, expression)
    if not evaluator.conditions:
        return None
    boxes = Boxes.whole(np.arange(len(entities)), entities.shape.dim)
    budget, scale = Budget(entities.comm, len(boxes)), 0.0
    while True:
        found = evaluator.enclose(boxes, evaluator.program.outputs, REACHES[:1])
        scale = max(scale, largest(entities.comm, [ball.least for ball in found.balls]))
        spread = np.max([ball.high - ball.low for ball in found.balls], axis=0)
        analytic = np.isfinite([ball.radius for ball in found.balls]).all(axis=(0, 1, 2))
        suspect = found.may_jump & ~analytic & ~(spread <= _JUMP * scale)
        boxes = boxes[suspect]
        axes = boxes.widths > FINEST
        stuck = anywhere(entities.comm, ~axes.any(axis=0))
        if stuck or (pieces := budget.cut(boxes, axes)) is None:
            break
        boxes = pieces
    if not anywhere(entities.comm, len(boxes)):
        return None
    badness = np.zeros(len(entities))
    np.maximum.at(badness, boxes.rows, spread[suspect])
    return entities.worst_place(badness)


def sliver(entities: Entities, expression: Expr) -> str | None:
    """The place of a layer, thinner than the margin along a facet, with values of its own.

    The `Evaluator` takes a jump within the margin to lie on the facet. That is right if the values
    in the margin are those of a neighbouring cell. Collective.
    """
    geometry, topology = entities.geometry, entities.topology
    if is_cellwise_constant(expression):
        return None
    usual = Evaluator(entities, expression)
    if not usual.conditions:
        return None
    expected = _largest_magnitudes(usual)
    found = _largest_magnitudes(Evaluator(entities, expression, margin=8 * geometry.noise))
    in_cells = np.zeros(topology.num_cells)
    np.maximum.at(in_cells, entities.cells, expected)
    nearby = topology.entities(0).combine(in_cells[:, None], np.maximum).max(axis=1, initial=0)
    hidden = found > 4 * nearby[entities.cells]
    return entities.worst_place(1 * hidden) if anywhere(entities.comm, hidden) else None


def _largest_magnitudes(evaluator: Evaluator) -> Array:
    boxes = Boxes.whole(np.arange(len(evaluator.entities)), evaluator.entities.shape.dim)
    balls = evaluator.enclose(boxes, evaluator.program.outputs, REACHES[:0]).balls
    return np.max([ball.most for ball in balls], axis=0)
