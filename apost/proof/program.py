"""An expression as a list of scalar operations on polynomials of the reference cell."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from apost.parallel import Array


class Leaf(NamedTuple):
    """One component of a terminal, or of its derivative on the reference cell.

    Attributes:
        kind: "function", "constant", "x", "sign" (of the Jacobian determinant), or "cellwise".
        source: The position in `terminals`; for "cellwise", the UFL class.
        component: The flat component.
        orders: How often it is differentiated along each reference axis.
    """

    kind: str
    source: Any = None
    component: int = 0
    orders: tuple[int, ...] = ()


class Step(NamedTuple):
    """An operation of `balls.OPERATIONS` on earlier steps; or a "number" or a "leaf"."""

    name: str
    operands: tuple[int, ...] = ()
    value: Any = None


class Program:
    """Steps that compute the components of an expression. `translation.program_of` makes one.

    The methods that add a step return its position. They simplify, to keep enclosures tight.

    Attributes:
        steps: Each refers to earlier ones by their positions.
        degrees: Of each step, along each reference axis (on a simplex, in total). They are infinite
            where it is no polynomial.
        outputs: The steps that are the components.
        quotients: The outputs once more, computed as numerator / divisor.
        vanishes: Whether they are all zero.
        numerators, divisor: Steps with output = numerator / divisor, where the divisor is a
            polynomial. It is one unless divisors were named.
    """

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.degrees: list[Array] = []
        self._known: dict[Step, int] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def finish(self, outputs: list[int], divisors: list[int]) -> None:
        """Name the outputs, and for a scalar the steps by which it divides."""
        self.outputs, self.vanishes = outputs, set(outputs) == {self.zero}
        self.numerators, self.divisor = outputs, self.one
        if divisors:
            self._clear(divisors)
        self.quotients = [self.multiply(n, self.invert(self.divisor)) for n in self.numerators]

    @cached_property
    def reads_position(self) -> bool:
        """Whether the coordinates themselves occur, and not only their derivatives."""
        leaves = (step.value for step in self.steps if step.name == "leaf")
        return any(leaf.kind == "x" and not any(leaf.orders) for leaf in leaves)

    def degree(self, *steps: int) -> float:
        """The highest degree of these steps along an axis."""
        return float(max(self.degrees[step].max() for step in steps))

    def needed_for(self, results: Sequence[int]) -> list[int]:
        """The steps on which these depend, in order."""
        needed = set(results)
        for position in range(max(results, default=-1), -1, -1):
            if position in needed:
                needed.update(self.steps[position].operands)
        return sorted(needed)

    def step(self, name: str, *operands: int, value: Any = None, degrees: Any = None) -> int:
        """This operation; by default it is a polynomial only if its operands are constant."""
        step = Step(name, operands, value)
        if step not in self._known:
            if degrees is None:
                degrees = np.inf if self.degree(*operands) else 0
            self._known[step] = len(self.steps)
            self.steps.append(step)
            self.degrees.append(np.atleast_1d(degrees).astype(float))
        return self._known[step]

    def number(self, value: float) -> int:
        return self.step("number", value=float(value), degrees=0)

    def add(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return a + b - self.zero
        degrees = np.maximum(self.degrees[a], self.degrees[b])
        return self.step("add", min(a, b), max(a, b), degrees=degrees)

    def multiply(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return self.zero
        if self.one in (a, b):
            return a + b - self.one
        degrees = self.degrees[a] + self.degrees[b]
        if a == b:
            return self.step("square", a, degrees=degrees)
        return self.step("multiply", min(a, b), max(a, b), degrees=degrees)

    def negate(self, a: int) -> int:
        return self.multiply(self.number(-1), a)

    def less(self, a: int, b: int, *, kink: bool = False) -> int:
        """The condition a < b; as a `kink`, it picks the branch of a continuous function."""
        return self.step("negative", self.add(a, self.negate(b)), value=kink)

    def invert(self, a: int) -> int:
        """1 / a. An enclosure of a may hold zero although a has none, so look inside a first."""
        name, operands, _ = self.steps[a]
        match name if self.degree(a) else "constant":
            case _ if a == self.one:
                return a
            case "invert":
                return operands[0]
            case "multiply" | "square":
                return self.multiply(self.invert(operands[0]), self.invert(operands[-1]))
            case "exp":
                return self.step("exp", self.negate(operands[0]))
            case "power":
                return self.step("power", operands[0], self.negate(operands[1]))
        return self.step("invert", a)

    def power(self, base: int, exponent: int) -> int:
        if self.degree(exponent):
            return self.step("exp", self.multiply(exponent, self.step("ln", base)))
        number = self.steps[exponent].value if self.steps[exponent].name == "number" else np.nan
        if number.is_integer() and abs(number) <= 64:
            return self._whole_power(base if number > 0 else self.invert(base), abs(int(number)))
        return self.step("power", base, exponent)

    def _whole_power(self, base: int, count: int) -> int:
        if count == 0:
            return self.one
        half = self._whole_power(base, count // 2)
        return self.multiply(self.multiply(half, half), base if count % 2 else self.one)

    def _factors(self, a: int) -> list[int]:
        name, operands, _ = self.steps[a]
        if name in ("multiply", "square"):
            return [factor for operand in operands for factor in self._factors(operand)]
        return [a] if 0 < self.degree(a) < np.inf else []

    def _clear(self, divisors: list[int]) -> None:
        """Write a scalar output as a numerator over powers of the divisors' polynomial factors."""
        factors = sorted({factor for divisor in divisors for factor in self._factors(divisor)})

        def times(a: int, powers: Array) -> int:
            return reduce(self.multiply, map(self._whole_power, factors, powers.tolist()), a)

        (output,) = self.outputs
        numerator: dict[int, int] = {}
        powers: dict[int, Array] = {}
        for position in self.needed_for([output]):
            name, operands, _ = self.steps[position]
            a, b = (operands[0], operands[-1]) if operands else (-1, -1)
            if position in factors:
                found = self.one, -1 * np.equal(factors, position)
            elif name == "invert" and a in factors:
                found = self.one, 1 * np.equal(factors, a)
            elif name in ("multiply", "square"):
                found = self.multiply(numerator[a], numerator[b]), powers[a] + powers[b]
            elif name == "add":
                common = np.maximum(powers[a], powers[b])
                terms = (times(numerator[term], common - powers[term]) for term in (a, b))
                found = self.add(*terms), common
            else:
                found = position, np.zeros(len(factors), int)
            numerator[position], powers[position] = found
        self.numerators = [times(numerator[output], (-powers[output]).clip(min=0))]
        self.divisor = times(self.one, powers[output].clip(min=0))
