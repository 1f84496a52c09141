"""Polynomials on the unit cube, by their Bernstein coefficients, between which they lie.

Coefficients have one axis per axis of the cube, then one for the boxes: (k + 1, ..., k + 1, boxes).
A simplex is the image of the cube under the collapsing map of `ReferenceCell.lattice`.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from math import comb
from typing import Any

import basix
import numpy as np

from apost.mesh.bernstein import along_axes, bernstein, from_values, nodes
from apost.mesh.reference import ReferenceCell, reference_cell
from apost.parallel import Array
from apost.proof.balls import Ball


def to_values(coefficients: Array, t: Array) -> Array:
    """The values on the grid of the points t."""
    level = coefficients[(0,) * (coefficients.ndim - 1)]
    if np.array_equal(t, (0, 1)):
        return along_axes(bernstein(len(coefficients) - 1, t), coefficients)
    values = along_axes(bernstein(len(coefficients) - 1, t), coefficients - level)
    values += level
    return values


def restriction(degree: int, low: Array, high: Array) -> Array:
    """From coefficients on [0, 1] to those on [low, high]: shape (new, old, boxes).

    Row i holds the powers of z in (1 - low + low z)^(degree - i) (1 - high + high z)^i.
    """
    matrix = np.zeros((degree + 1, degree + 1, len(low)))
    matrix[:, 0] = 1
    for factor in range(degree):
        t = np.where(np.arange(degree + 1)[:, None, None] > factor, high, low)
        shifted = t * matrix[:, :-1]
        matrix *= 1 - t
        matrix[:, 1:] += shifted
    return matrix


def ball_along_axes(coefficients: Array, reaches: Array) -> Ball:
    """The enclosure with one direction per axis, whose unit is half the side of the cube."""
    degree, axes = len(coefficients) - 1, tuple(range(coefficients.ndim - 1))
    radius = np.zeros((len(axes), len(reaches), coefficients.shape[-1]))
    for axis in axes:
        differences = coefficients
        for order in range(1, degree + 1):  # Taylor's series, with each derivative at its largest
            differences = np.diff(differences, axis=axis)
            weights = comb(degree, order) * (reaches / 2) ** order
            radius[axis] += weights[:, None] * np.abs(differences).max(axis=axes)
    return Ball(coefficients.min(axis=axes), coefficients.max(axis=axes), radius)


def ball_along_rays(coefficients: Array, reaches: Array) -> Ball:
    """On a simplex, the enclosure about its centre, for all rays from there to its boundary."""
    degree, dim = len(coefficients) - 1, coefficients.ndim - 1
    flat = coefficients.reshape((degree + 1) ** dim, -1)
    parts = np.abs(_homogeneous_parts(dim, degree) @ (flat - flat[0])).max(axis=1)
    radius = reaches[:, None] ** np.arange(1, degree + 1) @ parts
    return Ball(flat.min(axis=0), flat.max(axis=0), radius[None])


@cache
def _homogeneous_parts(dim: int, degree: int) -> Array:
    """From coefficients to those of the part of each degree from 1 on, about the centre."""
    simplex = reference_cell(("interval", "triangle", "tetrahedron")[dim - 1])
    powers = np.array([p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree])
    offsets = simplex.lattice(nodes(degree)) - simplex.centre
    monomials = np.prod(offsets[:, None] ** powers, axis=2).reshape(*[degree + 1] * dim, -1)
    basis = from_values(monomials).reshape(-1, len(powers))
    expand = np.linalg.pinv(basis)
    return np.stack([basis * (powers.sum(axis=1) == j) @ expand for j in range(1, degree + 1)])


@cache
def legendre_expansion(shape: ReferenceCell, degree: int, order: tuple[int, ...]) -> Array:
    """`shape.polynomials` in products of Legendre polynomials of the cube: (products, functions).

    The cube's corners go to the shape's vertices in this `order`.
    """
    points = shape.hats(shape.lattice(nodes(degree)))[0] @ shape.vertices[list(order)]
    values = shape.polynomials(degree, points).reshape(*[degree + 1] * shape.dim, -1)
    fit = np.linalg.inv(np.polynomial.legendre.legvander(2 * nodes(degree) - 1, degree))
    return along_axes(fit, values).reshape(len(points), -1)


def tabulate(element: Any, component: int, orders: tuple[int, ...], points: Array) -> Array:
    """A derivative of one component of an element's basis, at points: shape (points, dofs)."""
    scalar, _, _ = element.get_component_element(component)
    table = scalar.tabulate(sum(orders), np.ascontiguousarray(points))[basix.index(*orders)]
    return np.where(np.abs(table - table.round()) < 1e-14, table.round(), table)


@cache
def degrees_of(element: Any, component: int, orders: tuple[int, ...]) -> Array | None:
    """The degrees along the axes of what `tabulate` gives, or its total one; None if it is zero."""
    cell, top = reference_cell(element.cell_type.name), element.embedded_superdegree
    if cell.is_simplex:
        top = element.get_component_element(component)[0].embedded_superdegree
        return np.array([top - sum(orders)]) if sum(orders) <= top else None
    table = tabulate(element, component, orders, cell.lattice(nodes(top)))
    fit = np.linalg.inv(np.polynomial.legendre.legvander(2 * nodes(top) - 1, top))
    modes = np.abs(along_axes(fit, table.reshape(*[top + 1] * cell.dim, -1))).max(axis=-1)
    present = np.argwhere(modes > max(1e-10 * modes.max(), 1e-12))
    return present.max(axis=0) if len(present) else None
