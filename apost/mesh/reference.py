"""The reference cell: its facets, quadrature rules and orthonormal polynomials."""

from __future__ import annotations

from functools import cache, reduce

import basix
import numpy as np

from apost.parallel import Array


class ReferenceCell:
    """A Basix cell. Get one from `reference_cell`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.type = basix.CellType[name]
        self.vertices = basix.geometry(self.type)
        self.dim = self.vertices.shape[1]
        self.is_simplex = len(self.vertices) == self.dim + 1
        self.centre = self.vertices.mean(axis=0)
        self.volume = basix.cell.volume(self.type)
        #: ``entities[dim]`` lists the vertices of each entity of that dimension.
        self.entities = [np.array(vertices) for vertices in basix.topology(self.type)]
        self.facets = self.entities[-2]

    @property
    def facet(self) -> ReferenceCell:
        """The reference cell of a facet."""
        return reference_cell(basix.cell.sub_entity_type(self.type, self.dim - 1, 0).name)

    @property
    def normals(self) -> Array:
        """The outward normal of each facet, as long as the facet is large."""
        sides = self.vertices[self.facets[:, 1 : self.dim]] - self.vertices[self.facets[:, :1]]
        areas = self.facet.volume * np.sqrt(np.linalg.det(sides @ sides.mT))
        return basix.cell.facet_outward_normals(self.type) * areas[:, None]

    @property
    def facet_edges(self) -> Array:
        """The edges of each facet, in the order of the reference facet's own edges."""
        ends = np.sort(self.facets[:, self.facet.entities[1]], axis=2)
        return (ends[:, :, None] == np.sort(self.entities[1])).all(axis=3).argmax(axis=2)

    def contains(self, outer: int, inner: int) -> Array:
        """Whether each entity of dimension `outer` contains each one of dimension `inner`."""
        same = self.entities[outer][:, None, :, None] == self.entities[inner][None, :, None, :]
        return same.any(axis=2).all(axis=2)

    def embed(self, points: Array, corners: Array) -> Array:
        """Map points of an entity's own reference cell to the entities with these vertices."""
        x = self.vertices[corners]
        return x[..., :1, :] + points @ (x[..., 1 : 1 + points.shape[-1], :] - x[..., :1, :])

    def inside(self, points: Array, margin: float) -> Array:
        """The points, moved by this share of the way to the centre."""
        return points + margin * (self.centre - points)

    def rule(self, n: int) -> tuple[Array, Array]:
        """Points and positive weights, exact like `n` Gauss points per axis, that sum to one."""
        symmetric = self.is_simplex and 2 * n - 1 <= {1: 0, 2: 29, 3: 15}[self.dim]
        kind = basix.QuadratureType["xiao_gimbutas" if symmetric else "gauss_jacobi"]
        points, weights = basix.make_quadrature(self.type, 2 * n - 1, kind)
        return points, weights / self.volume

    def lattice(self, axis: Array) -> Array:
        """The tensor grid of the points `axis` in [0, 1], collapsed onto a simplex."""
        points = np.stack(np.meshgrid(*[axis] * self.dim, indexing="ij"), -1).reshape(-1, self.dim)
        if self.is_simplex:
            for i in range(1, self.dim):
                points[:, :i] *= 1 - points[:, i : i + 1]
        return points

    def dimension(self, degree: int) -> int:
        """The dimension of P (on a simplex) or Q of this degree."""
        return basix.polynomials.dim(basix.PolynomialType.legendre, self.type, degree)

    def polynomials(self, degree: int, points: Array) -> Array:
        """Polynomials of unit mean square, orthogonal and sorted by degree, along a last axis.

        The first is the constant one, and those of a lower degree are a prefix.
        """
        flat = np.ascontiguousarray(points.reshape(-1, self.dim))
        if not len(flat):  # a Basix that checks its bounds aborts when it is given no points
            return np.empty((*points.shape[:-1], self.dimension(degree)))
        table = basix.tabulate_polynomials(basix.PolynomialType.legendre, self.type, degree, flat)
        if not self.is_simplex:
            degrees = reduce(np.maximum.outer, [np.arange(degree + 1)] * self.dim)
            table = table[np.argsort(degrees.ravel(), kind="stable")]
        return np.sqrt(self.volume) * table.T.reshape(*points.shape[:-1], len(table))

    def hats(self, points: Array) -> Array:
        """The vertex functions, then their derivatives: shape (1 + dim, points, vertices)."""
        element = basix.create_element(basix.ElementFamily.P, self.type, 1)
        return tabulate(element, 1, points)[..., 0]

    def map(self, vertices: Array, points: Array) -> Array:
        """Reference points (cells, n, dim) in the straight cells with these vertices."""
        edges = vertices - vertices[:, :1]
        if self.is_simplex:
            return vertices[:, :1] + points @ edges[:, 1:]
        hats = np.ones((*points.shape[:2], 1))
        for t in np.split(points, self.dim, axis=2):
            hats = np.concatenate([hats * (1 - t), hats * t], axis=2)
        return vertices[:, :1] + hats @ edges

    def jacobians(self, vertices: Array, points: Array) -> Array:
        """The Jacobians of `map`: shape (cells, n, dim, dim)."""
        edges = vertices - vertices[:, :1]
        here = self.map(edges, points)  # the map is affine along each axis
        return np.stack([self.map(edges, points + e) - here for e in np.eye(self.dim)], axis=3)

    def locate(self, vertices: Array, points: Array) -> Array:
        """The inverse of `map`, by Newton's method. Points outside go to the boundary."""
        found = np.broadcast_to(self.centre, points.shape)
        vertices, points = vertices - vertices[:, :1], points - vertices[:, :1]
        for _ in range(1 if self.is_simplex else 20):
            J, gap = self.jacobians(vertices, found), points - self.map(vertices, found)
            replaced = (np.where(e, gap[..., None], J) for e in np.eye(self.dim, dtype=bool))
            step = np.stack([det(A) for A in replaced], axis=2) / det(J)[..., None]
            found, before = np.nan_to_num(found + step).clip(0, 1), found
            if np.abs(found - before).max(initial=0) < 1e-9:
                break
        return found / found.sum(axis=2, keepdims=True).clip(min=1) if self.is_simplex else found


@cache
def reference_cell(name: str) -> ReferenceCell:
    """The reference cell of this name."""
    return ReferenceCell(name)


def tabulate(element: basix.finite_element.FiniteElement, order: int, points: Array) -> Array:
    """`element.tabulate` for points that depend on the rank, which may have none."""
    given = points if len(points) else np.zeros((1, points.shape[1]))
    return element.tabulate(order, np.ascontiguousarray(given))[:, : len(points)]


def det(a: Array) -> Array:
    """Determinants of matrices up to 3 x 3, without LAPACK's cost per matrix."""
    if a.shape[-1] == 1:
        return a[..., 0, 0]
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    return np.vecdot(a[..., 0, :], np.cross(a[..., 1, :], a[..., 2, :]))


def lobatto(n: int) -> Array:
    """The `n` Gauss-Lobatto points of [0, 1], in ascending order."""
    return np.sort(
        basix.create_lattice(basix.CellType.interval, n - 1, basix.LatticeType.gll, True)[:, 0]
    )
