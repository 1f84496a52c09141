"""A UFL expression as a list of scalar operations on polynomials of the reference cell."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import ufl
from ffcx.naming import compute_signature
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from apost.parallel import Array
from apost.problem.proof.balls import FUNCTIONS
from apost.problem.proof.polynomials import degrees_of

#: Sizes of cells, which DOLFINx evaluates.
_CELLWISE = (
    classes.CellVolume,
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)
_MAX_CACHED = 512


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


class NoRule(Exception):
    """The expression holds something that the arithmetic cannot enclose."""


class Program:
    """Steps that compute the components of an expression. Get one from `program_of`.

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

    def __init__(
        self, expression: Expr, divisors: Sequence[Expr], domain: ufl.Mesh, affine: bool
    ) -> None:
        self.steps: list[Step] = []
        self.degrees: list[Array] = []
        self._known: dict[Step, int] = {}
        self._scalars: dict[Hashable, int] = {}
        self._terminals, self._domain, self._affine = (
            terminals(expression, divisors),
            domain,
            affine,
        )
        self._zero, self._one = self._number(0), self._number(1)
        self._determinant = self._scalar(_lowered(ufl.JacobianDeterminant(domain)), (), {})
        lowered = _lowered(expression)
        self.outputs = [self._scalar(lowered, c, {}) for c in np.ndindex(expression.ufl_shape)]
        self.vanishes = set(self.outputs) == {self._zero}
        self.numerators, self.divisor = self.outputs, self._one
        if divisors:
            self._clear([self._scalar(_lowered(divisor), (), {}) for divisor in divisors])
        reciprocal = self._invert(self.divisor)
        self.quotients = [self._multiply(n, reciprocal) for n in self.numerators]
        del self._scalars, self._terminals, self._domain  # a cached program keeps no mesh alive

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

    # From UFL to steps

    def _scalar(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> int:
        """The step for one component of a node, given the values of its free indices."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = node, component, tuple(indices[index] for index in free)
        if key not in self._scalars:
            self._scalars[key] = self._translate(node, component, indices)
        return self._scalars[key]

    def _translate(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> int:
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return self._zero
            case classes.ScalarValue():
                return self._number(node.value())
            case classes.Identity():
                return self._number(component[0] == component[1])
            case classes.Terminal() | classes.ReferenceValue() | classes.ReferenceGrad():
                return self._leaf(node, component)
            case classes.Indexed():
                fixed = classes.FixedIndex
                at = (int(i) if isinstance(i, fixed) else indices[i.count()] for i in operands[1])
                return self._scalar(operands[0], tuple(at), indices)
            case classes.ComponentTensor():
                bound = dict(zip((i.count() for i in operands[1]), component, strict=True))
                return self._scalar(operands[0], (), indices | bound)
            case classes.ListTensor():
                return self._scalar(operands[component[0]], component[1:], indices)
            case classes.IndexSum():
                values = ({node.index().count(): k} for k in range(node.dimension()))
                terms = (self._scalar(operands[0], component, indices | k) for k in values)
                return reduce(self._add, terms)
            case classes.Variable():
                return self._scalar(operands[0], component, indices)
            case classes.Conditional():
                yes, no = (self._scalar(branch, component, indices) for branch in operands[1:])
                condition = self._scalar(operands[0], (), indices)
                return yes if yes == no else self._step("select", condition, yes, no)
        return self._operator(node, *(self._scalar(o, component, indices) for o in operands))

    def _operator(self, node: Expr, a: int, b: int = -1, *_: int) -> int:
        step, less = self._step, self._less
        match node:
            case classes.Sum():
                return self._add(a, b)
            case classes.Product():
                return self._multiply(a, b)
            case classes.Division():
                return self._multiply(a, self._invert(b))
            case classes.Power():
                return self._power(a, b)
            case classes.Sqrt():
                return self._power(a, self._number(0.5))
            case classes.Ln() if self.steps[a].name == "exp":
                return self.steps[a].operands[0]
            case classes.Tan():
                return self._multiply(step("sin", a), self._invert(step("cos", a)))
            case classes.MathFunction() if type(node).__name__.lower() in FUNCTIONS:
                return step(type(node).__name__.lower(), a)
            case classes.Abs() if a == self._determinant:
                return self._multiply(step("leaf", value=Leaf("sign"), degrees=0), a)
            case classes.Abs():
                return step("abs", a, less(a, self._zero))
            case classes.Atan2():
                return step("atan2", a, b, less(a, self._zero))
            case classes.MinValue():
                return step("min", a, b, less(a, b))
            case classes.MaxValue():
                return step("max", a, b, less(b, a))
            case classes.LT() | classes.GT():
                return less(a, b) if isinstance(node, classes.LT) else less(b, a)
            case classes.LE() | classes.GE():
                return step("not", less(b, a) if isinstance(node, classes.LE) else less(a, b))
            case classes.EQ() | classes.NE():
                differ = step("or", less(a, b), less(b, a))
                return differ if isinstance(node, classes.NE) else step("not", differ)
            case classes.AndCondition() | classes.OrCondition():
                return step("and" if isinstance(node, classes.AndCondition) else "or", a, b)
            case classes.NotCondition():
                return step("not", a)
        raise NoRule(type(node).__name__)

    def _leaf(self, node: Expr, component: tuple[int, ...]) -> int:
        axes: tuple[int, ...] = ()
        while isinstance(node, classes.ReferenceGrad | classes.Jacobian):
            axes, component = (*axes, component[-1]), component[:-1]
            is_jacobian = isinstance(node, classes.Jacobian)
            node = ufl.SpatialCoordinate(self._domain) if is_jacobian else node.ufl_operands[0]
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        orders = tuple(axes.count(axis) for axis in range(self._domain.topological_dimension))
        if isinstance(node, classes.Constant):
            leaf = Leaf("constant", self._terminals.index(node), flat)
            return self._step("leaf", value=leaf, degrees=0)
        if isinstance(node, _CELLWISE):
            return self._step("leaf", value=Leaf("cellwise", type(node)), degrees=0)
        if isinstance(node, classes.SpatialCoordinate):
            leaf, element = Leaf("x", None, flat, orders), self._domain.ufl_coordinate_element()
            if self._affine and axes:
                return self._step("leaf", value=leaf, degrees=0) if len(axes) == 1 else self._zero
        elif isinstance(node, classes.ReferenceValue):
            function = node.ufl_operands[0]
            leaf = Leaf("function", self._terminals.index(function), flat, orders)
            element = function.ufl_element()
            if element.polyset_type.name != "standard":
                raise NoRule("a macro element")
        else:
            raise NoRule(type(node).__name__)
        degrees = degrees_of(element, flat, orders)
        return self._zero if degrees is None else self._step("leaf", value=leaf, degrees=degrees)

    # Steps, with the simplifications that keep enclosures tight

    def _step(self, name: str, *operands: int, value: Any = None, degrees: Any = None) -> int:
        step = Step(name, operands, value)
        if step not in self._known:
            if degrees is None:
                degrees = np.inf if self.degree(*operands) else 0
            self._known[step] = len(self.steps)
            self.steps.append(step)
            self.degrees.append(np.atleast_1d(degrees).astype(float))
        return self._known[step]

    def _number(self, value: float) -> int:
        return self._step("number", value=float(value), degrees=0)

    def _add(self, a: int, b: int) -> int:
        if self._zero in (a, b):
            return a + b - self._zero
        degrees = np.maximum(self.degrees[a], self.degrees[b])
        return self._step("add", min(a, b), max(a, b), degrees=degrees)

    def _multiply(self, a: int, b: int) -> int:
        if self._zero in (a, b):
            return self._zero
        if self._one in (a, b):
            return a + b - self._one
        degrees = self.degrees[a] + self.degrees[b]
        if a == b:
            return self._step("square", a, degrees=degrees)
        return self._step("multiply", min(a, b), max(a, b), degrees=degrees)

    def _negate(self, a: int) -> int:
        return self._multiply(self._number(-1), a)

    def _less(self, a: int, b: int) -> int:
        return self._step("negative", self._add(a, self._negate(b)))

    def _invert(self, a: int) -> int:
        """1 / a. An enclosure of a may hold zero although a has none, so look inside a first."""
        name, operands, _ = self.steps[a]
        match name if self.degree(a) else "constant":
            case _ if a == self._one:
                return a
            case "invert":
                return operands[0]
            case "multiply" | "square":
                return self._multiply(self._invert(operands[0]), self._invert(operands[-1]))
            case "exp":
                return self._step("exp", self._negate(operands[0]))
            case "power":
                return self._step("power", operands[0], self._negate(operands[1]))
        return self._step("invert", a)

    def _power(self, base: int, exponent: int) -> int:
        if self.degree(exponent):
            return self._step("exp", self._multiply(exponent, self._step("ln", base)))
        number = self.steps[exponent].value if self.steps[exponent].name == "number" else np.nan
        if number.is_integer() and abs(number) <= 64:
            return self._whole_power(base if number > 0 else self._invert(base), abs(int(number)))
        return self._step("power", base, exponent)

    def _whole_power(self, base: int, count: int) -> int:
        if count == 0:
            return self._one
        half = self._whole_power(base, count // 2)
        return self._multiply(self._multiply(half, half), base if count % 2 else self._one)

    # Clearing denominators

    def _factors(self, a: int) -> list[int]:
        name, operands, _ = self.steps[a]
        if name in ("multiply", "square"):
            return [factor for operand in operands for factor in self._factors(operand)]
        return [a] if 0 < self.degree(a) < np.inf else []

    def _clear(self, divisors: list[int]) -> None:
        """Write a scalar output as a numerator over powers of the divisors' polynomial factors."""
        factors = sorted({factor for divisor in divisors for factor in self._factors(divisor)})

        def times(a: int, powers: Array) -> int:
            return reduce(self._multiply, map(self._whole_power, factors, powers.tolist()), a)

        (output,) = self.outputs
        numerator: dict[int, int] = {}
        powers: dict[int, Array] = {}
        for position in self.needed_for([output]):
            name, operands, _ = self.steps[position]
            a, b = (operands[0], operands[-1]) if operands else (-1, -1)
            if position in factors:
                found = self._one, -1 * np.equal(factors, position)
            elif name == "invert" and a in factors:
                found = self._one, 1 * np.equal(factors, a)
            elif name in ("multiply", "square"):
                found = self._multiply(numerator[a], numerator[b]), powers[a] + powers[b]
            elif name == "add":
                common = np.maximum(powers[a], powers[b])
                terms = (times(numerator[term], common - powers[term]) for term in (a, b))
                found = self._add(*terms), common
            else:
                found = position, np.zeros(len(factors), int)
            numerator[position], powers[position] = found
        self.numerators = [times(numerator[output], (-powers[output]).clip(min=0))]
        self.divisor = times(self._one, powers[output].clip(min=0))


_programs: dict[Hashable, Program] = {}


def program_of(
    expression: Expr, domain: ufl.Mesh, affine: bool, divisors: Sequence[Expr] = ()
) -> Program:
    """The program of an expression, shared by all that differ in their `terminals` alone.

    Args:
        expression: Of any shape.
        domain: Its mesh.
        affine: Whether the Jacobian is constant in each cell.
        divisors: For a scalar, parts of it by which it divides.

    Raises:
        NoRule: With the name of what cannot be enclosed.
    """
    signature = compute_signature([(_joined(expression, divisors), np.empty(0))], "")
    key = signature, len(divisors), domain.ufl_coordinate_element(), affine
    if key not in _programs:
        if len(_programs) >= _MAX_CACHED:
            del _programs[next(iter(_programs))]
        _programs[key] = Program(expression, divisors, domain, affine)
    return _programs[key]


def terminals(expression: Expr, divisors: Sequence[Expr]) -> list[Any]:
    """The Functions and Constants of a program, in the order that its leaves refer to."""
    whole = _joined(expression, divisors)
    return [*extract_coefficients(whole), *extract_constants(whole)]


def _joined(expression: Expr, divisors: Sequence[Expr]) -> Expr:
    return classes.ExprList(expression, *map(ufl.as_ufl, divisors))


def _lowered(expression: Expr) -> Expr:
    """The expression in index notation on the reference cell, as FFCx takes it."""
    expression = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
    for _ in range(2):
        expression = apply_geometry_lowering(expression, (classes.Jacobian, *_CELLWISE))
        expression = apply_derivatives(expression)
    return remove_complex_nodes(expression)
