"""Multiplying out an integrand, into coefficients times operators on its arguments.

Putting unit vectors in the place of the operands D v and E u leaves the entries of the C in
(D v) . C (E u).
"""

from __future__ import annotations

from itertools import product
from textwrap import shorten
from typing import NamedTuple

import numpy as np
import ufl
import ufl.classes as nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from apost.parallel import Array
from apost.spaces.bases import Operator


class Operand(NamedTuple):
    """An operator on one of the unknowns, or on its test function.

    Attributes:
        part: Which unknown, by its place in the `ufl.MixedFunctionSpace`.
        is_flux: Whether that is a vector field in H(div), rather than a potential.
        operator: "value"; "grad" of a potential; "div" or "normal" (its trace) of a flux.
        jump: Whether it is `ufl.jump` of that: the difference of a potential's two values on a
            facet, or the sum of a flux's two outflows.
    """

    part: int
    is_flux: bool
    operator: Operator
    jump: bool = False

    @property
    def is_vector(self) -> bool:
        """Whether the operator gives a vector."""
        return self.operator == ("value" if self.is_flux else "grad")

    @property
    def is_potential(self) -> bool:
        """Whether this is the value of a potential."""
        return self.operator == "value" and not self.is_flux


MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


def refusal(integral: ufl.Integral, reason: str, subject: str = "The term") -> ValueError:
    """The error that says why an integral, or the `subject` in it, cannot be treated."""
    kind = integral.integral_type()
    text = f"{shorten(str(integral.integrand()), 300)} * {MEASURES.get(kind, kind)}"
    return ValueError(f"{subject} `{text}` cannot be treated: {reason}.")


#: For each argument in a product: its number, the operator on it, and one component of that.
_Units = tuple[tuple[int, Operand, int], ...]
#: An expression as a sum of products of such components, by their cofactors.
_Expansion = dict[_Units, Expr]

#: Operators that are linear in each operand, and those that are linear in all of them together.
_MULTILINEAR = (
    nodes.Product, nodes.Dot, nodes.Inner, nodes.Outer, nodes.Cross, nodes.Indexed,
    nodes.ComponentTensor, nodes.IndexSum, nodes.Transposed, nodes.Trace, nodes.Sym, nodes.Skew,
    nodes.Deviatoric, nodes.Perp,
)  # fmt: skip
_TRANSPARENT = nodes.Conj, nodes.Real, nodes.Variable, nodes.ExprList, nodes.Restricted
_ADDITIVE = nodes.Sum, nodes.ListTensor, nodes.Conditional


def coefficients(integral: ufl.Integral, dim: int) -> dict[tuple[Operand, ...], Array]:
    """The coefficient of each choice of operands that the integrand holds."""
    numbers = sorted({a.number() for a in ufl.algorithms.extract_arguments(integral)})
    result: dict[tuple[Operand, ...], Array] = {}
    for units, entry in _expand(integral.integrand(), integral, dim).items():
        if [number for number, _, _ in units] != numbers:
            raise refusal(integral, "it is not linear in its test and trial functions")
        operands = tuple(operand for _, operand, _ in units)
        if operands not in result:
            result[operands] = np.empty([dim if op.is_vector else 1 for op in operands], object)
            result[operands].fill(ufl.zero())
        result[operands][tuple(component for _, _, component in units)] = entry
    return result


