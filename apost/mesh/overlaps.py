"""Which unmatched facets lie on each other, and how. Only coordinates decide it."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from apost.mesh.boxes import meeting_pairs
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array, Route

#: A point lies on a facet if it is off by at most this share of the facet's diameter.
_ON = 1e-6
#: Two vertices are in one place if they are within this share of their cells' thickness.
_NEAR = 1e-3
#: Facets can lie on each other if the cosine of the angle between them is above this.
_PARALLEL = 0.7
#: A hole is taken for a bent interface if its facets meet at less than this angle, in radians.
_BEND = 0.2


class Facets(NamedTuple):
    """Sides of cells, one to a row.

    Attributes:
        numbers: Their `Topology.side_numbers`.
        vertices: The global numbers of their vertices.
        x: The coordinates of these: shape (sides, vertices, dim).
        normals: The outward unit normals.
        thickness: The least width of each side's cell.
        curved: Whether the side's other nodes lie off the multilinear surface of its vertices.
        dent: How far they lie behind it, towards the cell.
    """

    numbers: Array
    vertices: Array
    x: Array
    normals: Array
    thickness: Array
    curved: Array
    dent: Array

    @staticmethod
    def of(mesh: Mesh, cell: ReferenceCell, mask: Array, numbers: Array, vertices: Array) -> Facets:
        """The sides in a mask, given the numbers of all sides and of all cells' vertices."""
        cells, facets = np.nonzero(mask)
        own = np.arange(len(cells))[:, None], cell.facets[facets]
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : cell.dim]
        local = x - x[:, :1]
        corners = local[:, : len(cell.vertices)]
        normals = area_vectors(corners[:, cell.facets])
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        outward = cell.hats(cell.vertices[cell.facets].mean(axis=1))[0] - 1 / len(cell.vertices)
        depths = np.einsum("cfi,cfi->cf", normals, outward @ corners)
        normals = (normals * np.sign(depths)[..., None])[own[0][:, 0], facets]
        thickness = 2 * np.abs(depths).min(axis=1)

        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        off = local - cell.hats(element.points)[0] @ corners
        off = off[own[0], np.array(element.entity_closure_dofs[cell.dim - 1])[facets]]
        curved = np.abs(off).max(axis=(1, 2)) > _ON * thickness + round_off(x)
        dent = -np.vecdot(off, normals[:, None]).min(axis=1)
        return Facets(numbers[mask], vertices[cells][own], x[own], normals, thickness, curved, dent)

    def take(self, rows: Array) -> Facets:
        """These rows."""
        return Facets(*(column[rows] for column in self))

    @property
    def boxes(self) -> Array:
        """The corners of a box around each side: shape (sides, 2, dim)."""
        margin = (_NEAR * self.thickness + round_off(self.x))[:, None]
        return np.stack([self.x.min(axis=1) - margin, self.x.max(axis=1) + margin], axis=1)


class Pairs:
    """Pairs of sides, in coordinates along the first side and then along its normal.

    Attributes:
        a, b: The vertices of the first and of the second side: shape (pairs, vertices, dim).
        cosine: That of the angle between the outward normals; -1 if the sides face each other.
        on: The distance within which a point lies on a side.
        near: The larger one within which two vertices are in one place.
    """

    def __init__(self, facet: ReferenceCell, first: Facets, second: Facets) -> None:
        self.facet, self.first, self.second = facet, first, second
        normal, origin = first.normals, first.x[:, :1]
        tangent = first.x[:, 1] - first.x[:, 0]
        tangent -= np.vecdot(tangent, normal)[:, None] * normal
        tangent /= np.linalg.norm(tangent, axis=1, keepdims=True)
        others = [np.cross(normal, tangent)] if facet.dim == 2 else []
        frame = np.stack([tangent, *others, normal], axis=2)
        self.a, self.b = (first.x - origin) @ frame, (second.x - origin) @ frame
        self.cosine = np.vecdot(normal, second.normals)
        noise = np.maximum(round_off(first.x), round_off(second.x))
        thickness = np.minimum(first.thickness, second.thickness)
        size = np.minimum(*(np.abs(x - x[:, :1]).max(axis=(1, 2)) for x in (self.a, self.b)))
        self.near = _NEAR * thickness + noise
        self.on = np.minimum(_ON * size, _NEAR / 10 * thickness) + noise

    def take(self, rows: Array) -> Pairs:
        """These pairs."""
        return Pairs(self.facet, self.first.take(rows), self.second.take(rows))

    def shadows_overlap(self) -> Array:
        """Whether the sides overlap when seen along the normal: no edge separates them."""
        axes = np.concatenate([_edge_normals(self.a), _edge_normals(self.b)], axis=1)
        a, b = (np.moveaxis(x[..., :-1] @ axes.mT, 1, 0).copy() for x in (self.a, self.b))
        widths = np.minimum(a.max(axis=0), b.max(axis=0)) - np.maximum(a.min(axis=0), b.min(axis=0))
        return widths.min(axis=1) > self.near

    def common_vertices(self) -> Array:
        """Whether vertex i of the first side is in one place with vertex j of the second."""
        distances = np.linalg.norm(self.a[:, :, None] - self.b[:, None], axis=3)
        return distances <= self.near[:, None, None]

    def differ(self) -> Array:
        """Whether the sides are anything but the two matching walls of a slit."""
        return (self.cosine > 0) | ~self.common_vertices().any(axis=2).all(axis=1)

    def touch(self) -> Array:
        """Whether the sides lie on each other, or cross, where their shadows overlap."""
        points = np.concatenate([self.a, self.b], axis=1)[..., :-1]
        if self.facet.dim == 2:
            points = np.concatenate([points, _crossings(self.a, self.b)], axis=1)
        on = self.on[:, None]
        valid, heights = np.ones(points.shape[:2], bool), []
        for x in (self.a, self.b):
            found = self.facet.map(x, self.facet.locate(x[..., :-1], points))
            valid &= np.linalg.norm(found[..., :-1] - points, axis=2) <= on
            heights.append(found[..., -1])
        gaps = heights[1] - heights[0]
        above, below = (valid & (gaps > on)).any(axis=1), (valid & (gaps < -on)).any(axis=1)
        return valid.any(axis=1) & (above == below)

    def enclose_sliver(self) -> Array:
        """Whether the sides face each other at a small angle, and not from two sides of a layer.

        The chords of a curved side and of its parts may meet at any angle, and those of the parts
        lie as deep as its dent, which between its nodes is less than twice that at them.
        """
        depth = self.a[..., -1].min(axis=1) - self.b[..., -1].min(axis=1)
        shallow = depth < self.first.thickness / 2 + 2 * self.first.dent
        return shallow & (self.cosine < np.where(self.first.curved, 0, -np.cos(_BEND)))


