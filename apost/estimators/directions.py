"""Along which of its axes a quadrilateral or a hexahedron is worth halving."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from apost.assembly.cells import Quadrature
from apost.assembly.sampling import sampler
from apost.estimators.result import Estimate
from apost.mesh.functions import degree_of
from apost.mesh.quadrature import is_cellwise_constant
from apost.parallel import Array
from apost.problem import Data

#: An axis is halved if it has this share of the error of the cell's worst axis.
_SHARE = 0.5
#: A cell that is thinner than this share of its diameter is halved along all axes.
_THINNEST = 1e-6


def rough_axes(data: Data, estimate: Estimate) -> Array:
    """The mask, of shape (cells, dim), of the reference axes along which the error varies.

    The gap t + K grad s, and what f has beyond div t, are expanded in Legendre polynomials. An axis
    gets the energy of each one times the square of its degree along that axis. Near a singular edge
    that leaves out the edge's own direction. The boundary terms count for all axes. Collective.
    """
    dim, gap = data.cell.dim, estimate.found.bound.gap
    rule, n = Quadrature(data, gap.degree, margin=0), gap.degree + 1
    degrees = np.indices([n] * dim).reshape(dim, -1)
    legendre = legvander(2 * rule.points - 1, n - 1) * np.sqrt(2 * np.arange(n) + 1)
    tests = rule.weights * legendre[:, np.arange(dim)[:, None], degrees].prod(axis=1).T

    def shares(energies: Array) -> Array:
        variation = energies @ (degrees**2).T
        return variation / variation.max(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)

    def part(name: str) -> Array:
        return data.spaces.read(estimate.local_part(name))

    energies, at = np.empty((data.num_cells, len(tests))), sampler(data, gap, rule)
    for chunk in rule:
        flux, gradient = at(chunk)
        energies[chunk.cells] = np.vecdot(tests @ flux, tests @ gradient).clip(min=0)
    errors = shares(energies) * energies.sum(axis=1, keepdims=True)
    if not is_cellwise_constant(data.f):
        beyond = tests.T * (degrees.max(axis=0) > degree_of(estimate.found.bound.t.function))
        modes = data.all_cells.sample(data.f, rule.points, lambda f: f @ beyond)
        errors += shares(np.nan_to_num(modes) ** 2) * part("source") ** 2
    errors += (part("dirichlet") + part("neumann")) ** 2
    thin = data.geometry.thickness < _THINNEST * data.geometry.diameters
    return (errors >= _SHARE * errors.max(axis=1, keepdims=True)) | thin[:, None]
