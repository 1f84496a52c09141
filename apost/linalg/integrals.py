"""Integrals of UFL expressions over each cell, with rules that are raised until they agree."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.linalg.fields import Field
from apost.mesh.functions import degree_of
from apost.mesh.geometry import EPSILON
from apost.mesh.quadrature import Settled, ladder, sample, settle, stack
from apost.parallel import Array, largest, total
from apost.problem import Data

#: How closely two rules must agree on a squared norm. Their difference is added to it.
AGREEMENT = 1e-4


def integrate(
    data: Data,
    integrand: Expr,
    degree: int,
    floor: Array | float,
    *,
    exact: bool = False,
    verify: bool = True,
) -> Settled:
    """The integral over each owned cell. Collective.

    Args:
        data: The problem's data.
        integrand: A product of two factors.
        degree: The degree of a factor's leading part.
        floor: The difference between two rules that is too small to matter, per cell.
        exact: Whether the factors are polynomials of that degree where the metric is constant.
        verify: Whether agreement will be asked for. If not, the rules take longer strides.
    """
    density = integrand * abs(ufl.JacobianDeterminant(data.mesh)) * data.cell.volume

    def evaluate(rules: Sequence[int], cells: Array) -> Array:
        points, weights = stack(data.cell, rules)
        return sample(data.mesh, density, points, cells, lambda values: values @ weights.T)

    rules = [degree + 1]
    if not (exact and data.uniform):
        rules = ladder(data.points_per_axis(degree + 1), data.cell.dim)
    if not verify:
        rules = rules[:2] + rules[-1:1:-2][::-1]
    suspect = data.suspect_K if exact else data.suspect
    return settle(
        data.comm, evaluate, data.num_cells, rules, rtol=AGREEMENT, floor=floor, suspect=suspect
    )


def inner(data: Data, a: Field, b: Field, floor: Array | float) -> Settled:
    """(K^-1 a, b) on each owned cell. Collective."""
    if not (a and b):
        return Settled(np.zeros(data.num_cells), np.zeros(data.num_cells), True)
    integrand = ufl.dot(a.expressions(data.K)[1], b.expressions(data.K)[0])
    return integrate(data, integrand, max(a.degree, b.degree), floor, exact=True)


def energy_error(data: Data, field: Field, exact: Expr, floor: Array | float) -> Array:
    """The K^-1 norm of the field's difference from -K grad `exact`, on each cell. Collective."""
    sigma, gamma = field.expressions(data.K)
    gradient = ufl.grad(exact)
    integrand = ufl.dot(gamma + gradient, sigma + data.K * gradient)
    return np.sqrt(
        integrate(data, integrand, field.degree + 2, floor, verify=False).values.clip(min=0)
    )


def upper_root(squares: Settled) -> Array:
    """Norms from their squares, erring upwards by what the last two rules differed."""
    return np.sqrt((squares.values + squares.change).clip(min=0))


def norm(data: Data, local: Array) -> float:
    """The root of the sum of squares over all cells. Collective."""
    return float(np.sqrt(total(data.comm, local**2)))


def round_off(data: Data, potential: fem.Function) -> Array:
    """The squared energy, per cell, of a generous round-off in this potential. Collective."""
    geometry, K, dim = data.geometry, data.permeability, data.cell.dim
    extent = total(data.comm, geometry.volumes) ** (1 / dim)
    share = EPSILON + geometry.noise * geometry.diameters / extent
    jitter = 100 * share * largest(data.comm, np.abs(potential.x.array))
    shape = geometry.diameters ** (2 * dim - 2) / geometry.volumes
    return K.greatest**2 / K.least * shape * jitter**2


def remove_mean(data: Data, potential: fem.Function) -> fem.Function:
    """Give a nodal potential zero mean, in place, if no Dirichlet part fixes it. Collective."""
    if data.floating:
        volumes = data.geometry.volumes
        floor = 100 * data.geometry.noise * largest(data.comm, np.abs(potential.x.array)) * volumes
        integrals = integrate(data, potential, degree_of(potential) + 1, floor, exact=True).values
        potential.x.array[:] -= total(data.comm, integrals) / total(data.comm, volumes)
    return potential
