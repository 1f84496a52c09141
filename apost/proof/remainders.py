"""The proven error of a quadrature rule, from the balls of its integrand.

Let g stay within M of a value on an ellipse of parameter R about an interval, or on a disc of
radius R. Then it is within 2 M R^-q / (R - 1) of a polynomial of degree q, and a rule with positive
weights that is exact for q errs by at most twice that. On a box these errors add up over the axes.

Let g = N / D, with D a polynomial between a and b. Then 1 / D is a polynomial of degree j in D, up
to the relative error 1 / T_(j+1)((b + a) / (b - a)), with T Chebyshev's polynomials.
"""

from __future__ import annotations

import numpy as np

from apost.parallel import Array
from apost.proof.balls import OPERATIONS, Ball
from apost.proof.boxes import FINEST, Boxes
from apost.proof.evaluation import REACHES, Evaluator

#: A polynomial gets its exact rule unless that has this many more points per axis than was asked.
_EXACT = 3


class Remainders:
    """Errors of the means of an integrand times test polynomials of magnitude one.

    Args:
        evaluator: The integrand.
        degree: That of the test polynomials.
        rtol: The relative error to aim at.
        magnitude: As for `integrate`.
    """

    def __init__(
        self, evaluator: Evaluator, degree: int, rtol: float, magnitude: Array | None
    ) -> None:
        self._evaluator, self._degree, self._rtol = evaluator, degree, rtol
        self._magnitude, program = magnitude, evaluator.program
        self._steps = [program.divisor, *program.numerators, *program.quotients]
        self._numerator_degree = program.degree(*program.numerators)
        self._divisor_degree = program.degree(program.divisor)

    def first_rule(self, n: int) -> tuple[int, bool]:
        """The points per axis to start with, given a suggestion; and whether that rule is exact."""
        needed = (self._numerator_degree + self._divisor_degree + self._degree) / 2 + 1
        if needed > n + _EXACT:
            return n, False
        return (max(n, int(needed)), False) if self._divisor_degree else (int(needed), True)

    @np.errstate(all="ignore")
    def whole(self, boxes: Boxes, rules: Array, size: Array, reaches: Array) -> Array:
        """The errors (rules, components, boxes) of `ReferenceCell.rule` on whole entities."""
        rays, exactness = self._evaluator.entities.collapsed, 2 * rules - 1 - self._degree
        reaches = reaches[reaches > 1] if rays else reaches
        if self._numerator_degree > exactness[0]:
            balls = self._evaluator.enclose(boxes, self._steps, reaches, rays=rays).balls
            found = (self._errors(boxes, balls, q, size, reaches, rays, 1.0) for q in exactness)
            return np.stack([errors for errors, _ in found])
        # Only 1 / D is no polynomial. Where D is nearly linear, its own ball does better than T.
        (divisor,) = self._evaluator.enclose(boxes, self._steps[:1], reaches, rays=rays).balls
        radius, errors = OPERATIONS["invert"].on_balls(divisor).radius, []
        for room in exactness - self._numerator_degree:
            by_ball = _distance(radius, room, reaches, rays).sum(axis=0) * divisor.most
            relative = np.fmin(self._reciprocal(divisor, room, 0)[1], by_ball)
            errors.append(self._with_relative(boxes, 0, relative, size))
        return np.stack(errors)

    @property
    def is_rational(self) -> bool:
        """Whether the integrand is a polynomial, or one over another."""
        return bool(np.isfinite(self._numerator_degree))

    @np.errstate(all="ignore")
    def by_reach(self, boxes: Boxes, rule: int, reaches: Array) -> Array:
        """For each reach, a measure of the errors that it proves for a rule on whole entities."""
        rays, exactness = self._evaluator.entities.collapsed, 2 * rule - 1 - self._degree
        outputs = self._evaluator.program.outputs
        radius = Ball.stack(
            self._evaluator.enclose(boxes, outputs, reaches, rays=rays).balls
        ).radius
        parts = (slice(i, i + 1) for i in range(len(reaches)))
        errors = [_distance(radius[..., i, :], exactness, reaches[i], rays) for i in parts]
        return np.log(np.clip(errors, 1e-300, 1e300)).reshape(len(reaches), -1).sum(axis=1)

    @np.errstate(all="ignore")
    def on_boxes(self, boxes: Boxes, rules: Array, size: Array) -> tuple[Array, Array, Array]:
        """The errors (rules, components, boxes) of Gauss rules; the axes to cut; the `switches`."""
        evaluator = self._evaluator
        found = evaluator.enclose(boxes, self._steps)
        collapsed = evaluator.entities.collapsed
        exactness = 2 * rules - 1 - self._degree - collapsed * (len(boxes.low) - 1)
        share = boxes.shares(collapsed)
        errors, by_axis = zip(
            *(self._errors(boxes, found.balls, q, size, REACHES, False, share) for q in exactness),
            strict=True,
        )
        worst = by_axis[-1].max(axis=0)
        axes = ~(by_axis[-1] < 1e-2 * worst)
        axes &= found.rough | ~(np.isinf(worst) & found.rough.any(axis=0))
        # Around a singular point, stop while the Gauss points are still distinct.
        unbounded = np.isinf(errors[-1]).any(axis=0)
        finest = np.maximum(10 * evaluator.leaves.noise(boxes.rows), FINEST)
        finest *= np.where(unbounded, 256, 1)
        return np.stack(errors), axes & (boxes.widths > finest), found.switches

    def _errors(
        self,
        boxes: Boxes,
        balls: list[Ball],
        exactness: int,
        size: Array,
        reaches: Array,
        rays: bool,
        share: Array | float,
    ) -> tuple[Array, Array]:
        """The errors of a rule exact to this degree; and each axis's part: (axes, boxes)."""
        divisor, count = balls[0], len(size)
        numerators, quotient = (Ball.stack(part) for part in (balls[1 : 1 + count], balls[-count:]))
        leading = min(self._numerator_degree, exactness - max(exactness // 4, self._divisor_degree))
        used, relative = self._reciprocal(divisor, exactness - leading, self._rtol / 4)

        by_axis = 2 * _distance(numerators.radius, exactness - used, reaches, rays)
        by_axis = np.where(exactness - used >= self._numerator_degree, 0, by_axis)
        by_axis *= share * (1 + relative) / divisor.least
        errors = self._with_relative(boxes, by_axis.sum(axis=1), relative, size)

        by_axis += relative * size[:, None]
        if self._divisor_degree:  # far from a zero of D, the quotient's own ball does better
            direct = 2 * share * _distance(quotient.radius, exactness, reaches, rays)
            errors, by_axis = np.fmin(errors, direct.sum(axis=1)), np.fmin(by_axis, direct)

        # Whatever else is known, a mean lies in the range.
        errors = np.fmin(np.fmin(errors, share * (quotient.high - quotient.low)), np.inf)
        return np.where(np.isfinite(size), errors, np.inf), np.fmin(by_axis, np.inf).max(axis=0)

    def _reciprocal(self, divisor: Ball, room: float, enough: float) -> tuple[Array, Array]:
        """The degree, up to `room`, of a polynomial for 1 / D; and its relative error."""
        if not self._divisor_degree:
            return np.zeros(()), np.zeros(())
        rate = np.arccosh((divisor.most + divisor.least) / (divisor.most - divisor.least))
        needed = np.arccosh(np.divide(1, enough)) / rate
        power = np.fmin(np.floor(needed), max(room, 0) // self._divisor_degree)
        return power * self._divisor_degree, np.fmin(1 / np.cosh((power + 1) * rate), 1)

    def _with_relative(
        self, boxes: Boxes, absolute: Array | float, relative: Array, size: Array
    ) -> Array:
        """Add the relative error's effect on the rule's sum and on the integral."""
        known = size if self._magnitude is None else self._magnitude[boxes.rows]
        return (absolute + relative * (size + known)) / (1 - relative)


def _distance(radius: Array, degree: Array | float, reaches: Array, rays: bool) -> Array:
    """The distance from polynomials along each direction, from radii (..., reaches, boxes)."""
    reach = reaches[:, None]
    ellipse = reach if rays else reach + np.hypot(reach, 1)
    variation = 1 if rays else 1 + 1 / reach  # Cauchy's estimate bounds that along the real axis
    weights = 2 * variation * ellipse ** (-1.0 * degree) / (ellipse - 1)
    return np.fmin.reduce(radius * weights, axis=-2, initial=np.inf)
