"""Pairings of what the reconstructions miss of the data with discrete test functions.

The test functions are polynomials, so the moments of the data give these, and their errors.
Everything here is collective.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from apost.bounds.conformity import (
    flux_jumps,
    flux_moments,
    nodal_basis,
    nodal_values,
    potential_moments,
)
from apost.bounds.fields import Flux
from apost.mesh.functions import degree_of
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array, largest, total
from apost.problem import Data
from apost.spaces.bases import flux_basis, potential_basis


class Pairing(NamedTuple):
    """An integral over the domain or its boundary, and a bound on its error."""

    value: float
    error: float


def dirichlet_mismatch(data: Data, potential: fem.Function, degree: int) -> Array:
    """The moments of u_D - s on the Dirichlet sides, and zero on the others."""
    own = potential_moments(data, potential, degree)
    return data.dirichlet_moments(degree) - own * data.is_dirichlet[..., None]


def largest_mean_mismatch(data: Data, s: fem.Function) -> float:
    """A bound on the mean of u_D - s over any Dirichlet side."""
    means = np.abs(dirichlet_mismatch(data, s, 0)[..., 0]) + data.error("u_D")
    return max(largest(data.comm, means), 0)


def pair_dirichlet(data: Data, s: fem.Function, flux: fem.Function) -> Pairing:
    """<u_D - s, t . n> over the Dirichlet part, for the flux t."""
    degree, outflow = degree_of(flux), flux_moments(data, flux)
    value = total(data.comm, dirichlet_mismatch(data, s, degree) * outflow)
    peaks = _peaks(data.cell.facet, degree, outflow)
    return Pairing(value, total(data.comm, data.error("u_D") * peaks))


def pair_levels(data: Data, flux: fem.Function) -> Pairing:
    """<u_D, t . n> + <u_R, t . n>, over the Dirichlet and Robin parts."""
    degree, outflow = degree_of(flux), flux_moments(data, flux)
    levels = data.dirichlet_moments(degree) + data.robin_moments(degree)
    errors = (data.error("u_D") + data.error("u_R")) * _peaks(data.cell.facet, degree, outflow)
    return Pairing(total(data.comm, levels * outflow), total(data.comm, errors))


def pair_gradient(data: Data, flux: fem.Function, potential: fem.Function) -> float:
    """(t, grad s), which does not depend on the shape of the cells."""
    cell, k, p = data.cell, degree_of(flux), nodal_basis(data, potential).degree
    points, weights = cell.rule((k + p) // 2 + 2)
    tables = flux_basis(cell, k).tabulate(points), potential_basis(cell, p).gradients(points)
    products = cell.volume * np.einsum("q,qia,qib->ab", weights, *tables, optimize=True)
    nodal = nodal_values(data, potential)
    return total(data.comm, np.vdot(data.spaces.read(flux) @ products, nodal - nodal[:, :1]))


def pair_source(data: Data, v: fem.Function, t: Flux | None = None) -> Pairing:
    """(f, v), or with a flux t the whole of (f - div t - c p, v) - <rho, v>.

    rho is g_N - t . n on the Neumann part, and minus the jump of t . n inside.
    """
    degree = nodal_basis(data, v).degree
    modes = nodal_values(data, v) @ potential_basis(data.cell, degree).modes().T
    source = data.source(degree)
    error = total(data.comm, data.error("f") * _peaks(data.cell, degree, modes))
    if t is None:
        return Pairing(total(data.comm, source * modes), error)
    flux = t.function
    if t.potential is not None:
        taken = data.uptake(t.potential, degree)
        source = source - taken.values
        error += total(data.comm, taken.error * _peaks(data.cell, degree, modes))
    divergence = data.spaces.read(flux) @ flux_basis(data.cell, degree_of(flux)).divergence.T
    inside = (source - _fit(divergence, modes)) * modes
    traces, moments = potential_moments(data, v, degree), flux_moments(data, flux)
    outflow = moments * data.is_neumann[..., None] + flux_jumps(data, flux, moments)
    on_sides = (data.neumann_moments(degree) - _fit(outflow, traces)) * traces
    peaks = _peaks(data.cell.facet, degree, traces[data.is_neumann])
    error += total(data.comm, data.error("g_N")[data.is_neumann] * peaks)
    return Pairing(total(data.comm, inside) - total(data.comm, on_sides), error)


def _peaks(shape: ReferenceCell, degree: int, modes: Array) -> Array:
    """A bound on the magnitude of polynomials: each orthonormal one peaks in a vertex."""
    return np.abs(modes) @ np.abs(shape.polynomials(degree, shape.vertices)).max(axis=0)


def _fit(moments: Array, like: Array) -> Array:
    """Rows of moments, cut or padded with zeros to the length of those in `like`."""
    fitted, count = np.zeros_like(like), min(moments.shape[-1], like.shape[-1])
    fitted[..., :count] = moments[..., :count]
    return fitted
