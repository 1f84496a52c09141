"""Sampling UFL expressions, a chunk of cells at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from apost.mesh.compile import compile_at
from apost.mesh.reference import reference_cell
from apost.parallel import Array

#: How many numbers a chunk of cells may take, so that it stays in the cache.
_CHUNK = 2**19


def chunks(count: int, cost: int) -> Iterator[slice]:
    """Split `count` items of `cost` numbers each; there is always at least one chunk."""
    step = max(_CHUNK // max(cost, 1), 16)
    return (slice(i, min(i + step, count)) for i in range(0, max(count, 1), step))


def is_cellwise_constant(expression: Expr) -> bool:
    """Whether the expression is made of numbers, Constants and DG0 Functions alone."""
    return all(
        t.ufl_element().embedded_superdegree == 0
        if isinstance(t, fem.Function)
        else not isinstance(t, ufl.classes.GeometricQuantity)
        for t in traverse_unique_terminals(expression)
    )


def sample(
    mesh: Mesh, expression: Expr, points: Array, cells: Array, digest: Callable[[Array], Array]
) -> Array:
    """`digest` of the values (cells, points, ...) at reference points, a chunk at a time."""
    evaluate = compile_at(mesh, expression, points)
    return np.concatenate([digest(evaluate(cells[c])) for c in chunks(len(cells), len(points))])


class SideValues(NamedTuple):
    """A scalar on sides, at points that follow the cell's own orientation of the facet.

    Attributes:
        values: One row per side.
        area: The area element, whose mean over the reference facet is the facet's area.
        nearby: The range of values on all facets of the cell, which scales their round-off.
    """

    values: Array
    area: Array
    nearby: Array


def sample_sides(
    mesh: Mesh, expression: Expr, points: Array, sides: tuple[Array, ...], margin: float = 0.0
) -> SideValues:
    """A scalar, which may hold the `FacetNormal`, at points of the reference facet.

    `sides` holds their cells and their facets. The points are moved by the share `margin` towards
    the cell's centre.
    """
    cell, (cells, facets) = reference_cell(mesh.topology.cell_name()), sides
    normal = fem.Constant(mesh, np.zeros(cell.dim))
    area = abs(ufl.JacobianDeterminant(mesh)) * ufl.JacobianInverse(mesh).T * normal
    size = ufl.sqrt(ufl.dot(area, area))
    lowered = ufl.algorithms.expand_derivatives(expression)
    pair = ufl.as_vector([ufl.replace(lowered, {ufl.FacetNormal(mesh): area / size}), size])
    evaluate = compile_at(mesh, pair, cell.inside(cell.embed(points, cell.facets), margin))
    result, nearby = np.empty((len(cells), len(points), 2)), np.empty(len(cells))
    for facet, normal.value in enumerate(cell.normals):
        rows = np.flatnonzero(facets == facet)
        own = slice(facet * len(points), (facet + 1) * len(points))
        for chunk in chunks(len(rows), len(points) * len(cell.facets)):
            values = evaluate(cells[rows[chunk]])
            result[rows[chunk]] = values[:, own]
            nearby[rows[chunk]] = np.ptp(np.nan_to_num(values[..., 0], posinf=0, neginf=0), axis=1)
    return SideValues(result[..., 0], result[..., 1], nearby)


def size(rows: Array) -> Array:
    """The largest magnitude in each row."""
    columns = np.abs(rows.T, order="C")  # many times faster than reducing along short rows
    return columns.max(axis=tuple(range(rows.ndim - 1)), initial=0)
