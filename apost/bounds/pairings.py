"""Pairings of what the reconstructions miss of the data with discrete test functions.

The test functions are polynomials, so the moments of the data give these, and their errors.
Everything here is collective.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from apost.bounds.fields import Flux
from apost.mesh.functions import degree_of
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array, total
from apost.problem import Data
from apost.spaces.bases import flux_basis, potential_basis


class Pairing(NamedTuple):
    """An integral over the domain or its boundary, and a bound on its error."""

    value: float
    error: float


def flux_moments(data: Data, flux: fem.Function) -> Array:
    """The outward moments on each side."""
    trace = flux_basis(data.cell, degree_of(flux)).trace
    return np.tensordot(data.spaces.read(flux), trace, axes=(1, 2))


def _nodal(data: Data, potential: fem.Function) -> Array:
    return data.spaces.values(potential, potential_basis(data.cell, degree_of(potential)).nodes)


def potential_moments(data: Data, potential: fem.Function, degree: int) -> Array:
    """The moments up to this degree on each side."""
    moments = potential_basis(data.cell, degree_of(potential)).moments(degree)
    return np.tensordot(_nodal(data, potential), moments, axes=(1, 2))


def dirichlet_mismatch(data: Data, potential: fem.Function, degree: int) -> Array:
    """The moments of u_D - s on the Dirichlet sides, and zero on the others."""
    own = potential_moments(data, potential, degree)
    return data.dirichlet_moments(degree) - own * data.is_dirichlet[..., None]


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
    cell, k, p = data.cell, degree_of(flux), degree_of(potential)
    points, weights = cell.rule((k + p) // 2 + 2)
    tables = flux_basis(cell, k).tabulate(points), potential_basis(cell, p).gradients(points)
    products = cell.volume * np.einsum("q,qia,qib->ab", weights, *tables, optimize=True)
    nodal = _nodal(data, potential)
    return total(data.comm, np.vdot(data.spaces.read(flux) @ products, nodal - nodal[:, :1]))


def pair_source(data: Data, v: fem.Function, t: Flux | None = None) -> Pairing:
    """(f, v), or with a flux t the whole of (f - div t - c p, v) - <g_N - t . n, v>."""
    degree = degree_of(v)
    modes = _nodal(data, v) @ potential_basis(data.cell, degree).modes().T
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
    traces = potential_moments(data, v, degree)[data.is_neumann]
    outflow = _fit(flux_moments(data, flux)[data.is_neumann], traces)
    boundary = (data.neumann_moments(degree)[data.is_neumann] - outflow) * traces
    peaks = _peaks(data.cell.facet, degree, traces)
    error += total(data.comm, data.error("g_N")[data.is_neumann] * peaks)
    return Pairing(total(data.comm, inside) - total(data.comm, boundary), error)


def _peaks(shape: ReferenceCell, degree: int, modes: Array) -> Array:
    """A bound on the magnitude of polynomials: each orthonormal one peaks in a vertex."""
    return np.abs(modes) @ np.abs(shape.polynomials(degree, shape.vertices)).max(axis=0)


def _fit(moments: Array, like: Array) -> Array:
    """Rows of moments, cut or padded with zeros to the length of those in `like`."""
    return np.pad(moments, ((0, 0), (0, like.shape[1])))[:, : like.shape[1]]
