"""Jumps: those inside cells or facets, and those that hide in the margin along their boundary."""

from __future__ import annotations

import numpy as np
import ufl
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.quadrature import chunks, is_cellwise_constant
from apost.parallel import Array, anywhere, largest
from apost.proof.balls import Ball
from apost.proof.boxes import FINEST, Boxes, Budget
from apost.proof.evaluation import REACHES, Evaluator, least_margin, margin_of

#: A jump below this share of the variation, or below the second share of the values, is round-off.
_JUMP, _ROUND_OFF = 1e-9, 2e-14
#: So is this share of the variation, times the surface of an entity, through a box around a point.
_POINT = 1e-6
#: Values within this factor of each other are alike.
_ALIKE = 4


def jump_inside(entities: Entities, expression: Expr) -> str | None:
    """The place where an expression may jump inside an entity, or None. Collective.

    It is continuous where the boxes that hold a switch or a pole shrink to no range. Around a
    singular point in two or three dimensions it will do that nothing flows through the last boxes.
    """
    evaluator, comm = Evaluator(entities, expression), entities.comm
    program = evaluator.program
    kinds = {
        program.steps[p].name for p in program.needed_for(program.outputs) if program.degree(p)
    }
    if not kinds & {"select", "atan2", "invert", "power"}:
        return None
    boxes = Boxes.whole(np.arange(len(entities)), entities.shape.dim)
    budget, scale = Budget(comm, len(boxes)), None
    while True:
        # A pole between two boxes would show each of them one side only.
        found = evaluator.enclose(boxes.padded(), program.outputs, REACHES[:1])
        balls = Ball.stack(found.balls)
        spread = (balls.high - balls.low).max(axis=0)
        suspect = found.may_jump & ~np.isfinite(balls.radius).all(axis=(0, 1, 2))
        if not anywhere(comm, suspect):
            return None
        scale = _variation(evaluator, boxes) if scale is None else scale
        suspect &= ~(spread <= _JUMP * scale)
        axes = (found.rough | np.isfinite(spread) | ~found.rough.any(axis=0))[:, suspect]
        boxes = boxes[suspect]
        axes &= boxes.widths > np.maximum(FINEST, 10 * evaluator.leaves.noise(boxes.rows))
        last, doubtful = boxes[~axes.any(axis=0)], boxes[axes.any(axis=0)]
        surface = last.shares(entities.collapsed) / last.widths.min(axis=0)
        size = spread[suspect][~axes.any(axis=0)]
        if entities.shape.dim > 1:
            size = np.where(np.isfinite(size), size, _sampled(evaluator, last))
        if anywhere(comm, jumps := ~(size * surface <= _POINT * scale)):
            doubtful = last[jumps]
            break
        if (pieces := budget.cut(doubtful, axes[:, axes.any(axis=0)])) is None:
            break
        boxes = pieces
    if not anywhere(comm, len(doubtful)):
        return None
    return entities.worst_place(np.bincount(doubtful.rows, minlength=len(entities)))


def _variation(evaluator: Evaluator, boxes: Boxes) -> float:
    """How much a component varies over a few points of all boxes, but no less than round-off."""
    comm, points = evaluator.entities.comm, np.array([0.23, 0.71])
    parts = [evaluator.values(boxes[c], points) for c in chunks(len(boxes), 64)]
    variation = 0.0
    for values in np.concatenate(parts, axis=-1):
        finite = values[np.isfinite(values)]
        least, greatest = -largest(comm, -finite), largest(comm, finite)
        if least <= greatest:
            noise = _ROUND_OFF / _JUMP * max(-least, greatest)
            variation = max(variation, greatest - least + noise)
    return variation


def _sampled(evaluator: Evaluator, boxes: Boxes) -> Array:
    """The largest finite magnitude at a few points of each box."""
    parts = (evaluator.values(boxes[c], np.array([0.23, 0.71])) for c in chunks(len(boxes), 64))
    values = np.nan_to_num(np.abs(np.concatenate(list(parts), axis=-1)), posinf=0)
    return values.max(axis=tuple(range(values.ndim - 1)))


def sliver(entities: Entities, expression: Expr, floor: float = 0.0) -> str | None:
    """The place of a layer, thinner than the margin along a facet, with values of its own.

    The `Evaluator` takes a jump within the margin to lie on the facet. That is right if the values
    in the margin, of each component and each `conditional`, are those of a neighbouring cell.
    A component may also have any value up to the `floor`. Collective.
    """
    if is_cellwise_constant(expression):
        return None
    usual = Evaluator(entities, expression)
    if not usual.conditions:
        return None
    program = usual.program
    steps = [p for p in program.needed_for(program.outputs) if program.steps[p].name == "select"]
    closer = Evaluator(entities, expression, margin=least_margin(entities.geometry))
    floors = np.repeat([0, floor], [len(steps), len(program.outputs)])
    boxes = Boxes.whole(np.arange(len(entities)), entities.shape.dim)
    return _hidden(usual, closer, steps + program.outputs, boxes, floors)


def step_at_kink(sides: Entities, expression: Expr, height: float) -> str | None:
    """The place where a scalar may rise by over `height` in the margin of a kink, or None.

    A ramp that min and max make narrower than round-off is a jump, whose slope the `Evaluator`
    does not see. So the slope along the sides is enclosed on their rims, with no such margin.
    Collective.
    """
    if not Evaluator(sides, expression).conditions:
        return None
    scalar, normal = sides.with_normal(expression), ufl.FacetNormal(sides.mesh)
    along = ufl.grad(scalar) - ufl.dot(ufl.grad(scalar), normal) * normal
    with_slopes = ufl.as_vector([scalar, *along])
    usual, exact = (Evaluator(sides, with_slopes, exact_kinks=k) for k in (False, True))
    geometry = sides.geometry
    rim = Boxes.rim(np.arange(len(sides)), sides.shape.dim, margin_of(geometry))
    width = least_margin(geometry) * geometry.diameters[sides.cells[rim.rows], None]
    return _hidden(usual, exact, usual.program.outputs[1:], rim, height / width)


def _hidden(
    usual: Evaluator, closer: Evaluator, steps: list[int], boxes: Boxes, floor: Array
) -> str | None:
    """A place where a closer look shows values above the floor, unlike those in cells nearby."""
    entities, topology = usual.entities, usual.entities.topology
    expected, found = (
        Ball.stack(e.enclose(boxes, steps, REACHES[:0]).balls).most.T for e in (usual, closer)
    )
    cells, in_cells = entities.cells[boxes.rows], np.zeros((topology.num_cells, len(steps)))
    np.maximum.at(in_cells, cells, np.where(np.isfinite(expected), expected, 0))
    nearby = topology.entities(0).combine(in_cells[:, None], np.maximum).max(axis=1)
    unlike = found > np.maximum(expected, _ALIKE * nearby[cells])
    hidden = boxes.rows[(unlike & (found > floor)).any(axis=1)]
    if not anywhere(entities.comm, len(hidden)):
        return None
    return entities.worst_place(np.bincount(hidden, minlength=len(entities)))
