"""Running a `Program` on boxes: at their Gauss points, or on balls that enclose all points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.geometry import Geometry
from apost.mesh.quadrature import chunks
from apost.parallel import Array
from apost.proof import polynomials
from apost.proof.balls import OPERATIONS, Ball
from apost.proof.boxes import Boxes
from apost.proof.leaves import Leaves
from apost.proof.translation import program_of, terminals

#: The distances, in half sides of a box, to which an expression is followed off the real axis.
REACHES = np.array([0.4, 1.2, 3, 8, 24, 100, 1e3, 1e7])
#: A polynomial up to this degree is enclosed as a whole before a function is applied to it.
_TIGHT = 8


class Enclosures(NamedTuple):
    """What is known of a program's results on some boxes.

    Attributes:
        balls: One for each step that was asked for.
        rough: Whether an argument varies much along an axis where its function is not analytic.
            Shape (axes, boxes).
        may_jump: Whether a `conditional`, the cut of `atan2` or a pole may lie in the box.
        switches: Whether any condition may switch there, that of a kink too.
    """

    balls: list[Ball]
    rough: Array
    may_jump: Array
    switches: Array


def margin_of(geometry: Geometry) -> float:
    """How far from a facet, as a share of the cell, a mesh generator may leave an interface."""
    return float(np.clip(1e3 * geometry.noise, 1e-9, 1e-5))


def least_margin(geometry: Geometry) -> float:
    """The same for the round-off of the coordinates, and of the basis functions, alone."""
    return max(8 * geometry.noise, 2e-13)


class Evaluator:
    """An expression on some entities. Creating it is collective; its methods are not.

    A condition that holds in all of an entity but a margin along its boundary is taken to hold in
    the margin too: the mesh follows that jump, up to the round-off of its coordinates. The
    margin of a kink, as in abs, min and max, is that round-off alone.

    Args:
        entities: The entities.
        expression: Of any shape.
        divisors: As for `program_of`.
        margin: As a share of the entity; by default `margin_of` the geometry.
        exact_kinks: Whether kinks have no margin, nor the jumps of the slope that go with them.

    Raises:
        NoRule: The expression holds something that cannot be enclosed.
    """

    def __init__(
        self,
        entities: Entities,
        expression: Expr,
        divisors: Sequence[Expr] = (),
        margin: float | None = None,
        *,
        exact_kinks: bool = False,
    ) -> None:
        self.entities, mesh = entities, entities.mesh
        expression = entities.with_normal(expression)
        self.program = program_of(expression, mesh.ufl_domain(), entities.geometry.affine, divisors)
        self.leaves = Leaves(entities, self.program, terminals(expression, divisors))
        #: The conditions that can change inside an entity.
        self.conditions = [
            position
            for position in self.program.needed_for(self.program.outputs)
            if self.program.steps[position].name == "negative" and self.program.degree(position)
        ]
        self._decided: dict[int, Array] = {}
        steps, decidable = self.program.steps, self.conditions
        if exact_kinks:
            of_kinks = {steps[p].operands for p in decidable if steps[p].value}
            decidable = [p for p in decidable if steps[p].operands not in of_kinks]
        self._decide([p for p in decidable if steps[p].value], least_margin(entities.geometry))
        margin = margin_of(entities.geometry) if margin is None else margin
        self._decide([p for p in decidable if not steps[p].value], margin)

    def _decide(self, chosen: list[int], margin: float) -> None:
        """Note for each of these conditions, and each entity: 1 or 0 if it is decided, or NaN."""
        everything = Boxes.whole(np.arange(len(self.entities)), self.entities.shape.dim)
        if chosen:
            margin = 2.0 ** np.ceil(np.log2(margin))  # so that meshes share their tables
            found = self.enclose(everything, chosen, REACHES[:0], margin=margin).balls
            for position, (low, high, _) in zip(chosen, found, strict=True):
                self._decided[position] = np.where(low == high, low, np.nan)

    def values(self, boxes: Boxes, t: Array, results: Sequence[int] | None = None) -> Array:
        """Steps, by default the outputs, on the grid of the points t of [0, 1] in each box.

        The shape is (steps, points, ..., points, boxes). Pass a chunk of boxes at a time.
        """
        leaves = self.leaves.on(boxes)
        return self._run(boxes, leaves, t, self.program.outputs if results is None else results)

    def _run(
        self, boxes: Boxes, leaves: Callable[[int], Array], t: Array, results: Sequence[int]
    ) -> Array:
        steps, needed = self.program.steps, self.program.needed_for(results)
        last_use = {operand: p for p in needed for operand in steps[p].operands}
        found: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for position in needed:
                name, operands, number = steps[position]
                if name == "leaf":
                    value = leaves(position)
                    value = polynomials.to_values(value, t) if value.ndim > 1 else value
                elif name == "number":
                    value = np.array(number)
                else:
                    value = OPERATIONS[name].at_points(*(found[operand] for operand in operands))
                if position in self._decided:
                    decided = self._decided[position][boxes.rows]
                    value = np.where(np.isnan(decided), value, decided)
                found[position] = value
                for operand in {o for o in operands if last_use[o] == position} - set(results):
                    del found[operand]
        shape = (*[len(t)] * len(boxes.low), len(boxes))
        return np.stack([np.broadcast_to(found[position], shape) for position in results])

    def enclose(
        self,
        boxes: Boxes,
        results: Sequence[int],
        reaches: Array = REACHES,
        *,
        rays: bool = False,
        margin: float = 0.0,
    ) -> Enclosures:
        """Enclose some steps on each box.

        Args:
            boxes: The boxes.
            results: The steps.
            reaches: How far from the real axis.
            rays: For whole simplices: take the rays from the centre as directions, not the axes.
            margin: Shrink the entities by this share.
        """
        cost = 16 * max(len(reaches), 2) * len(boxes.low)
        found = [
            self._enclose(boxes[part], results, reaches, rays, margin)
            for part in chunks(len(boxes), cost)
        ]
        balls, rough, may_jump, switches = zip(*found, strict=True)
        joined = partial(np.concatenate, axis=-1)
        return Enclosures(
            [Ball(*map(joined, zip(*pieces, strict=True))) for pieces in zip(*balls, strict=True)],
            joined(rough),
            joined(may_jump),
            joined(switches),
        )

    @np.errstate(all="ignore")
    def _enclose(
        self, boxes: Boxes, results: Sequence[int], reaches: Array, rays: bool, margin: float
    ) -> Enclosures:
        program, leaves = self.program, self.leaves.on(boxes, margin)
        ball_of = polynomials.ball_along_rays if rays else polynomials.ball_along_axes
        shape = (1 if rays else len(boxes.low), len(reaches), len(boxes))
        rough, may_jump = np.zeros(shape[::2], bool), np.zeros(len(boxes), bool)
        switches, found = may_jump.copy(), dict[int, Ball]()
        for position in program.needed_for(results):
            name, operands, number = program.steps[position]
            given = [found[operand] for operand in operands]
            if not program.degree(position):
                if name == "leaf":
                    value = leaves(position)
                elif name == "number":
                    value = np.array(number)
                else:
                    value = OPERATIONS[name].at_points(*(ball.low for ball in given))
                found[position] = Ball(value, value, 0.0)
                continue
            if name == "leaf":
                ball = ball_of(leaves(position), reaches)
            else:
                ball = OPERATIONS[name].on_balls(*given)
            if position in self._tight:
                t = polynomials.nodes(int(program.degree(position)))
                coefficients = polynomials.from_values(self._run(boxes, leaves, t, [position])[0])
                ball = _intersection(ball, ball_of(coefficients, reaches))
            if position in self._decided:
                decided = self._decided[position][boxes.rows]
                low, high = (np.where(np.isnan(decided), end, decided) for end in ball[:2])
                ball = Ball(low, high, ball.radius)
            found[position] = ball = ball.checked()
            if name not in ("leaf", "add", "multiply", "square") and len(reaches):
                rough |= _causes(ball, given)
            if name == "negative":
                switches |= ball.low != ball.high
            elif name == "select":
                may_jump |= given[0].low != given[0].high
            elif name == "atan2":
                may_jump |= (given[2].low != given[2].high) & (given[1].low < 0)
            elif name in ("invert", "power"):
                may_jump |= np.isinf(ball.most)
        full = np.broadcast_to
        balls = [
            Ball(full(low, len(boxes)), full(high, len(boxes)), full(radius, shape))
            for low, high, radius in (found[position] for position in results)
        ]
        return Enclosures(balls, rough, may_jump, switches)

    @cached_property
    def _tight(self) -> set[int]:
        """Polynomial arguments in which a leaf occurs twice, so that intervals overestimate."""
        program, arguments = self.program, {self.program.divisor}
        leaves: list[int] = []
        for position, (name, operands, _) in enumerate(program.steps):
            own = name == "leaf" and program.degree(position) > 0
            leaves.append(own + sum(leaves[operand] for operand in operands))
            if name not in ("add", "multiply", "square", "select"):
                arguments.update(operands)
        return {p for p in arguments if leaves[p] > 1 and program.degree(p) <= _TIGHT}


def _intersection(a: Ball, b: Ball) -> Ball:
    """The better of two enclosures, of which the second was computed with cancellation."""
    slack = 1e-14 * a.most
    low, high = np.fmax(a.low, b.low - slack), np.fmin(a.high, b.high + slack)
    return Ball(low, high, np.fmin(a.radius, b.radius))


def _causes(result: Ball, operands: list[Ball]) -> Array | bool:
    """The axes along which finite operands vary most, where they give an infinite radius."""
    radii = [ball.radius[:, 0] for ball in operands if np.ndim(ball.radius)]
    variation = np.sum(radii, axis=0)
    most = variation.max(axis=0)
    return np.isinf(result.radius[:, 0]) & np.isfinite(most) & (variation > most / 4)
