"""The weights and the penalty of `DG`: one number for each side of a facet."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import ufl

from apost.assembly import energy
from apost.assembly.cells import Quadrature, Table
from apost.assembly.measures import joined
from apost.mesh.geometry import diameters
from apost.mesh.quadrature import chunks
from apost.parallel import Array
from apost.problem import Data
from apost.spaces.bases import orthonormal_basis
from apost.spaces.memo import memoised


class FacetCoefficients(NamedTuple):
    """With delta the mean of n . K n on a side, and gamma half its harmonic mean over a facet.

    The sides of an interior Robin facet, which share its leak equally, both count with the mean of
    their delta.

    Attributes:
        weight: gamma / delta, the side's share in the mean of K grad u. Shape (cells, facets).
        penalty: alpha gamma / h, times the area of the facet.
        conormal: From a cell's potential, in orthonormal polynomials, to the moments of
            K grad u . n on its sides. Shape (cells, facets, moments, polynomials).
    """

    weight: Array
    penalty: Array
    conormal: Array


def facet_rule(data: Data, degree: int) -> int:
    """The points per axis of the rule on facets."""
    return data.points_per_axis(degree + 2 - data.uniform)


def over_facet(data: Data, values: Array) -> Array:
    """The sum over both sides of a facet that joins two cells; elsewhere each side's own value."""
    both = joined(data).reshape(values.shape[:2] + (1,) * (values.ndim - 2))
    return np.where(both, data.topology.links.combine(values), values)


@memoised
def facet_coefficients(data: Data, degree: int, alpha: float | None) -> FacetCoefficients:
    """Those for this degree and this alpha; with none, twice the proven penalty. Collective."""
    cell = data.cell
    basis = orthonormal_basis(cell, degree)
    points, weights = cell.facet.rule(facet_rule(data, degree))
    conormals, areas = _reference_conormals(data, points)
    gradients = np.stack([basis.tabulate("grad", points, f) for f in range(len(cell.facets))])
    tests = weights[:, None] * cell.facet.polynomials(degree, points)
    conormal = tests.T @ np.vecmat(conormals, gradients)

    # G n_ref . n_ref is n . K n times the squared area element over |det J|.
    conductances = np.vecdot(conormals, cell.normals[:, None])
    delta = (conductances * areas[..., 1] / areas[..., 0] ** 2) @ weights
    gamma = 1 / over_facet(data, 1 / delta)
    weight = gamma / delta
    leaks = data.is_robin & joined(data)
    weight[leaks], gamma[leaks] = 0.5, over_facet(data, delta)[leaks] / 4
    if alpha is None:
        conductance = conductances @ weights
        constants = _trace_constants(data, degree, conormal, conductance)
        penalty = 2 * over_facet(data, weight**2 * conductance * constants[:, None])
    else:
        sides = np.nonzero(np.ones_like(data.is_neumann))
        h = diameters(data.geometry.facet_vertices(*sides)).reshape(delta.shape)
        penalty = alpha * gamma * (areas[..., 0] @ weights) / h
    return FacetCoefficients(weight, penalty, conormal)


def _reference_conormals(data: Data, points: Array) -> tuple[Array, Array]:
    """At points of each side: G n_ref, for the stiffness metric G; and (area element, |det J|)."""
    cell, mesh = data.cell, data.mesh
    inverse_J, volume = ufl.JacobianInverse(mesh), abs(ufl.JacobianDeterminant(mesh))
    stacked = ufl.as_tensor(
        [energy.metrics(data)[0, :, :], inverse_J, volume * ufl.Identity(cell.dim)]
    )
    inside = cell.inside(cell.embed(points, cell.facets), data.geometry.margin)
    evaluate, normals = data.geometry.frame.compile_at(stacked, inside), cell.normals[:, None]
    conormals, areas = np.empty((data.num_cells, *inside.shape)), []
    for cells in chunks(data.num_cells, inside.size * cell.dim):
        values = evaluate(data.cells[cells]).reshape(-1, *inside.shape[:2], 3, cell.dim, cell.dim)
        G, inverse, determinant = values[..., 0, :, :], values[..., 1, :, :], values[..., 2, 0, 0]
        conormals[cells] = np.matvec(G, normals)
        area = determinant * np.linalg.norm(np.vecmat(normals, inverse), axis=-1)
        areas.append(np.stack([area, determinant], axis=-1))
    return conormals, np.concatenate(areas)


def _trace_constants(data: Data, degree: int, conormal: Array, conductance: Array) -> Array:
    """Each cell's least C with sum_F |conormal u|^2 / conductance <= C (K grad u, grad u)."""
    rule = Quadrature(data, degree - data.cell.is_simplex)
    basis = orthonormal_basis(data.cell, degree)
    table = Table(rule, basis.tabulate("grad", rule.points))
    stiffness = np.concatenate([table.gram(chunk.stiffness) for chunk in rule])
    squares = (conormal.mT @ conormal / conductance[..., None, None]).sum(axis=1)
    ratios = np.linalg.eigvals(np.linalg.solve(stiffness[:, 1:, 1:], squares[:, 1:, 1:]))
    return ratios.real.max(axis=1)
