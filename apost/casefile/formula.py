"""Formulas in x, y and z, turned into UFL through a whitelist. The text is parsed, never run."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from functools import partial, reduce
from keyword import iskeyword
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Condition
from ufl.core.expr import Expr

MAX_LENGTH = 20_000
MAX_DEPTH = 50

_SPELLING = str.maketrans(
    {
        "^": "**",
        "\N{MINUS SIGN}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{GREEK SMALL LETTER PI}": " pi ",
    }
)
_NUMBERS = {"pi": math.pi, "e": math.e}
#: Each function for numbers and for UFL.
_UNARY = {
    name: (getattr(math, name), getattr(ufl, name))
    for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
} | {
    "exp": (math.exp, ufl.exp),
    "log": (math.log, ufl.ln),
    "ln": (math.log, ufl.ln),
    "sqrt": (math.sqrt, ufl.sqrt),
    "erf": (math.erf, ufl.erf),
    "abs": (abs, abs),
}
_BINARY = {
    "atan2": (math.atan2, ufl.atan2),
    "min": (min, ufl.min_value),
    "max": (max, ufl.max_value),
}
_OPERATORS = {ast.Mult: operator.mul, ast.Div: operator.truediv}
_ORDERS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}

Value = Any  # a float, a bool, a UFL scalar or a UFL condition


def formula(text: str, mesh: Mesh, fields: Mapping[str, Expr] | None = None) -> Expr | float:
    """The formula in UFL, or its value if it has no coordinate and none of the `fields`.

    Its numbers become Constants, so that changing one compiles nothing.
    """
    constant = partial(fem.Constant, mesh)
    return _Translator(mesh.ufl_domain(), constant, fields or {}).translate(text)


def check_formula(text: str, *, any_field: bool = False) -> None:
    """Raise the ValueError that `formula` would in three dimensions, with no field or with any."""
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    names = re.findall(r"\b[A-Za-z_]\w*\b(?!\s*\()", text[:MAX_LENGTH]) if any_field else []
    fields = dict.fromkeys(set(names) - {*_UNARY, *_BINARY}, ufl.Constant(domain))
    _Translator(domain, lambda _: ufl.Constant(domain), fields).translate(text)


def identifier(name: str) -> str:
    """How a formula spells the name of a field: ``perm [mD]`` becomes ``perm_mD``."""
    word = "_".join(re.findall(r"\w+", name, re.ASCII))
    taken = word in {*"xyz", *_NUMBERS, *_UNARY, *_BINARY} or iskeyword(word)
    return word if word.isidentifier() and not taken else f"field_{word}"


def nearest(word: str, known: Iterable[str]) -> str:
    """A question that offers the known word most like this one."""
    by_case = {name.lower(): name for name in known}
    found = get_close_matches(word[:100].lower(), by_case, n=1, cutoff=0)
    return f"Did you mean {by_case[found[0]]!r}?" if found else ""


class _Translator:
    """Walks a syntax tree. What holds no coordinate is worked out in floats on the way."""

    def __init__(
        self, domain: ufl.Mesh, constant: Callable[[float], Expr], fields: Mapping[str, Expr]
    ) -> None:
        coordinates = dict(zip("xyz", ufl.SpatialCoordinate(domain), strict=False))
        self._names = {**fields, **coordinates, **_NUMBERS}
        self._constant = constant

    def translate(self, text: str) -> Expr | float:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"the formula is longer than the limit of {MAX_LENGTH} characters.")
        source = " ".join(text.translate(_SPELLING).split())
        if stray := re.search(r"[^A-Za-z0-9 .,+\-*/()<>=!_]", source):
            raise ValueError(f"a formula cannot hold {stray[0]!r}. Use x, y, z and + - * / ^ ( ).")
        if joined := re.search(r"(?<![\w.])[\d.]+(?![eE][-+]?\d)[A-Za-z_]\w*", source):
            raise ValueError(f"cannot read {joined[0][:40]!r}. Write a product with *, as 2*x.")
        try:
            return self._scalar(self._value(ast.parse(source, mode="eval").body, 0))
        except SyntaxError as error:
            if "too many nested" in error.msg:
                raise _too_deep() from None
            near = source[max((error.offset or 0) - 20, 0) :][:40]
            raise ValueError(
                f"cannot read the formula near {near!r}. Check its brackets, and write a product "
                "with *, as 2*x."
            ) from None
        except (RecursionError, MemoryError):
            raise _too_deep() from None

    def _value(self, node: ast.expr, depth: int) -> Value:
        if depth > MAX_DEPTH:
            raise _too_deep()

        def inner(child: ast.expr) -> Value:
            return self._value(child, depth + 1)

        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                return self._apply(node, (float, float), number)
            case ast.Name(name) if name in self._names:
                return self._names[name]
            case ast.Name("z"):
                raise ValueError("a formula on a mesh in two dimensions has no z.")
            case ast.Name(name) if name in _UNARY | _BINARY:
                raise ValueError(f"{name} is a function. Give its argument in brackets.")
            case ast.Name(name):
                raise ValueError(f"unknown name {name[:40]!r}. Use {', '.join(self._names)}.")
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._scalar(inner(operand))
            case ast.UnaryOp(ast.USub(), operand):
                return -self._scalar(inner(operand))
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return self._sum(node, inner)
            case ast.BinOp(left, ast.Mult() | ast.Div() as op, right):
                a, b = inner(left), self._scalar(inner(right))
                if isinstance(op, ast.Div) and isinstance(b, float) and b == 0:
                    raise ValueError(f"{_quote(node)} divides by zero.")
                return self._apply(node, (_OPERATORS[type(op)],) * 2, a, b)
            case ast.BinOp(left, ast.Pow(), right):
                base, power = self._scalar(inner(left)), self._scalar(inner(right))
                if isinstance(base, Expr) and isinstance(power, float):  # UFL reads its degree
                    return base ** (int(power) if power in range(100) else power)
                return self._apply(node, (math.pow, operator.pow), base, power)
            case ast.Call(ast.Name(name), arguments, []) if name not in self._names:
                return self._apply(node, _function(name, len(arguments)), *map(inner, arguments))
            case ast.Compare(first, orders, rest) if all(type(o) in _ORDERS for o in orders):
                if len(orders) > MAX_DEPTH - depth:
                    raise _too_deep()
                ends = [inner(child) for child in (first, *rest)]
                tests = zip(orders, ends, ends[1:], strict=False)
                found = [self._apply(node, (_ORDERS[type(o)],) * 2, a, b) for o, a, b in tests]
                return _joined(ast.And(), found)
            case ast.BoolOp(word, children):
                if len(children) > MAX_DEPTH - depth:
                    raise _too_deep()
                return _joined(word, [_condition(child, inner(child)) for child in children])
            case ast.UnaryOp(ast.Not(), operand):
                test = _condition(operand, inner(operand))
                return not test if isinstance(test, bool) else ufl.Not(test)
            case ast.IfExp(question, yes, no):
                test, a, b = _condition(question, inner(question)), inner(yes), inner(no)
                if isinstance(test, bool):
                    return a if test else b
                return ufl.conditional(test, self._symbol(a), self._symbol(b))
        raise ValueError(f"a formula cannot hold {_quote(node)}. {_ADVICE.get(type(node), '')}")

    def _sum(self, node: ast.expr, inner: Callable[[ast.expr], Value]) -> Value:
        """A sum as a balanced tree, so that its length does not count as depth."""
        terms, rest = [], node
        while isinstance(rest, ast.BinOp) and isinstance(rest.op, ast.Add | ast.Sub):
            term = self._scalar(inner(rest.right))
            terms.append(-term if isinstance(rest.op, ast.Sub) else term)
            rest = rest.left
        terms = [inner(rest), *terms[::-1]]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            sums = [self._apply(node, (operator.add,) * 2, a, b) for a, b in pairs]
            terms = sums + terms[2 * len(sums) :]
        return terms[0]

    def _apply(self, node: ast.expr, functions: tuple[Any, ...], *operands: Value) -> Value:
        if any(isinstance(operand, Expr) for operand in operands):
            return functions[1](*map(self._symbol, operands))
        try:
            if math.isfinite(result := functions[0](*map(float, operands))):
                return result
        except (ArithmeticError, ValueError):
            pass
        raise ValueError(f"{_quote(node)} is not a finite real number.")

    def _scalar(self, value: Value) -> Value:
        """A condition counts as 1 where it holds, and 0 elsewhere."""
        if isinstance(value, Condition):
            return ufl.conditional(value, 1.0, 0.0)
        return value if isinstance(value, Expr) else float(value)

    def _symbol(self, value: Value) -> Expr:
        return self._scalar(value) if isinstance(value, Expr) else self._constant(float(value))


_ADVICE = {
    ast.Tuple: "Write decimals with a point, not a comma.",
    ast.Compare: "Compare with <, <=, > or >=.",
    ast.Call: "Write a product with *, as 2*(x + 1).",
}


def _function(name: str, count: int) -> tuple[Any, Any]:
    if name not in (known := _UNARY | _BINARY):
        raise ValueError(f"unknown function {name[:40]!r}. {nearest(name, known)}")
    if count != (needed := 1 + (name in _BINARY)):
        raise ValueError(f"{name} takes {needed} argument{'s' * (needed > 1)}, not {count}.")
    return known[name]


def _condition(node: ast.expr, value: Value) -> Value:
    if not isinstance(value, bool | Condition):
        raise ValueError(f"{_quote(node)} is not a condition. Write a comparison, as x < 0.5.")
    return value


def _joined(word: ast.boolop, tests: list[Value]) -> Value:
    deciding = isinstance(word, ast.Or)
    if any(test is deciding for test in tests):
        return deciding
    open_ = [test for test in tests if isinstance(test, Condition)]
    return reduce(ufl.Or if deciding else ufl.And, open_) if open_ else not deciding


def _quote(node: ast.expr) -> str:
    text = ast.unparse(node)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _too_deep() -> ValueError:
    return ValueError(f"the formula is nested deeper than the limit of {MAX_DEPTH} levels.")
