"""The Bernstein coefficients of polynomials on the unit cube, in whose convex hull they lie."""

from __future__ import annotations

from functools import cache
from math import comb

import numpy as np

from apost.mesh.reference import ReferenceCell, lobatto
from apost.parallel import Array


@cache
def nodes(degree: int) -> Array:
    """The points of [0, 1] whose values fix a polynomial of this degree."""
    return lobatto(degree + 1) if degree else np.array([0.5])


def bernstein(degree: int, t: Array) -> Array:
    """The basis at points of [0, 1]: shape (points, degree + 1)."""
    j, t = np.arange(degree + 1), t[:, None]
    return np.array([comb(degree, i) for i in j]) * t**j * (1 - t) ** (degree - j)


def along_axes(matrix: Array, array: Array) -> Array:
    """Apply one matrix along each axis but the last."""
    (new, old), axes, count = matrix.shape, array.ndim - 1, array.shape[-1]
    for axis in range(axes):
        array = matrix @ array.reshape(new**axis, old, old ** (axes - 1 - axis) * count)
    return array.reshape(*[new] * axes, count)


def from_values(values: Array) -> Array:
    """The coefficients, from the values on the grid of `nodes`."""
    degree = len(values) - 1
    if degree <= 1:
        return values
    level = values[(0,) * (values.ndim - 1)]  # a constant stays exactly one
    return level + along_axes(np.linalg.inv(bernstein(degree, nodes(degree))), values - level)


def grid(shape: ReferenceCell, degree: int, pieces: int = 1) -> Array:
    """The points whose values `hull` takes: the `nodes` of so many pieces along each axis."""
    return shape.lattice((np.arange(pieces)[:, None] + nodes(degree)).ravel() / pieces)


def hull(shape: ReferenceCell, degree: int, values: Array, pieces: int = 1) -> Array:
    """From the values (points, ...) of polynomials on the `grid`, their coefficients on all pieces.

    The degree is the total one on a simplex, and otherwise that along each axis.
    """
    if degree <= 1:
        return values
    matrix = np.kron(np.eye(pieces), np.linalg.inv(bernstein(degree, nodes(degree))))
    changes = (values - values[0]).reshape(*[len(matrix)] * shape.dim, values[0].size)
    return values[0] + along_axes(matrix, changes).reshape(values.shape)