def _expand(expression: Expr, integral: ufl.Integral, dim: int) -> _Expansion:
    """Multiply out the parts that hold arguments. All other parts are left as they are."""
    found: dict[Expr, _Expansion] = {}
    one_sided: set[Expr] = set()  # on interior facets, what is not yet part of a jump or a mean
    inside = integral.integral_type() == "interior_facet"
    for node in unique_post_traversal(expression):
        operands = node.ufl_operands
        if not (isinstance(node, ufl.Argument) or any(o in found for o in operands)):
            continue
        factors = [found.get(operand, {(): operand}) for operand in operands]
        if (inside and isinstance(node, ufl.Argument)) or one_sided.intersection(operands):
            one_sided.add(node)
        if node in one_sided and (across := _across_facet(node, found, integral)):
            expansion = across
            one_sided.remove(node)
        elif operator := _operator_on_argument(node):
            expansion = _unit_vectors(*operator, dim)
        elif isinstance(node, _TRANSPARENT):
            expansion = factors[0]
        elif isinstance(node, _MULTILINEAR) or (
            isinstance(node, nodes.Division) and operands[1] not in found
        ):
            expansion = _multiply(node, factors)
        elif isinstance(node, _ADDITIVE):
            expansion = _add(node, factors)
        elif not isinstance(node, nodes.Derivative):
            raise refusal(integral, f"it applies {type(node).__name__} to a test or trial function")
        elif (simpler := ufl.algorithms.expand_derivatives(node)) != node:
            expansion = _expand(simpler, integral, dim)
        else:
            raise refusal(
                integral, "the only derivatives are grad of a potential and div of a flux"
            )
        found[node] = {k: v for k, v in expansion.items() if not isinstance(v, nodes.Zero)}
    if expression in one_sided:
        raise refusal(
            integral,
            "this method is assembled cell by cell. Over dS it takes avg(...) of a whole term, "
            "jump(u) * jump(v) and jump(sigma, n) * jump(tau, n)",
        )
    return found.get(expression, {})


def _across_facet(node: Expr, found: dict[Expr, _Expansion], integral: ufl.Integral) -> _Expansion:
    """The expansion of an argument's jump, or of a whole term summed over both sides; else none."""
    if not isinstance(node, nodes.Sum):
        return {}
    arguments, n = ufl.algorithms.extract_arguments(node), ufl.FacetNormal(integral.ufl_domain())
    w = arguments[0]
    if node == (ufl.jump(w, n) if w.ufl_shape else ufl.jump(w)):
        operator: Operator = "normal" if w.ufl_shape else "value"
        return {
            (
                (w.number(), Operand(w.part() or 0, bool(w.ufl_shape), operator, True), 0),
            ): ufl.as_ufl(1)
        }
    first, numbers = node.ufl_operands[0], {a.number() for a in arguments}
    if isinstance(first, nodes.Restricted) and node == first.ufl_operands[0](
        "+"
    ) + first.ufl_operands[0]("-"):
        whole = numbers == {a.number() for a in ufl.algorithms.extract_arguments(integral)}
        return found[first] if whole else {}
    return {}


def _operator_on_argument(node: Expr) -> tuple[ufl.Argument, Operator] | None:
    if isinstance(node, ufl.Argument):
        return node, "value"
    argument = next((o for o in node.ufl_operands if isinstance(o, ufl.Argument)), None)
    if argument is None:
        return None
    if not argument.ufl_shape:
        return (argument, "grad") if isinstance(node, nodes.Grad | nodes.NablaGrad) else None
    if isinstance(node, nodes.Div | nodes.NablaDiv):
        return argument, "div"
    normal = any(isinstance(o, ufl.FacetNormal) for o in node.ufl_operands)
    return (argument, "normal") if normal and isinstance(node, nodes.Dot | nodes.Inner) else None


def _unit_vectors(argument: ufl.Argument, operator: Operator, dim: int) -> _Expansion:
    operand = Operand(argument.part() or 0, bool(argument.ufl_shape), operator)
    units = ufl.unit_vectors(dim) if operand.is_vector else [ufl.as_ufl(1)]
    return {((argument.number(), operand, i),): unit for i, unit in enumerate(units)}


def _multiply(node: Expr, factors: list[_Expansion]) -> _Expansion:
    result: _Expansion = {}
    for choice in product(*(factor.items() for factor in factors)):
        units = tuple(sorted(unit for key, _ in choice for unit in key))
        value = node._ufl_expr_reconstruct_(*(cofactor for _, cofactor in choice))
        result[units] = result[units] + value if units in result else value
    return result


def _add(node: Expr, summands: list[_Expansion]) -> _Expansion:
    condition = node.ufl_operands[: isinstance(node, nodes.Conditional)]
    pairs = list(zip(node.ufl_operands, summands, strict=True))[len(condition) :]
    keys = [key for o, summand in pairs for key in summand if not isinstance(o, nodes.Zero)]
    return {
        key: node._ufl_expr_reconstruct_(*condition, *(s.get(key, 0 * o) for o, s in pairs))
        for key in dict.fromkeys(keys)
    }
