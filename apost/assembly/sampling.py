"""Extended fluxes as the loads of a solve: at the points of a rule, and as moments on sides."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

from apost.assembly.cells import Chunk, Quadrature, Table, transform
from apost.bounds.fields import Field
from apost.bounds.outflows import outflows
from apost.mesh.functions import is_flux
from apost.parallel import Array, total
from apost.problem import Data


def sampler(data: Data, field: Field, rule: Quadrature) -> Callable[[Chunk], tuple[Array, Array]]:
    """A function from a chunk to both `Field.expressions`, of shape (cells, points, dim).

    They are pulled back as a flux and as a gradient, so their product includes |det J|.
    """
    tables = [Table(rule, _tabulate(f, rule.points)) for _, f in field.terms]
    g, gravity = field.gravity, None
    if g is not None:
        gravity = data.geometry.frame.compile_at(ufl.Jacobian(data.mesh).T * g, rule.points)

    def at(chunk: Chunk) -> tuple[Array, Array]:
        cells = data.cells[chunk.cells]
        sigma = inverse_K_sigma = np.zeros((len(cells), *rule.points.shape))
        if gravity:
            inverse_K_sigma = gravity(cells)
            sigma = transform(chunk.stiffness, inverse_K_sigma)
        for (sign, f), table in zip(field.terms, tables, strict=True):
            values = table(sign * data.spaces.read(f, chunk.cells))
            if is_flux(f):
                sigma = sigma + values
                inverse_K_sigma = inverse_K_sigma + transform(chunk.mass, values)
            else:
                sigma = sigma - transform(chunk.stiffness, values)
                inverse_K_sigma = inverse_K_sigma - values
        return sigma, inverse_K_sigma

    return at


def _tabulate(function: fem.Function, points: Array) -> Array:
    table = function.ufl_element().basix_element.tabulate(1, points)
    return table[0].mT if is_flux(function) else table[1:, :, :, 0].transpose(1, 0, 2)


def outflow_moments(data: Data, field: Field, degree: int, *, as_drop: bool = False) -> Array:
    """The moments of the field's `outflows`: shape (cells, facets, moments). Collective.

    With `as_drop`, they are those of outflow / conductance on the reference facet.
    """
    moments = np.zeros((*data.is_robin.shape, data.cell.facet.dimension(degree)))
    for sides, conductance, (outflow,), _ in outflows(data, field):
        if not isinstance(outflow, ufl.classes.Zero):
            density = outflow / conductance if as_drop else outflow
            moments += data.side_moments(density, sides, degree, weighted=not as_drop)
    return moments


def rough_norm(data: Data, field: Field) -> float:
    """The norm of an extended flux within the cells, by a coarse rule and unproven. Collective."""
    rule = Quadrature(data, field.degree, margin=0)
    at = sampler(data, field, rule)
    squares = sum(np.vecdot(*at(chunk)).sum(axis=0) @ rule.weights for chunk in rule)
    return max(total(data.comm, squares), 0) ** 0.5
