"""Norms and inner products on each cell, stated in UFL and integrated with a proven error."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.bounds.fields import Field, summed
from apost.bounds.outflows import outflows
from apost.mesh.functions import degree_of
from apost.mesh.geometry import EPSILON
from apost.mesh.quadrature import size
from apost.parallel import Array, largest, total
from apost.problem import Data
from apost.problem.permeability import divisors
from apost.proof.integration import Integrals, integrate
from apost.spaces.bases import flux_basis

#: The error that a squared norm aims at, as a share of it. The proven error is added to it.
ACCURACY = 1e-4


def over_cells(
    data: Data,
    integrand: Expr,
    degree: int,
    floor: Array | float,
    *,
    rtol: float = ACCURACY,
    over: Sequence[Expr] = (),
    magnitude: Array | None = None,
) -> Integrals:
    """The integral of a product of two factors over each owned cell. Collective.

    Args:
        data: The problem's data.
        integrand: The product.
        degree: The degree of a factor's leading part.
        floor: An error, per cell, that is too small to matter.
        rtol: The relative error to aim at.
        over: What the integrand divides by, besides the Jacobian determinant.
        magnitude: A bound on the integral of |integrand|, unless that is never negative.
    """
    cells = data.all_cells
    return integrate(
        cells,
        integrand * cells.measure,
        data.points_per_axis(degree + 1),
        rtol=rtol,
        floor=floor,
        divisors=[ufl.JacobianDeterminant(data.mesh), *over],
        magnitude=magnitude,
    )


def squared_norm(data: Data, field: Field, floor: Array | float) -> Integrals:
    """The energy (a, a) of an extended flux on each owned cell, with its sides. Collective."""
    return with_sides(energy_in_cells(data, field, floor), on_sides(data, [field], floor))


def inner(data: Data, a: Field, b: Field, magnitude: Array, floor: Array) -> Integrals:
    """The inner product (a, b) of the energy on each owned cell, to within `floor`. Collective.

    `magnitude` is at least the product of their norms there.
    """
    if not (a and b):
        return Integrals(*np.zeros((2, data.num_cells)))
    integrand, degree = _density(data, a, b)
    in_cells = over_cells(
        data, integrand, degree, floor, rtol=1e-13, over=divisors(data.K), magnitude=magnitude
    )
    return with_sides(in_cells, on_sides(data, [a, b], floor))


def energy_in_cells(data: Data, field: Field, floor: Array | float) -> Integrals:
    """(K^-1 sigma, sigma) + (c p, p) on each owned cell. Collective."""
    if not field:
        return Integrals(*np.zeros((2, data.num_cells)))
    return over_cells(data, *_density(data, field, field), floor, over=divisors(data.K))


def _density(data: Data, a: Field, b: Field) -> tuple[Expr, int]:
    """K^-1 sigma_a . sigma_b + c p_a p_b, and the degree of a factor's leading part."""
    density = ufl.dot(a.expressions(data.K)[1], b.expressions(data.K)[0])
    degree = max(a.degree, b.degree) + (not data.permeability.constant)
    if data.reaction is not None and a.reacting and b.reacting:
        density += data.reaction * summed(a.reacting) * summed(b.reacting)
        degree = max(degree, *(degree_of(p) for _, p in a.reacting + b.reacting))
    return density, degree


def on_sides(
    data: Data, fields: list[Field], floor: Array | float, exact: Expr | None = None
) -> Integrals:
    """The energy of one field, or the inner product of two, on each side. Collective.

    Its arrays have the shape (cells, facets). `exact` is as for `outflows`.
    """
    values, error = np.zeros((2, *data.is_robin.shape))
    obstacle, floors, is_square = None, np.broadcast_to(floor, data.num_cells), len(fields) == 1
    for mask, conductance, flows, degree in outflows(data, *fields, exact=exact):
        if any(isinstance(flow, ufl.classes.Zero) for flow in flows):
            continue
        sides = data.sides(mask)
        found = integrate(
            sides,
            flows[0] * flows[-1] / conductance * sides.measure,
            degree + 4,
            rtol=ACCURACY if is_square else 1e-13,
            floor=floors[sides.cells],
            divisors=[ufl.JacobianDeterminant(data.mesh)] * is_square,
        )
        values[mask], error[mask], obstacle = found.values, found.error, obstacle or found.obstacle
    return Integrals(values, error, obstacle)


def with_sides(in_cells: Integrals, sides: Integrals) -> Integrals:
    """The integrals over each cell and over its sides together."""
    return Integrals(
        in_cells.values + sides.values.sum(axis=1),
        in_cells.error + sides.error.sum(axis=1),
        in_cells.obstacle or sides.obstacle,
    )


def divergence(data: Data, flux: fem.Function) -> Expr:
    """div t. UFL's own div would differentiate the Piola map, at several times the cost."""
    degree = degree_of(flux)
    modes = data.spaces.read(flux) @ flux_basis(data.cell, degree).divergence.T / data.cell.volume
    on_reference_cell = data.spaces.from_modes("DG", degree, modes, "divergence")
    return on_reference_cell / abs(ufl.JacobianDeterminant(data.mesh))


def upper_root(squares: Integrals) -> Array:
    """Upper bounds on norms, from their squares."""
    return np.sqrt((squares.values + squares.error).clip(min=0))


def lower_root(squares: Integrals) -> Array:
    """Lower bounds on norms, from their squares."""
    return np.sqrt((squares.values - squares.error).clip(min=0))


def norm(data: Data, local: Array) -> float:
    """The root of the sum of squares over all cells. Collective."""
    return float(np.sqrt(total(data.comm, local**2)))


def round_off(data: Data, potential: fem.Function) -> Array:
    """The squared energy, per cell, of a generous round-off in this potential. Collective.

    Its values are off by their own round-off, and by that of their positions times their variation
    in the cell. K times its gradient is off relative to the greatest eigenvalue, in any direction.
    """
    geometry, K, values = data.geometry, data.permeability, data.spaces.read(potential)
    variation = size(values - values[:, :1])
    level = largest(data.comm, np.abs(potential.x.array))
    jitter = 100 * EPSILON * level + 10 * data.noise * variation
    stiffness = np.einsum("cii->c", data.centre_metric)
    if data.gravity is not None:  # as much as the potential whose gradient it is
        g = data.all_cells.sample(data.gravity, data.cell.centre[None])[:, 0]
        variation = variation + size(g) * geometry.diameters
        jitter += 100 * EPSILON * variation
    squares = stiffness * (jitter**2 + K.greatest / K.least * (100 * EPSILON * variation) ** 2)
    if data.lower_order:
        squares += data.conductances.sum(axis=1) * jitter**2
    return squares
