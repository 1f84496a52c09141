"""A broken potential from a flux, cell by cell."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.cells import Quadrature, Table
from apost.assembly.sampling import sampler
from apost.bounds.fields import Field
from apost.mesh.functions import degree_of, is_flux
from apost.parallel import Array
from apost.problem import Data
from apost.spaces.bases import potential_basis


def broken_potential(
    data: Data, function: fem.Function, means: fem.Function | None, degree: int
) -> Array:
    """The nodal values of a potential; or, for a flux, of one that nearly causes it. Collective.

    The latter is a least-squares fit on the reference cell, with the cell means of `means`.
    """
    cell, basis = data.cell, potential_basis(data.cell, degree)
    if not is_flux(function):
        return data.spaces.values(function, basis.nodes)
    field = Field.of(function) - Field.drive(data)
    rule = Quadrature(data, max(degree - cell.is_simplex, field.degree), margin=0)
    to_nodes = cell.polynomials(degree, basis.nodes)[:, 1:]
    table = Table(rule, basis.gradients(rule.points) @ to_nodes)
    # The metric of a regular simplex makes the fit independent of the order of its vertices.
    metric = np.eye(cell.dim) - cell.is_simplex / (cell.dim + 1)
    tests = Table(rule, metric @ table.values)
    fit = np.linalg.solve(tests.test(table.values.transpose(2, 0, 1)), to_nodes.T)
    sample = sampler(data, field, rule)
    values = np.concatenate([-tests.test(sample(chunk)[1]) @ fit for chunk in rule])
    if means is not None:
        points, weights = cell.rule(degree_of(means) + 1)
        values += (data.spaces.values(means, points) @ weights)[:, None]
    return values
