"""The coefficient of a term, as seen from the reference cell."""

from __future__ import annotations

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.assembly.terms import Term
from apost.mesh.compile import compile_at
from apost.mesh.quadrature import chunks, is_cellwise_constant
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array
from apost.problem import Data


def pulled_back(data: Data, term: Term, area: Expr | None = None) -> Expr:
    """The metric |det J| P^T C Q of a bilinear term, or |det J| P^T c of a linear one.

    P and Q take an operand from the reference cell to the cell: 1 for the value of a potential,
    J^-T for its gradient, J / |det J| for a flux and 1 / |det J| for its divergence. On sides the
    `area` element stands in the place of the first |det J|, and divides a normal trace.
    """
    J, volume = ufl.Jacobian(data.mesh), abs(ufl.JacobianDeterminant(data.mesh))
    metric = ufl.as_tensor(term.coefficient.tolist())
    size = volume if area is None else area
    for axis, operand in enumerate(term.operands):
        if operand.is_vector:
            transposed = J.T if operand.is_flux else ufl.JacobianInverse(data.mesh)
            metric = metric * transposed.T if axis else transposed * metric
        if operand.is_flux:
            size /= area if operand.operator == "normal" else volume
    return size * metric


def is_uniform(data: Data, term: Term) -> bool:
    """Whether the metric is constant in each cell, so that polynomial rules are exact."""
    if term.sides is not None or not data.geometry.affine:
        return False
    pending, seen = list(term.coefficient.flat), set()
    while pending:
        node = pending.pop()
        # K may be constant in each cell without looking so: a conditional that cuts no cell.
        if node in seen or (node is data.K and data.uniform):
            continue
        if not node.ufl_operands and not is_cellwise_constant(node):
            return False
        seen.add(node)
        pending.extend(node.ufl_operands)
    return True


def rule_of(data: Data, cell: ReferenceCell, term: Term, needed: int) -> tuple[Array, Array]:
    """The points and weights that a term prescribes, or a rule with `needed` points per axis."""
    if term.quadrature is None:
        points, weights = cell.rule(data.points_per_axis(needed))
        return points, weights * cell.volume
    scheme, degree = term.quadrature
    if scheme == "vertex":
        return cell.vertices, np.full(len(cell.vertices), cell.volume / len(cell.vertices))
    return basix.make_quadrature(cell.type, degree, basix.quadrature.string_to_type(scheme))


def on_sides(data: Data, term: Term, points: Array) -> Array:
    """The metric of a term over sides, at points of the reference facet. Collective.

    Returns:
        Shape (sides, points, ...), with the sides in the order of `Term.side_list`.
    """
    cell, mesh = data.cell, data.mesh
    reference_normal = fem.Constant(mesh, np.zeros(cell.dim))
    normal = abs(ufl.JacobianDeterminant(mesh)) * ufl.JacobianInverse(mesh).T * reference_normal
    area = ufl.sqrt(ufl.dot(normal, normal))
    metric = ufl.algorithms.expand_derivatives(pulled_back(data, term, area))
    metric = ufl.replace(metric, {ufl.FacetNormal(mesh): normal / area, ufl.FacetArea(mesh): area})
    if found := ufl.algorithms.extract_type(metric, ufl.classes.GeometricFacetQuantity):
        name = min(type(quantity).__name__ for quantity in found)
        raise term.refusal(f"{name} is not available; use FacetArea, or the size of the cell")
    # Just inside the cell, a coefficient that jumps on the facet has that cell's value.
    inside = cell.inside(cell.embed(points, cell.facets), data.geometry.margin * _jumps(metric))
    evaluate = compile_at(mesh, metric, inside)
    cells, facets = term.side_list
    result = np.empty((len(cells), len(points), *term.coefficient.shape))
    for facet, reference_normal.value in enumerate(cell.normals):
        rows = np.flatnonzero(facets == facet)
        own = slice(facet * len(points), (facet + 1) * len(points))
        for chunk in chunks(len(rows), inside.size * term.coefficient.size):
            result[rows[chunk]] = evaluate(data.cells[cells[rows[chunk]]])[:, own]
    return result


def _jumps(expression: Expr) -> bool:
    return bool(ufl.algorithms.extract_type(expression, ufl.classes.Conditional))
