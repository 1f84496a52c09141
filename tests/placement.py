"""The unit box stretched, scaled and moved, with units for K and u, and a level of u."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from support import cellwise


class Placement:
    """Moves the mesh, at random. The factors are powers of two, so that planes stay exact.

    Attributes:
        x: The coordinates of the unit box, in UFL.
        sides: The lengths of the box.
        K, u: The units of those, as numbers.
        level: What is added to all potentials.
    """

    def __init__(self, rng, mesh):
        self.mesh, self.dim = mesh, mesh.geometry.dim
        self.length = 2.0 ** (rng.integers(-20, 14) * (rng.random() < 0.5))
        self.sides = np.full(self.dim, self.length)
        self.sides[rng.integers(self.dim)] /= 2.0 ** rng.choice([0, 0, 0, 3, 7, 10, 14])
        self.offset = (
            self.sides * rng.choice([0, 0, 2.0**10, 2.0**20]) * rng.choice([-1, 1], self.dim)
        )
        self.K, self.u = 10 ** (rng.uniform([-15, -6], [6, 6]) * (rng.random() < 0.5))
        self.level = self.u * rng.choice([1, 1, 1e3, 1e6]) * rng.normal()
        x = mesh.geometry.x[:, : self.dim]
        x[:] = self.offset + self.sides * x
        offset, sides = self.constant(self.offset), self.constant(self.sides)
        self.x = ufl.elem_div(ufl.SpatialCoordinate(mesh) - offset, sides)

    def __str__(self):
        aspect, distance = self.length / self.sides.min(), np.abs(self.offset / self.sides).max()
        units = f"length {self.length:.0e}, K {self.K:.0e}, u {self.u:.0e}"
        return f"aspect {aspect:.0f}, distance {distance:.0e}, {units}, level {self.level:.0e}"

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, float))

    def unit(self, points, axis):
        """A coordinate of the unit box, at points of shape (3, n)."""
        return (points[axis] - self.offset[axis]) / self.sides[axis]

    def plane(self, axis, value):
        return lambda points: np.abs(self.unit(points, axis) - value) < 1e-8

    def by_side(self, left, right):
        """A DG0 Function with these values on the two sides of the middle plane."""
        return cellwise(
            self.mesh, lambda p: np.where(self.unit(p, 0) > 0.5, float(right), float(left))
        )

    def wave(self, rng, length):
        direction = rng.standard_normal(self.dim)
        frequencies = self.constant(direction / np.linalg.norm(direction) * 2 * np.pi / length)
        return ufl.sin(ufl.dot(frequencies, self.x) + 1)

    def tensor(self, rng, decades):
        """A turned K of this anisotropy, in its unit."""
        turn = np.linalg.qr(rng.standard_normal((self.dim, self.dim)))[0]
        tensor = self.K * turn * np.logspace(0, -decades, self.dim) @ turn.T
        return self.constant((tensor + tensor.T) / 2)

    def tags(self, kinds):
        """The tags of the box's sides, from an array of shape (axes, 2)."""
        found = [
            dmesh.locate_entities_boundary(self.mesh, self.dim - 1, self.plane(axis, end))
            for axis, end in np.ndindex(self.dim, 2)
        ]
        facets, values = np.concatenate(found), np.repeat(kinds.ravel(), list(map(len, found)))
        ordered = values[facets.argsort()].astype(np.int32)
        return dmesh.meshtags(self.mesh, self.dim - 1, np.sort(facets), ordered)
