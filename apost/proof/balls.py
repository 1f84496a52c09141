"""Arithmetic on enclosures of functions, for real and for nearby complex arguments.

A function that stays bounded on a complex neighbourhood of a box is close to a polynomial on the
box. So besides the range of each result, the arithmetic carries how far it can move when the
argument leaves the real axis. Round-off is not directed. Call all this under
``np.errstate(all="ignore")``: overflow and division by zero mean "no bound".
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

from apost.parallel import Array


class Ball(NamedTuple):
    """What is known of a function g on each of some boxes. A condition is a g of 0 or 1.

    Attributes:
        low, high: Its range over real points x. Shape (boxes,).
        radius: A bound on |g(x + z e) - g(x)| for complex z up to a *reach*, along a direction e.
            It is infinite unless g is analytic that far. Shape (directions, reaches, boxes).
    """

    low: Any
    high: Any
    radius: Any

    @property
    def most(self) -> Array:
        """The largest magnitude."""
        return np.maximum(-self.low, self.high)

    @property
    def least(self) -> Array:
        """The least magnitude."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @staticmethod
    def stack(balls: list[Ball]) -> Ball:
        """Several functions as one, along a new first axis."""
        return Ball(*map(np.stack, zip(*balls, strict=True)))

    def checked(self) -> Ball:
        """With no bound in the place of NaN, and no radius where g is constant.

        That includes a g that is constant in floating point, as the tails of exp and tanh are.
        """
        low, high = np.fmax(self.low, -np.inf), np.fmin(self.high, np.inf)
        return Ball(low, high, np.where(low == high, 0, np.fmin(self.radius, np.inf)))


def _hull(radius: Any, *values: Array) -> Ball:
    return Ball(reduce(np.fmin, values), reduce(np.fmax, values), radius)


def _add(a: Ball, b: Ball) -> Ball:
    return Ball(a.low + b.low, a.high + b.high, a.radius + b.radius)


def _multiply(a: Ball, b: Ball) -> Ball:
    if b.low is b.high:
        a, b = b, a
    if a.low is a.high:
        product = _hull(np.abs(a.low) * b.radius, a.low * b.low, a.low * b.high)
    else:
        radius = (a.most + a.radius) * b.radius + b.most * a.radius
        product = _hull(radius, a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)
    vanishes = (a.most == 0) | (b.most == 0)  # whatever the other factor is
    return Ball(np.where(vanishes, 0, product.low), np.where(vanishes, 0, product.high), product[2])


def _times(a: Array, b: Array) -> Array:
    """a b, where a constant zero times anything is zero, as the slope of sqrt(y) along y = 0 is."""
    for constant in (a, b):
        if np.ndim(constant) <= 1 and not np.all(constant):
            return np.where(constant == 0, 0, a * b)
    return a * b


def _square(a: Ball) -> Ball:
    return Ball(a.least**2, a.most**2, a.radius * (2 * a.most + a.radius))


def _invert(a: Ball) -> Ball:
    gap = a.least
    low = np.where(a.high > 0, np.where(a.low >= 0, 1 / a.high, -np.inf), -1 / gap)
    high = np.where(a.low < 0, np.where(a.high <= 0, 1 / a.low, np.inf), 1 / gap)
    return Ball(low, high, a.radius / (gap * np.maximum(gap - a.radius, 0)))


def _power(a: Ball, exponent: Ball) -> Ball:
    """For a constant exponent p. The series of (1 - z)^-|p| dominates that of (1 + z)^p."""
    p = exponent.low
    whole = p == np.round(p)
    a = a._replace(low=np.where(whole, a.low, np.maximum(a.low, 0)))
    ends = [a.low**p, a.high**p, a.least**p, np.where(a.low < 0, (-a.least) ** p, np.nan)]
    result = _hull(None, *ends)
    growth = np.where(whole & (p > 0), np.log1p(a.radius / a.most), _log_radius(a.radius, a.least))
    return result._replace(radius=result.most * np.expm1(np.abs(p) * growth))


def _log_radius(radius: Array, distance: Array) -> Array:
    """How far a logarithm moves when its argument, this far from zero, moves by the radius."""
    return np.where(radius == 0, 0, -np.log1p(-np.minimum(radius / distance, 1)))


def _exp(a: Ball) -> Ball:
    return Ball(np.exp(a.low), np.exp(a.high), -np.expm1(-a.radius) * np.exp(a.high + a.radius))


def _ln(a: Ball) -> Ball:
    low = np.maximum(a.low, 0)
    return Ball(np.log(low), np.log(a.high), _log_radius(a.radius, low))


def _wave(function: np.ufunc, crest: float) -> Callable[[Ball], Ball]:
    """The rule for sin or cos, which is one at `crest`."""

    def rule(a: Ball) -> Ball:
        first, last = ((end - crest) / (2 * np.pi) for end in (a.low, a.high))
        low, high, radius = _hull(np.expm1(a.radius), function(a.low), function(a.high))
        low = np.where(np.ceil(first - 0.5) <= last - 0.5, -1, low)
        return Ball(low, np.where(np.ceil(first) <= last, 1, high), radius)

    return rule


def _sinh(a: Ball) -> Ball:
    return Ball(np.sinh(a.low), np.sinh(a.high), np.cosh(a.most) * np.expm1(a.radius))


