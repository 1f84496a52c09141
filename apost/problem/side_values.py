"""Samples of a datum on sides: its values, and the scales of its round-off."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Conditional
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.geometry import EPSILON
from apost.mesh.quadrature import size
from apost.parallel import Array, largest
from apost.problem.boundary import Part
from apost.problem.medium import Medium
from apost.proof.evaluation import margin_of


class ValueRange(NamedTuple):
    """What samples show of a datum on sides, on all ranks. It sets tolerances, and proves nothing.

    Attributes:
        least, greatest: Its extreme values; zero if there are no such sides.
        noise: How far the round-off of a position moves it.
    """

    least: float
    greatest: float
    noise: float

    @property
    def variation(self) -> float:
        """Tolerances are relative to this, so that they do not depend on the level of u."""
        return self.greatest - self.least

    @property
    def round_off(self) -> float:
        """That of a value."""
        return EPSILON * max(abs(self.least), abs(self.greatest)) + self.noise


def value_range(medium: Medium, parts: list[Part]) -> ValueRange:
    """The range of the parts' values on their sides. Collective."""
    x, comm = ufl.SpatialCoordinate(medium.mesh), medium.comm
    samples, shifts = [np.zeros(0)], [np.zeros(1)]
    for mask, value in parts:
        if isinstance(value, fem.Constant):
            samples.append(value.value.ravel())
            continue
        sides = medium.sides(mask)
        slopes = ufl.grad(sides.with_normal(value))
        shift = sum(abs(slopes[i] * x[i]) for i in range(medium.cell.dim))
        found = sides.sample(ufl.as_vector([value, shift]), medium.cell.facet.rule(4)[0])
        samples.append(found[..., 0].ravel())
        shifts.append(found[..., 1].ravel())
    values, moved = (a[np.isfinite(a)] for a in map(np.concatenate, (samples, shifts)))
    least, greatest = -largest(comm, -values), largest(comm, values)
    noise = EPSILON * largest(comm, moved)
    return ValueRange(least, greatest, noise) if least <= greatest else ValueRange(0, 0, 0)


def from_inside(medium: Medium, part: Part, points: Array) -> Array:
    """A part's values at points of the reference facet: shape (sides, points).

    Where a `conditional` may switch at a wall, they are its limits from within each cell.
    """
    sides, value = medium.sides(part.sides), part.value
    if not (medium.topology.has_walls and ufl.algorithms.extract_type(value, Conditional)):
        return _with_area(sides, value, points)[0]
    step = 4 * margin_of(medium.geometry)
    near, far = (_with_area(sides, value, points, k * step)[0] for k in (1, 2))
    return 2 * near - far


def magnitude_behind(sides: Entities, value: Expr) -> tuple[Array, Array]:
    """The magnitude of a datum behind each side, which scales its round-off; and the area."""
    behind, area = _with_area(sides, value, sides.shape.rule(2)[0], margin=0.5)
    return size(np.nan_to_num(behind, posinf=0, neginf=0)), area[:, 0]


def _with_area(sides: Entities, value: Expr, points: Array, margin: float = 0.0) -> Array:
    """The value and the area element: shape (2, sides, points)."""
    pair = ufl.as_vector([value, sides.measure])
    return sides.sample(pair, points, margin=margin).transpose(2, 0, 1)
