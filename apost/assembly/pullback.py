"""The coefficient of a term, as seen from the reference cell."""

from __future__ import annotations

import basix
import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from apost.assembly.terms import Term
from apost.mesh.quadrature import chunks, is_cellwise_constant
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array
from apost.problem import Data


def pulled_back(data: Data, term: Term) -> Expr:
    """The metric |det J| P^T C Q of a bilinear term, or |det J| P^T c of a linear one.

    P and Q take an operand from the reference cell to the cell: 1 for the value of a potential,
    J^-T for its gradient, J / |det J| for a flux and 1 / |det J| for its divergence.
    """
    return _pull(data, ufl.as_tensor(term.coefficient.tolist()), term, None)


def _pull(data: Data, metric: Expr, term: Term, area: Expr | None) -> Expr:
    """On sides the `area` element replaces the first |det J|, and divides a normal trace."""
    J, volume = ufl.Jacobian(data.mesh), abs(ufl.JacobianDeterminant(data.mesh))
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
    coefficient = from_inside(data, ufl.as_tensor(term.coefficient.tolist()))
    metric = ufl.algorithms.expand_derivatives(_pull(data, coefficient, term, area))
    metric = ufl.replace(metric, {ufl.FacetNormal(mesh): normal / area, ufl.FacetArea(mesh): area})
    if found := ufl.algorithms.extract_type(metric, nodes.GeometricFacetQuantity):
        name = min(type(quantity).__name__ for quantity in found)
        raise term.refusal(f"{name} is not available; use FacetArea, or the size of the cell")
    on_facets = cell.embed(points, cell.facets)
    evaluate = data.geometry.frame.compile_at(metric, on_facets)
    cells, facets = term.side_list
    result = np.empty((len(cells), len(points), *term.coefficient.shape))
    for facet, reference_normal.value in enumerate(cell.normals):
        rows = np.flatnonzero(facets == facet)
        own = slice(facet * len(points), (facet + 1) * len(points))
        for chunk in chunks(len(rows), on_facets.size * term.coefficient.size):
            result[rows[chunk]] = evaluate(data.cells[cells[rows[chunk]]])[:, own]
    return result


def from_inside(data: Data, expression: Expr) -> Expr:
    """The expression for use on facets: where it jumps there, each side gets its own value.

    Its conditions, and quotients such as x / abs(x), are taken a tiny step towards the centre of
    the cell. Collective.
    """
    found = ufl.algorithms.extract_type(expression, (nodes.Condition, nodes.Division))
    switches = [
        node
        for node in found
        if isinstance(node, nodes.Condition) or ufl.algorithms.extract_type(node, nodes.Abs)
    ]
    varying = {
        terminal
        for node in switches
        for terminal in traverse_unique_terminals(node)
        if isinstance(terminal, ufl.SpatialCoordinate | fem.Function)
        and not is_cellwise_constant(terminal)
    }
    if not varying:
        return expression
    geometry = data.geometry
    centre = ufl.as_vector([data.spaces.cellwise(x, "centre") for x in geometry.midpoints.T])
    step = geometry.margin * (centre - ufl.SpatialCoordinate(data.mesh))
    moved = {terminal: terminal + ufl.dot(ufl.grad(terminal), step) for terminal in varying}
    return ufl.replace(expression, {node: ufl.replace(node, moved) for node in switches})
