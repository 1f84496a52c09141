"""A constant matrix that is no less than the metric G = |det J| J^-1 K J^-T anywhere in a cell."""

from __future__ import annotations

import numpy as np
import ufl
from ufl.core.expr import Expr

from apost.mesh.bernstein import grid, hull
from apost.mesh.entities import Entities
from apost.mesh.geometry import EPSILON, adjugate, det
from apost.parallel import Array
from apost.problem import Data
from apost.problem.permeability import factors
from apost.proof.eigenvalues import least_eigenvalue


def upper_metric(data: Data, chosen: Array) -> tuple[Array, Array]:
    """A multiple of G at the centre of each chosen cell; and where it is not proven. Collective."""
    at_centre = data.centre_metric[chosen]
    growth, unproven = np.ones(len(chosen)), np.zeros(len(chosen), bool)
    if data.uniform:
        return at_centre, unproven
    cells, K = Entities.of_cells(data.topology, data.geometry, chosen), data.permeability
    if not (K.constant or K.reason):
        growth *= _growth_of_K(cells, data.K, K.centre[chosen])
    if not data.geometry.affine:
        of_map, unproven = _growth_of_map(cells, K.centre[chosen], at_centre)
        growth *= of_map
    return growth[:, None, None] * at_centre, unproven


def _whitening(matrices: Array) -> Array:
    """F with F M F^T = I."""
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return vectors.mT / np.sqrt(np.maximum(eigenvalues, EPSILON * eigenvalues[:, -1:]))[..., None]


def _growth_of_K(cells: Entities, K: Expr, at_centre: Array) -> Array:
    """By what factor K may exceed its value at the centre.

    The greatest eigenvalue of a matrix is minus the least of its negative.
    """
    scalar, matrix = factors(K)
    if matrix is None:
        return -least_eigenvalue(cells, -scalar).proven / at_centre[:, 0, 0]
    growth = -least_eigenvalue(cells, -matrix, _whitening(at_centre)).proven
    return growth * (1 if scalar == 1 else -least_eigenvalue(cells, -scalar).proven)


def _growth_of_map(cells: Entities, K: Array, at_centre: Array) -> tuple[Array, Array]:
    """The same for adj(J) K adj(J)^T / |det J| with K constant; and where det J may vanish.

    Its greatest eigenvalue is a convex function of the pair (adj J, det J), so it is no more than
    at one of their Bernstein coefficients.
    """
    cell, dim, count = cells.cell, cells.cell.dim, len(cells)
    degree = dim * cells.mesh.ufl_domain().ufl_coordinate_element().degree
    points = grid(cell, degree)
    J = cells.sample(ufl.Jacobian(cells.mesh), points).reshape(-1, dim, dim)

    def coefficients(values: Array) -> Array:
        """From rows (cells x points, ...) to (points, cells, ...)."""
        on_grid = np.moveaxis(values.reshape(count, len(points), *values.shape[1:]), 1, 0)
        return hull(cell, degree, on_grid)

    rows = _whitening(at_centre) @ coefficients(adjugate(J))
    greatest = np.linalg.eigvalsh((rows * K if K.shape[1] == 1 else rows @ K) @ rows.mT)[..., -1]
    volumes = coefficients(det(J)) * cells.geometry.sign[cells.cells]
    least = 1e-6 * volumes.max(axis=0)
    return (greatest / np.maximum(volumes, least)).max(axis=0), (volumes < least).any(axis=0)
