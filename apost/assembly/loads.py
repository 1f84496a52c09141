"""Load vectors from the terms of a linear form.

A density that multiplies the value of a potential, or a normal trace, is integrated like the
problem's own data: no narrow feature of it is missed. Other terms get one rule of ample degree.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.assembly.pullback import is_uniform, on_sides, pulled_back, rule_of
from apost.assembly.terms import Term
from apost.mesh.quadrature import chunks
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.spaces.bases import Basis


def load_vectors(data: Data, terms: Sequence[Term], basis: Basis) -> Array:
    """The sum of the terms of a linear form on each cell, of shape (cells, functions). Collective.

    An operand is a polynomial on the reference cell, so a term is the moments of its coefficient
    times a fixed table.
    """
    cell, result = data.cell, np.zeros((data.num_cells, basis.size))
    for term in terms:
        if _vanishes(data, term):
            continue
        operator = term.operands[0].operator
        degree = basis.degree(operator)
        if term.sides is None:
            table = _expanded(cell, degree, partial(basis.tabulate, operator))
            result += np.tensordot(_cell_moments(data, term, degree), table, axes=2)
            continue
        moments, (cells, facets) = _side_moments(data, term, degree), term.side_list
        for f in range(len(cell.facets)):
            table = _expanded(cell.facet, degree, partial(basis.tabulate, operator, facet=f))
            result[cells[facets == f]] += np.tensordot(moments[facets == f], table, axes=2)
    return result


def normal_loads(data: Data, terms: Sequence[Term], degree: int) -> Array:
    """The sum of terms <g, tau . n>, as the L2 projection of g on each reference facet. Collective.

    The shape is (cells, facets, moments).
    """
    result = np.zeros((*data.is_dirichlet.shape, data.cell.facet.dimension(degree)))
    for term in terms:
        if not _vanishes(data, term):
            result[term.sides] += _side_moments(data, term, degree)[:, 0]
    return result


def _expanded(cell: ReferenceCell, degree: int, tabulate: Callable[[Array], Array]) -> Array:
    """Polynomials (points, components, functions) in orthonormal ones: (components, modes, ...)."""
    points, weights = cell.rule(degree + 1)
    table = np.einsum("q,qm,qia->ima", weights, cell.polynomials(degree, points), tabulate(points))
    return np.where(np.abs(table) < 1e-14, 0, table)


def _cell_moments(data: Data, term: Term, degree: int) -> Array:
    """The moments of a linear term's metric: shape (cells, components, moments)."""
    if term.operands[0].is_potential and term.quadrature is None:
        factor, density = _density(data, term)
        return factor * data.moments(density, degree)[:, None]
    points, weights = rule_of(data, data.cell, term, degree + (1 if is_uniform(data, term) else 4))
    tests = weights[:, None] * data.cell.polynomials(degree, points)
    evaluate = data.geometry.frame.compile_at(pulled_back(data, term), points)
    parts = chunks(data.num_cells, points.size)
    return np.concatenate([evaluate(data.cells[cells]).mT @ tests for cells in parts])


def _side_moments(data: Data, term: Term, degree: int) -> Array:
    """The same on its sides: shape (sides, components, moments)."""
    assert term.sides is not None
    operand, facet = term.operands[0], data.cell.facet
    if (operand.is_potential or operand.operator == "normal") and term.quadrature is None:
        factor, density = _density(data, term)
        moments = data.side_moments(density, term.sides, degree, weighted=operand.is_potential)
        return factor * moments[term.sides][:, None]
    points, weights = rule_of(data, facet, term, degree + 6)
    tests = weights[:, None] / facet.volume * facet.polynomials(degree, points)
    return on_sides(data, term, points).mT @ tests


def _density(data: Data, term: Term) -> tuple[float, Expr]:
    """A scalar coefficient as a number times an expression, which is a datum if it can be."""
    known = data.expressions
    factor, density = 1.0, term.coefficient[0]
    while density not in known and isinstance(density, ufl.classes.Product):
        number, rest = density.ufl_operands
        if not isinstance(number, ufl.classes.ScalarValue):
            break
        factor, density = factor * float(number), rest
    if not ufl.domain.extract_domains(density):
        return factor, fem.Constant(data.mesh, 1.0) * density
    return factor, next((datum for datum in known if datum == density), density)


def _vanishes(data: Data, term: Term) -> bool:
    """Whether a term is a multiple of a Constant that is zero, or has no side on any rank."""
    density = _density(data, term)[1] if term.coefficient.size == 1 else None
    zero = isinstance(density, fem.Constant) and not density.value
    return zero or (term.sides is not None and not anywhere(data.comm, term.sides))
