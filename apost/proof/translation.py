"""From a UFL expression to its `Program`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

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

from apost.proof.balls import FUNCTIONS
from apost.proof.polynomials import degrees_of
from apost.proof.program import Leaf, Program

#: Sizes of cells, which DOLFINx evaluates.
_CELLWISE = (
    classes.CellVolume,
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)
_MAX_CACHED = 4096


class NoRule(Exception):
    """The expression holds something that the arithmetic cannot enclose."""


class _Translator:
    """Adds the steps of UFL nodes on the reference cell to a program."""

    def __init__(self, program: Program, known: list[Any], domain: ufl.Mesh, affine: bool) -> None:
        self._program, self._terminals, self._domain, self._affine = program, known, domain, affine
        self._scalars: dict[Hashable, int] = {}
        (self._determinant,) = self.components(ufl.JacobianDeterminant(domain))

    def components(self, expression: Expr) -> list[int]:
        """The step for each component."""
        lowered = _lowered(expression)
        return [self._scalar(lowered, c, {}) for c in np.ndindex(expression.ufl_shape)]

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
                return self._program.zero
            case classes.ScalarValue():
                return self._program.number(node.value())
            case classes.Identity():
                return self._program.number(component[0] == component[1])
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
                return reduce(self._program.add, terms)
            case classes.Variable():
                return self._scalar(operands[0], component, indices)
            case classes.Conditional():
                yes, no = (self._scalar(branch, component, indices) for branch in operands[1:])
                condition = self._scalar(operands[0], (), indices)
                return yes if yes == no else self._program.step("select", condition, yes, no)
        return self._operator(node, *(self._scalar(o, component, indices) for o in operands))

    def _operator(self, node: Expr, a: int, b: int = -1, *_: int) -> int:
        step, less = self._program.step, self._program.less
        match node:
            case classes.Sum():
                return self._program.add(a, b)
            case classes.Product():
                return self._program.multiply(a, b)
            case classes.Division():
                return self._program.multiply(a, self._program.invert(b))
            case classes.Power():
                return self._program.power(a, b)
            case classes.Sqrt():
                return self._program.power(a, self._program.number(0.5))
            case classes.Ln() if self._program.steps[a].name == "exp":
                return self._program.steps[a].operands[0]
            case classes.Tan():
                return self._program.multiply(step("sin", a), self._program.invert(step("cos", a)))
            case classes.MathFunction() if type(node).__name__.lower() in FUNCTIONS:
                return step(type(node).__name__.lower(), a)
            case classes.Abs() if a == self._determinant:
                return self._program.multiply(step("leaf", value=Leaf("sign"), degrees=0), a)
            case classes.Abs():
                return step("abs", a, less(a, self._program.zero, kink=True))
            case classes.Atan2():
                return step("atan2", a, b, less(a, self._program.zero))
            case classes.MinValue():
                return step("min", a, b, less(a, b, kink=True))
            case classes.MaxValue():
                return step("max", a, b, less(b, a, kink=True))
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
            return self._program.step("leaf", value=leaf, degrees=0)
        if isinstance(node, _CELLWISE):
            return self._program.step("leaf", value=Leaf("cellwise", type(node)), degrees=0)
        if isinstance(node, classes.SpatialCoordinate):
            leaf, element = Leaf("x", None, flat, orders), self._domain.ufl_coordinate_element()
            if self._affine and axes:
                return (
                    self._program.step("leaf", value=leaf, degrees=0)
                    if len(axes) == 1
                    else self._program.zero
                )
        elif isinstance(node, classes.ReferenceValue):
            function = node.ufl_operands[0]
            leaf = Leaf("function", self._terminals.index(function), flat, orders)
            element = function.ufl_element()
            if element.polyset_type.name != "standard":
                raise NoRule("a macro element")
        else:
            raise NoRule(type(node).__name__)
        degrees = degrees_of(element, flat, orders)
        return (
            self._program.zero
            if degrees is None
            else self._program.step("leaf", value=leaf, degrees=degrees)
        )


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
        program = Program()
        steps = _Translator(program, terminals(expression, divisors), domain, affine).components
        program.finish(steps(expression), [steps(ufl.as_ufl(divisor))[0] for divisor in divisors])
        _programs[key] = program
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