def _cosh(a: Ball) -> Ball:
    return Ball(np.cosh(a.least), np.cosh(a.most), np.cosh(a.most) * np.expm1(a.radius))


def _tanh(a: Ball) -> Ball:
    """Its derivative at x + i y has the magnitude 1 / (sinh(x)^2 + cos(y)^2)."""
    away = np.sinh(np.maximum(a.least - a.radius, 0)) ** 2
    below_pole = np.where(a.radius < np.pi / 2, np.cos(a.radius) ** 2, 0)
    return Ball(np.tanh(a.low), np.tanh(a.high), a.radius / (away + below_pole))


def _erf(a: Ball) -> Ball:
    slope = 2 / np.sqrt(np.pi) * np.exp(a.radius**2 - np.maximum(a.least - a.radius, 0) ** 2)
    return Ball(erf(a.low), erf(a.high), a.radius * slope)


def _atan(a: Ball) -> Ball:
    return Ball(np.arctan(a.low), np.arctan(a.high), _log_radius(a.radius, np.hypot(a.least, 1)))


def _asin(a: Ball) -> Ball:
    low, high = (np.arcsin(np.clip(end, -1, 1)) for end in (a.low, a.high))
    return Ball(low, high, a.radius / np.sqrt(1 - (a.most + a.radius) ** 2))


def _acos(a: Ball) -> Ball:
    low, high, radius = _asin(a)
    return Ball(np.pi / 2 - high, np.pi / 2 - low, radius)


def _atan2(y: Ball, x: Ball, below: Ball) -> Ball:
    """It is (log(x + i y) - log(x - i y)) / 2i, off the cut where x < 0 and y changes sign."""
    corners = (np.arctan2(b, a) for b in (y.least, y.most) for a in (x.low, x.high))
    angle = _hull(_log_radius(x.radius + y.radius, np.hypot(x.least, y.least)), *corners)
    low, high, radius = _select(below, Ball(-angle.high, -angle.low, angle.radius), angle)
    return Ball(low, high, np.where(x.low >= 0, angle.radius, radius))


def _negative(a: Ball) -> Ball:
    """The condition a < 0. Where it is open, it is analytic only along which a is constant."""
    return Ball(1.0 * (a.high < 0), 1.0 * (a.low < 0), np.where(a.radius == 0, 0, np.inf))


def _select(condition: Ball, yes: Ball, no: Ball) -> Ball:
    always, never = condition.low == 1, condition.high == 0
    first, second = (
        Ball(*(np.where(instead, b, a) for a, b in zip(this, other, strict=True)))
        for instead, this, other in ((never, yes, no), (always, no, yes))
    )
    radius = np.maximum(first.radius, second.radius) + condition.radius
    return Ball(np.minimum(first.low, second.low), np.maximum(first.high, second.high), radius)


def _extreme(function: np.ufunc) -> Callable[[Ball, Ball, Ball], Ball]:
    """The rule for min or max, given the condition that it is the first operand."""
    return lambda a, b, first: Ball(
        function(a.low, b.low), function(a.high, b.high), _select(first, a, b).radius
    )


def _logical(function: np.ufunc) -> Callable[[Ball, Ball], Ball]:
    return lambda a, b: Ball(function(a.low, b.low), function(a.high, b.high), a.radius + b.radius)


class Operation(NamedTuple):
    """An operation at points, and on balls."""

    at_points: Callable[..., Any]
    on_balls: Callable[..., Ball]


#: By the lower-case names of their UFL classes.
FUNCTIONS = {
    "exp": Operation(np.exp, _exp),
    "ln": Operation(np.log, _ln),
    "sin": Operation(np.sin, _wave(np.sin, np.pi / 2)),
    "cos": Operation(np.cos, _wave(np.cos, 0)),
    "sinh": Operation(np.sinh, _sinh),
    "cosh": Operation(np.cosh, _cosh),
    "tanh": Operation(np.tanh, _tanh),
    "erf": Operation(erf, _erf),
    "atan": Operation(np.arctan, _atan),
    "asin": Operation(np.arcsin, _asin),
    "acos": Operation(np.arccos, _acos),
}
#: The last operand of abs, min, max and atan2 is the condition that picks their branch.
OPERATIONS = FUNCTIONS | {
    "add": Operation(np.add, _add),
    "multiply": Operation(_times, _multiply),
    "square": Operation(np.square, _square),
    "invert": Operation(np.reciprocal, _invert),
    "power": Operation(np.power, _power),
    "abs": Operation(
        lambda a, _: np.abs(a), lambda a, sign: Ball(a.least, a.most, a.radius + sign.radius)
    ),
    "min": Operation(lambda a, b, _: np.minimum(a, b), _extreme(np.minimum)),
    "max": Operation(lambda a, b, _: np.maximum(a, b), _extreme(np.maximum)),
    "atan2": Operation(lambda y, x, below: np.arctan2(np.abs(y), x) * (1 - 2 * below), _atan2),
    "negative": Operation(lambda a: 1.0 * (a < 0), _negative),
    "not": Operation(lambda a: 1 - a, lambda a: Ball(1 - a.high, 1 - a.low, a.radius)),
    "and": Operation(np.minimum, _logical(np.minimum)),
    "or": Operation(np.maximum, _logical(np.maximum)),
    "select": Operation(lambda condition, yes, no: np.where(condition == 1, yes, no), _select),
}
