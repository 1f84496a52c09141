"""Reading a UFL form as a sum of terms, each a coefficient times operators on its arguments.

A term of a bilinear form is the integral of (D v) . C (E u), where D and E are the value, the
gradient, the divergence or the normal trace. A term of a linear form is the integral of (D v) . c.
On interior facets a term is a product of two jumps, or else the same integrand on each side.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from apost.assembly.expansion import MEASURES, Operand, coefficients, refusal
from apost.assembly.measures import LEAST_DEGREE
from apost.parallel import Array, anywhere
from apost.problem import Data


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
    for written in form.integrals():
        integral = written.reconstruct(data.snapshot.frozen(written.integrand()))
        if integral.integral_type() not in MEASURES:
            raise refusal(integral, "only the measures dx, ds and dS are available")
        on_cells = integral.integral_type() == "cell"
        domain, rule = domain_of(data, integral), _prescribed_rule(integral)
        for operands, coefficient in coefficients(integral, data.cell.dim).items():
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