def overlapping(comm: MPI.Comm, facet: ReferenceCell, own: Facets) -> tuple[Array, Pairs]:
    """The sides of all ranks that are close to one of `own`, and cover part of it. Collective.

    Returns the row of `own` in each pair, and the pairs. The two walls of a slit are left out.
    """
    boxes = own.boxes
    hull = np.fmin.reduce(boxes[:, 0], initial=np.inf), np.fmax.reduce(boxes[:, 1], initial=-np.inf)
    low, high = np.array(comm.allgather(hull)).transpose(1, 0, 2)
    rows, ranks = np.nonzero(((boxes[:, :1] <= high) & (low <= boxes[:, 1:])).all(axis=2))
    route = Route(comm, ranks)
    others = Facets(*(route.send(column) for column in own.take(rows)))

    # Two sides that look the same way are mere neighbours, unless one reaches into the other.
    other_boxes, found = others.boxes, [np.zeros((2, 0), int)]
    cores = other_boxes + (other_boxes[:, ::-1] - other_boxes) / 100
    for i, j in meeting_pairs(boxes, other_boxes):
        cosine = np.einsum("pi,pi->p", own.normals[i], others.normals[j])
        wanted, alike = cosine < -_PARALLEL, np.flatnonzero(cosine > _PARALLEL)
        for axis in range(facet.dim + 1):
            a, b = boxes[i[alike], :, axis], cores[j[alike], :, axis]
            alike = alike[(a[:, 0] <= b[:, 1]) & (b[:, 0] <= a[:, 1])]
        joined = own.vertices[i[alike], :, None] == others.vertices[j[alike], None]
        wanted[alike] = ~joined.any(axis=(1, 2))
        if wanted.any():
            batch = np.stack([i, j])[:, wanted]
            for keep in (Pairs.shadows_overlap, Pairs.differ):
                batch = batch[:, keep(Pairs(facet, own.take(batch[0]), others.take(batch[1])))]
            found.append(batch)
    i, j = np.concatenate(found, axis=1)
    return i, Pairs(facet, own.take(i), others.take(j))


def area_vectors(x: Array) -> Array:
    """The integral of a normal over facets with these vertices: shape (..., vertices, dim)."""
    if x.shape[-1] == 2:
        return (x[..., 1, :] - x[..., 0, :]) @ np.array([[0.0, 1], [-1, 0]])
    return np.cross(x[..., -1, :] - x[..., 0, :], x[..., 2, :] - x[..., 1, :]) / 2


def round_off(x: Array) -> Array:
    """A generous round-off in the coordinates of each row of points."""
    return 64 * np.finfo(float).eps * np.abs(x).max(axis=(1, 2))


def _edges(x: Array) -> tuple[Array, Array]:
    """The start and the direction of each edge of triangles or quadrilaterals, in their plane."""
    ring = x[:, [0, 1, 3, 2] if x.shape[1] == 4 else [0, 1, 2], :2]
    return ring, np.roll(ring, -1, axis=1) - ring


def _edge_normals(x: Array) -> Array:
    if x.shape[2] == 2:
        return np.ones((len(x), 1, 1))
    along = _edges(x)[1]
    return along[..., ::-1] * [1, -1] / np.hypot(along[..., :1], along[..., 1:])


def _crossings(a: Array, b: Array) -> Array:
    """Where the line of each edge of `a` meets that of each edge of `b`, or a vertex of `a`."""
    (p, u), q, n = _edges(a), _edges(b)[0], _edge_normals(b)
    steps = np.vecdot(q[:, None] - p[:, :, None], n[:, None]) / (u @ n.mT)
    steps = np.where((steps > 0) & (steps < 1), steps, 0)
    return (p[:, :, None] + steps[..., None] * u[:, :, None]).reshape(-1, a.shape[1] ** 2, 2)
