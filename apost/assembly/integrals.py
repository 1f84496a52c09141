"""Integrals of UFL expressions over each cell, with rules that are raised until they agree.

DOLFINx evaluates each integrand on the first two rules, which settle any data that the mesh
resolves. On the rules after those, compiling a table of every element at thousands of points
would take far longer than using it. There DOLFINx evaluates the data alone, and the discrete
fields are added to it from their reference tables.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.assembly.bases import flux_basis
from apost.assembly.cells import Chunk, Quadrature, transform
from apost.assembly.fields import Field
from apost.mesh.compile import compile_at
from apost.mesh.functions import degree_of
from apost.mesh.geometry import EPSILON
from apost.mesh.quadrature import (
    Settled,
    chunks,
    is_cellwise_constant,
    ladder,
    sample,
    settle,
    stack,
)
from apost.parallel import Array, largest, total
from apost.problem import Data

#: How closely two rules must agree on a squared norm. Their difference is added to it.
AGREEMENT = 1e-4

#: From a rule, to a function that gives the integrand times |det J| at its points on a chunk.
Density = Callable[[Quadrature], Callable[[Chunk], Array]]


def integrate(
    data: Data,
    integrand: Expr,
    degree: int,
    floor: Array | float,
    *,
    exact: bool = False,
    density: Density | None = None,
) -> Settled:
    """The integral over each owned cell. Collective.

    Args:
        data: The problem's data.
        integrand: A product of two factors.
        degree: The degree of a factor's leading part.
        floor: The difference between two rules that is too small to matter, per cell.
        exact: Whether the factors are polynomials of that degree where the metric is constant.
        density: The same integrand for the finer rules.
    """
    weighted = integrand * abs(ufl.JacobianDeterminant(data.mesh)) * data.cell.volume
    rungs = ladder(data.points_per_axis(degree + 1), data.cell.dim)

    def evaluate(rules: Sequence[int], cells: Array) -> Array:
        if density is None or rules[0] <= rungs[0]:
            points, weights = stack(data.cell, rules)
            return sample(data.mesh, weighted, points, cells, lambda values: values @ weights.T)
        rule = Quadrature(data, rules[0] - 1, margin=0)
        at, parts = density(rule), chunks(len(cells), 8 * len(rule.weights))
        return np.concatenate([at(rule.chunk(cells[c])) @ rule.weights for c in parts])[:, None]

    rules = [degree + 1] if exact and data.uniform else rungs
    suspect = data.suspect_K if exact else data.suspect
    return settle(
        data.comm, evaluate, data.num_cells, rules, rtol=AGREEMENT, floor=floor, suspect=suspect
    )


def inner(data: Data, a: Field, b: Field, floor: Array | float) -> Settled:
    """(K^-1 a, b) on each owned cell. Collective."""
    if not (a and b):
        return Settled(np.zeros(data.num_cells), np.zeros(data.num_cells), True)

    def density(rule: Quadrature) -> Callable[[Chunk], Array]:
        first, second = a.sampler(data, rule), b.sampler(data, rule)
        return lambda chunk: np.einsum("cqi,cqi->cq", first(chunk)[1], second(chunk)[0])

    integrand = ufl.dot(a.expressions(data.K)[1], b.expressions(data.K)[0])
    return integrate(data, integrand, max(a.degree, b.degree), floor, exact=True, density=density)


def energy_error(data: Data, field: Field, exact: Expr, floor: Array | float) -> Array:
    """The K^-1 norm of the field's difference from -K grad `exact`, on each cell. Collective."""
    gradient = ufl.grad(exact)

    def density(rule: Quadrature) -> Callable[[Chunk], Array]:
        discrete = field.sampler(data, rule)
        given = compile_at(data.mesh, ufl.Jacobian(data.mesh).T * gradient, rule.points)

        def at(chunk: Chunk) -> Array:
            error = discrete(chunk)[1] + given(data.cells[chunk.cells])
            return np.einsum("cqi,cqi->cq", error, transform(chunk.stiffness, error))

        return at

    sigma, gamma = field.expressions(data.K)
    integrand = ufl.dot(gamma + gradient, sigma + data.K * gradient)
    constant = isinstance(gradient, ufl.classes.Zero)
    squares = integrate(
        data, integrand, field.degree + 2, floor, density=None if constant else density
    )
    return np.sqrt(squares.values.clip(min=0))


def source_misfit(data: Data, flux: fem.Function, floor: Array | float) -> Settled:
    """The squared L2 norm of f - div t on each cell. Collective."""
    degree, volume = degree_of(flux), abs(ufl.JacobianDeterminant(data.mesh))
    modes = data.spaces.read(flux) @ flux_basis(data.cell, degree).divergence.T / data.cell.volume
    # UFL's own div would differentiate the Piola map, at several times the cost.
    div_t = data.spaces.from_modes("DG", degree, modes, "divergence") / volume

    def density(rule: Quadrature) -> Callable[[Chunk], Array]:
        table = data.cell.polynomials(degree, rule.points).T
        given = compile_at(data.mesh, ufl.as_vector([data.f, volume]), rule.points)

        def at(chunk: Chunk) -> Array:
            f, size = np.moveaxis(given(data.cells[chunk.cells]), 2, 0)
            return (f - modes[chunk.cells] @ table / size) ** 2 * size

        return at

    exact = is_cellwise_constant(data.f)
    leading = degree if exact else degree + 2
    return integrate(data, (data.f - div_t) ** 2, leading, floor, exact=exact, density=density)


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
