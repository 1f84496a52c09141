"""Sizes and shapes of cells."""

from __future__ import annotations

from functools import cached_property, reduce
from itertools import combinations

import numpy as np

from apost.mesh.frame import Frame
from apost.mesh.maps import CellMaps
from apost.mesh.overlaps import area_vectors, round_off
from apost.mesh.reference import det
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere, largest, together

EPSILON = float(np.finfo(float).eps)


class Geometry:
    """The shape of each owned cell. Creating it is collective; its methods are not.

    Attributes:
        origin: The first vertex of each cell.
        nodes: The cell's nodes, vertices first, relative to its origin.
        maps: The maps from the reference cell, to positions relative to the origin.
        thickness: About the least width of each cell, erring downwards.
        frame: The coordinates as they were when it was made.
        resolution: The round-off of a position in each cell, as a share of the cell. It grows with
            the distance from the origin, and matters for data that are formulas in x.
        shape_noise: The relative round-off of each cell's Jacobian, wherever the mesh lies.
        noise: The largest `resolution`, for tolerances that hold in the whole mesh.
        margin: How far inside a cell, as a share of it, a K that jumps has that cell's value.
        affine: Whether all cells on all ranks are affine.
        sign: The sign of the Jacobian determinant.
    """

    def __init__(self, topology: Topology) -> None:
        mesh, comm, cell = topology.mesh, topology.comm, topology.cell
        self.cell = cell
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        # With the cells along the last axis in memory, NumPy's inner loops are long.
        self.frame = Frame(mesh)
        x = self.frame.x.T.take(mesh.geometry.dofmaps[0][: topology.num_cells].T, 1)
        self.origin = x[:, 0].T + self.frame.offset
        self.nodes = (x - x[:, :1]).T
        self.vertices = self.nodes[:, : len(cell.vertices)]
        self.maps = CellMaps(self._element, self.nodes)
        self.midpoints = self.origin + self.vertices.mean(axis=1)
        if self._element.degree > 1:  # the mean of the vertices may lie outside a curved cell
            table = self._element.tabulate(0, cell.centre[None])
            self.midpoints = self.origin + table.ravel() @ self.nodes
        self.diameters = diameters(self.vertices)

        centre = self.jacobian(cell.centre)
        determinant = det(centre)
        self.sign = np.sign(determinant)
        with np.errstate(all="ignore"):
            thickness = np.abs(determinant) / self.diameters ** (cell.dim - 1)
            if cell.name == "hexahedron":  # a needle is far thicker than that
                faces = np.linalg.norm(np.cross(centre, np.roll(centre, 1, axis=2), axis=1), axis=1)
                thickness = np.maximum(thickness, np.abs(determinant) / faces.max(axis=1) / 4)
            self.thickness = thickness
            # How far the reference coordinates move if each physical one moves by its round-off.
            inverse = np.abs(adjugate(centre) / determinant[:, None, None]).max(axis=1)
            widths = np.abs(self.nodes).max(axis=1)
            self.resolution = EPSILON * np.vecdot(inverse, np.abs(self.origin) + widths)
            self.shape_noise = EPSILON * np.vecdot(inverse, np.abs(x[:, 0].T) + widths)
            is_flat = ~((self.resolution < 0.1) & (self.shape_noise < 1e-3))
            is_flat |= ~(EPSILON * self.diameters < 1e-3 * thickness)
        self._refuse(topology, is_flat, "flat")
        self.noise = min(largest(comm, self.resolution), 1e-6)
        self.margin = 1e-9 if self.noise < 1e-11 else 1e-5
        self._slack = 8 * EPSILON * (np.abs(self.origin).max(axis=1) + self.diameters)
        bent = np.abs(self.nodes.T - self._element.points @ centre.transpose(1, 2, 0)).max(axis=1).T
        self.affine = not anywhere(comm, bent > self._slack[:, None])
        if self.affine:  # up to the round-off of the coordinates, which is then noise
            self.shape_noise += np.vecdot(inverse, bent)
        self.volumes = np.abs(determinant) * cell.volume
        if not self.affine:
            corners = [self.sign * det(self.jacobian(point)) for point in cell.vertices]
            folded = np.min(corners, axis=0) < -8 * self.resolution * np.abs(determinant)
            self._refuse(topology, folded, "tangled or not convex")
            points, weights = cell.rule(cell.dim * self._element.degree // 2 + 1)
            mean = sum(w * det(self.jacobian(p)) for p, w in zip(points, weights, strict=True))
            self.volumes = np.abs(mean) * cell.volume
        if topology.hanging:
            far_off = self.off_hanging_nodes(topology, 2e-3)
            self._refuse(topology, far_off, "moved away from its hanging nodes")

    def folded(self, topology: Topology) -> Array:
        """The cells that lie on the same side of a facet as its other cell does. Collective.

        So does a part of a curved cell in which det J changes its sign.
        """
        cell, facet, dim = self.cell, self.cell.facet, self.cell.dim

        def orientation(points: Array, *more: Array) -> Array:
            edges = points[..., 1:dim, :] - points[..., :1, :]
            return np.sign(np.linalg.det(np.concatenate([edges, *more], axis=-2))).astype(np.int8)

        outward = orientation(cell.vertices[cell.facets], cell.normals[:, None])
        orders = np.moveaxis(np.indices([len(facet.vertices)] * dim), 0, -1)
        agreed = orientation(facet.vertices[orders])[tuple(topology.order.T[:dim])].T
        alike = np.abs(topology.facets.combine(self.sign[:, None] * outward * agreed)) > 1
        folded = alike.any(axis=1)
        if self.curved.any():
            low, high = self.determinant_range
            folded |= self.curved & (low < -100 * self.noise * high)
        return folded

    def off_hanging_nodes(self, topology: Topology, share: float) -> Array:
        """The cells with a fine side that is off by this share of its size. Collective."""
        cell, nesting, count = self.cell, topology.nesting, topology.num_cells
        points = cell.facet.lattice(np.linspace(0, 1, self._element.degree + 1))
        on_facets = self._element.tabulate(0, cell.embed(points, cell.facets).reshape(-1, cell.dim))
        x = self.origin[:, None] + on_facets[0, ..., 0] @ self.nodes
        fine = nesting.of_fine(x.reshape(count, len(cell.facets), len(points), cell.dim))
        tiles = cell.embed(
            cell.facet.hats(points)[0] @ nesting.corners, cell.facets[nesting.facets]
        )
        coarse = self.origin[nesting.cells, None] + self.maps.positions(tiles, nesting.cells)
        gaps = np.linalg.norm(coarse - fine, axis=2)
        sizes = np.linalg.norm(fine[:, 1:] - fine[:, :1], axis=2).max(axis=1)
        moved = gaps.max(axis=1) > share * sizes + 16 * round_off(coarse)
        return np.isin(np.arange(topology.num_cells), nesting.cells[moved])

    def _refuse(self, topology: Topology, bad: Array, reason: str) -> None:
        with together(topology.comm):
            if bad.any():
                raise ValueError(
                    f"The cell at {self.place(np.flatnonzero(bad)[0])} is {reason}. Mend the "
                    "mesh, and check that cells list their vertices in DOLFINx's order."
                )

    def place(self, cell: int) -> str:
        """A cell's midpoint, for a message."""
        return "(" + ", ".join(f"{x:.9g}" for x in self.midpoints[cell]) + ")"

    def jacobian(self, point: Array, cells: Array | slice = slice(None)) -> Array:
        """The Jacobian of each cell at one reference point."""
        return self.maps.jacobians(point[None], cells)[0]

    def facet_vertices(self, cells: Array, facets: Array) -> Array:
        """The vertices of these sides, relative to their cell's origin."""
        return self.vertices[cells[:, None], self.cell.facets[facets]]

    def area_vectors(self, cells: Array, facets: Array) -> Array:
        """The integral of the outward normal over each of these sides, taken as straight."""
        x = self.facet_vertices(cells, facets)
        normal = area_vectors(x)
        outward = x.mean(axis=1) - self.vertices[cells].mean(axis=1)
        return normal * np.sign(np.vecdot(normal, outward))[:, None]

    def heights(self, cells: Array, facets: Array) -> Array:
        """How far each vertex of the cell lies below the plane of each of these sides."""
        normal = self.area_vectors(cells, facets)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        centre = self.facet_vertices(cells, facets).mean(axis=1, keepdims=True)
        return np.vecdot(centre - self.vertices[cells], normal[:, None])

    @cached_property
    def curved(self) -> Array:
        """Whether each cell's map is more than multilinear."""
        if self._element.degree == 1:
            return np.zeros(len(self.diameters), bool)
        straight = self.cell.hats(self._element.points)[0] @ self.vertices
        return np.abs(self.nodes - straight).max(axis=(1, 2)) > self._slack

    @cached_property
    def convex(self) -> Array:
        """Whether each cell is straight, and lies below the planes of all its facets."""
        cells = np.arange(len(self.diameters))
        if self.affine:
            return np.ones(len(cells), bool)
        if self.cell.dim == 2 or self.cell.is_simplex:
            return ~self.curved
        facets = range(len(self.cell.facets))
        lowest = [self.heights(cells, np.full_like(cells, f)).min(axis=1) for f in facets]
        return ~self.curved & (np.min(lowest, axis=0) >= -self._slack)

    @property
    def determinant_range(self) -> tuple[Array, Array]:
        """Bounds on |det J| in each cell. The lower one is negative if the cell may fold over."""
        if self.affine:
            return self.volumes / self.cell.volume, self.volumes / self.cell.volume
        return self.maps.determinant_range


def diameters(vertices: Array) -> Array:
    """The largest distance between the vertices in each row."""
    edges = (vertices[:, i] - vertices[:, j] for i, j in combinations(range(vertices.shape[1]), 2))
    return np.sqrt(reduce(np.maximum, (np.einsum("ci,ci->c", edge, edge) for edge in edges)))


def adjugate(a: Array) -> Array:
    """det(a) a^-1 of 2 x 2 or 3 x 3 matrices, of shape (count, n, n)."""
    if a.shape[-1] == 2:
        return a[:, ::-1, ::-1].mT * [[1, -1], [-1, 1]]
    return np.cross(a.mT[:, [1, 2, 0]], a.mT[:, [2, 0, 1]])
