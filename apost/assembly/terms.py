"""Reading a UFL form as a sum of terms, each a coefficient times operators on its arguments.

A term of a bilinear form is the integral of (D v) . C (E u), where D and E are the value, the
gradient, the divergence or the normal trace. Putting unit vectors in the place of D v and E u
leaves the entries of C. A term of a linear form is the integral of (D v) . c. On interior facets a
term is a product of two jumps, or else the same integrand on each side.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from textwrap import shorten
from typing import NamedTuple

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from apost.assembly.bases import Operator
from apost.assembly.measures import LEAST_DEGREE
from apost.parallel import Array, anywhere
from apost.problem import Data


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


class Term(NamedTuple):
    """One term of a form.

    Attributes:
        operands: That of the test function and, in a bilinear form, that of the trial function.
        coefficient: Scalar UFL expressions, in an array with one axis for each operand.
        sides: The mask of the sides over which it is integrated; None for the cells.
        quadrature: The scheme and the degree of the rule, if its measure prescribes them.
        integral: The integral that it comes from.
    """

    operands: tuple[Operand, ...]
    coefficient: Array
    sides: Array | None
    quadrature: tuple[str, int] | None
    integral: ufl.Integral

    @property
    def number(self) -> float | None:
        """The coefficient, if it is a plain number and no quadrature rule is prescribed."""
        entry = self.coefficient.flat[0]
        plain = self.coefficient.size == 1 and self.quadrature is None
        return float(entry) if plain and isinstance(entry, nodes.ScalarValue) else None

    @property
    def is_jump(self) -> bool:
        """Whether it is a product of two jumps, which couples the cells of a facet."""
        return self.operands[0].jump

    @property
    def side_list(self) -> tuple[Array, ...]:
        """The cells, in ascending order, and the facets of its `sides`."""
        assert self.sides is not None
        return np.nonzero(self.sides)

    def refusal(self, reason: str) -> ValueError:
        """The error that says why this term cannot be treated."""
        pairs = zip(self.operands, (("v", "tau"), ("u", "sigma")), strict=False)
        names = [_PRINTED[op.operator].format(name[op.is_flux]) for op, name in pairs]
        return refusal(self.integral, reason, f"The term in {' and '.join(reversed(names))} of")


_PRINTED = {"value": "{}", "grad": "grad({})", "div": "div({})", "normal": "{} . n"}
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


def refusal(integral: ufl.Integral, reason: str, subject: str = "The term") -> ValueError:
    """The error that says why an integral, or the `subject` in it, cannot be treated."""
    kind = integral.integral_type()
    text = f"{shorten(str(integral.integrand()), 300)} * {_MEASURES.get(kind, kind)}"
    return ValueError(f"{subject} `{text}` cannot be treated: {reason}.")


def read_forms(
    data: Data, forms: tuple[ufl.Form, ufl.Form], space: ufl.AbstractFunctionSpace
) -> tuple[list[Term], list[Term]]:
    """The terms of a method's forms (a, L), which must be posed on this `space`. Collective.

    The space is the one that the method's solver is written for, whatever a subclass says.
    """
    a, L = check_forms(forms, space)
    return merged(terms_of(data, a)), terms_of(data, L)


def check_forms(
    forms: tuple[ufl.Form, ufl.Form], space: ufl.AbstractFunctionSpace
) -> tuple[ufl.Form, ufl.Form]:
    """`forms`, if they are a bilinear and a linear form on this space."""
    pair = isinstance(forms, tuple | list) and len(forms) == 2
    if not (pair and all(isinstance(form, ufl.Form) for form in forms)):
        raise TypeError("forms must return a pair (a, L), each of them one ufl.Form.")
    parts = space.ufl_sub_spaces() if isinstance(space, ufl.MixedFunctionSpace) else [space]
    expected = [(part.ufl_domain(), part.ufl_element()) for part in parts]
    for form, numbers, name in zip(forms, ({0, 1}, {0}), ("bilinear", "linear"), strict=True):
        for integral in form.integrals():
            arguments = ufl.algorithms.extract_arguments(integral)
            if {argument.number() for argument in arguments} != numbers:
                raise refusal(integral, f"it stands in the {name} form, but is not {name}")
            for argument in arguments:
                own, part = argument.ufl_function_space(), argument.part() or 0
                if [(own.ufl_domain(), own.ufl_element())] != expected[part : part + 1]:
                    raise refusal(integral, "its arguments are not in the method's own spaces")
    return forms[0], forms[1]


def terms_of(data: Data, form: ufl.Form) -> list[Term]:
    """The terms of each integral in turn. Collective."""
    terms = []
    for integral in form.integrals():
        if integral.integral_type() not in _MEASURES:
            raise refusal(integral, "only the measures dx, ds and dS are available")
        on_cells = integral.integral_type() == "cell"
        domain, rule = domain_of(data, integral), _prescribed_rule(integral)
        for operands, coefficient in _coefficients(integral, data.cell.dim).items():
            if on_cells and integral.subdomain_id() != "everywhere":
                inside = ufl.gt(data.spaces.cellwise(domain, "inside"), 0.5)
                for index, entry in np.ndenumerate(coefficient):
                    coefficient[index] = ufl.conditional(inside, entry, 0.0)
            term = Term(operands, coefficient, None if on_cells else domain, rule, integral)
            terms.append(
                _by_side(data, term) if integral.integral_type() == "interior_facet" else term
            )
    return terms


def _by_side(data: Data, term: Term) -> Term:
    """A term over interior facets, with a coefficient that each side can evaluate on its own."""
    operands = term.operands
    known = [datum for part in (*data.robin, *data.barriers) for datum in part[1:]]
    if len(operands) == 1 and operands[0].is_flux:  # a load on the sum of outflows loads each
        operands = (operands[0]._replace(jump=False),)
    if any(op.jump for op in operands) and operands != (operands[0],) * 2:
        raise term.refusal("a jump may only multiply the jump of its own test function")
    if anywhere(data.comm, term.sides & (data.topology.coarse | data.topology.fine)):
        raise term.refusal("dS does not hold hanging facets; use Measures.cell_boundaries")

    def unrestricted(node: Expr, *parts: Expr) -> Expr:
        if not isinstance(node, nodes.Restricted):
            return node if parts == node.ufl_operands else node._ufl_expr_reconstruct_(*parts)
        terminals = traverse_unique_terminals(parts[0])
        if parts[0] not in known and not all(isinstance(t, _SINGLE_VALUED) for t in terminals):
            raise term.refusal(f"{parts[0]} may differ between the two sides of a facet")
        return parts[0]

    coefficient = np.empty_like(term.coefficient)
    for index, entry in np.ndenumerate(term.coefficient):
        coefficient[index] = map_expr_dag(unrestricted, entry, compress=False)
    return term._replace(operands=operands, coefficient=coefficient)


_SINGLE_VALUED = nodes.ConstantValue, nodes.Constant, nodes.SpatialCoordinate, nodes.MultiIndex


def merged(terms: Sequence[Term]) -> list[Term]:
    """The terms, with those added up that differ in their coefficients alone."""
    sums: dict[tuple, Term] = {}
    for term in terms:
        integral = term.integral
        tags = integral.integral_type(), integral.subdomain_id(), id(integral.subdomain_data())
        domain = term.sides is None or tags
        key = term.operands, term.quadrature, domain
        if key in sums:
            term = term._replace(coefficient=sums[key].coefficient + term.coefficient)
        sums[key] = term
    return list(sums.values())


def domain_of(data: Data, integral: ufl.Integral) -> Array:
    """The mask of the owned cells, or of the sides, that an integral is taken over. Collective."""
    topology, kind, tags = data.topology, integral.integral_type(), integral.subdomain_data()
    facets = {"exterior_facet": topology.boundary, "interior_facet": ~topology.boundary}
    whole = facets.get(kind, np.ones(data.num_cells, bool))
    if integral.subdomain_id() == "everywhere":
        return whole
    values, found = tuple(np.atleast_1d(integral.subdomain_id())), np.zeros_like(whole)
    if isinstance(tags, MeshTags):
        dim = topology.dim - (kind != "cell")
        if tags.dim != dim or tags.topology is not data.mesh.topology._cpp_object:
            raise refusal(integral, f"its tags are not those of this mesh's entities of dim {dim}")
        if kind != "cell":
            return whole & topology.tagged(tags, values)
        return np.isin(data.cells, tags.indices[np.isin(tags.values, values)])
    if not isinstance(tags, list):
        raise refusal(integral, "its measure has a tag, but no subdomain_data")
    for tag, entities in tags:  # DOLFINx's lists of cells, or of pairs (cell, facet)
        if tag in values:
            rows = np.reshape(entities, (-1, whole.ndim))
            found[tuple(rows[rows[:, 0] < data.num_cells].T)] = True
    return found


def _prescribed_rule(integral: ufl.Integral) -> tuple[str, int] | None:
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    degree = metadata.get("quadrature_degree", 1 if scheme == "vertex" else -1)
    if scheme == "default" and (degree < 0 or metadata.get(LEAST_DEGREE)):
        return None
    if scheme == "custom" or degree < 0:
        raise refusal(integral, "its quadrature needs a degree, and a scheme of Basix or 'vertex'")
    return scheme, degree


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


def _coefficients(integral: ufl.Integral, dim: int) -> dict[tuple[Operand, ...], Array]:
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
    one_sided: set[Expr] = set()
    for node in unique_post_traversal(expression):
        operands = node.ufl_operands
        if not (isinstance(node, ufl.Argument) or any(o in found for o in operands)):
            continue
        factors = [found.get(operand, {(): operand}) for operand in operands]
        if isinstance(node, nodes.Restricted) or one_sided.intersection(operands):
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
