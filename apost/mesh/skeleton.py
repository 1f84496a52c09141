"""Subregions, and the skeleton of interfaces between them."""

from __future__ import annotations

import numpy as np

from apost.mesh.entities import OBLIQUE
from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.parallel import Array, Numbering, anywhere, components, together


def homes(topology: Topology, ids: Array) -> Array:
    """For each cell, the rank that has most of the cells with its id. Collective."""
    comm = topology.comm
    _, group, counts = np.unique(ids, return_inverse=True, return_counts=True)
    votes = counts[group] * comm.size + comm.rank
    return Numbering.from_keys(comm, ids).combine(votes, np.maximum) % comm.size


def interfaces(topology: Topology, ids: Array) -> Array:
    """The sides that face a cell with another id. Collective."""
    low, high = (topology.links.combine(ids[:, None], op) for op in (np.minimum, np.maximum))
    return low != high


def _connected(topology: Topology, ids: Array) -> Array:
    """A label for each set of cells with one id that are joined through open facets. Collective."""
    inner = np.where(interfaces(topology, ids) | topology.barriers, -1, topology.links.indices)
    return components(Numbering(topology.comm, inner, topology.links.size))


class Skeleton:
    """The interfaces between subregions, cut into straight or plane pieces. Collective.

    Args:
        topology: The mesh's topology.
        geometry: Its geometry.
        ids: The subregion of each owned cell. The parts into which barriers cut one are solved
            apart, since they may be all but uncoupled; each facet between them is a segment.
        kinds: For each side, a number that stands for its condition. A piece has one kind only,
            and the sides of kind -1, on which the potential is given, are left out.

    Attributes:
        home: For each cell, the rank that solves its subregion.
        regions: The subregions, owned by their homes.
        mask: The sides on the skeleton.
        divided: The coarse sides that face several subregions.
        sides: The cells and the facets of those sides. Arrays "per side" follow it.
    """

    def __init__(self, topology: Topology, geometry: Geometry, ids: Array, kinds: Array) -> None:
        self._topology, self._comm, self.ids = topology, topology.comm, ids
        self.home = homes(topology, ids)
        self.regions = Numbering.from_keys(self._comm, ids, owner=self.home)
        self._check(geometry)
        if topology.has_walls:
            ids = _connected(topology, ids)
            self.regions = Numbering.from_keys(self._comm, ids, owner=self.home)
        self.mask = interfaces(topology, ids) & (kinds >= 0)
        self.sides = cells, facets = np.nonzero(self.mask)
        self._links = Numbering.from_keys(self._comm, topology.links.indices[self.sides])
        self._tolerance = max(1e-8, 1e3 * geometry.noise)

        pair = [self._links.combine(ids[cells], op) for op in (np.minimum, np.maximum)]
        normal = geometry.area_vectors(cells, facets)
        self._area = np.linalg.norm(normal, axis=1)
        normal *= (np.where(ids[cells] == pair[0], 1, -1) / self._area)[:, None]
        # A hanging facet with fine cells of several subregions is a piece of its own.
        low, high = (
            topology.links.combine(np.where(topology.fine, ids[:, None], neutral), op)
            for op, neutral in ((np.minimum, np.inf), (np.maximum, -np.inf))
        )
        self.divided = topology.coarse & (low < high)
        alone = ((low < high) | ~interfaces(topology, self.ids))[self.sides]
        pair = [np.where(alone, self._links.indices, number) for number in pair]
        self._pieces = self._find_pieces([*pair, kinds[self.sides]], normal)
        vertices = geometry.origin[cells, None] + geometry.facet_vertices(cells, facets)
        self._coordinates = self._flatten(vertices, normal)

    def _check(self, geometry: Geometry) -> None:
        labels = _connected(self._topology.uncut, self.ids)
        apart = labels != self.regions.combine(labels, np.minimum)
        with together(self._comm):
            if apart.any():
                cell = apart.argmax()
                raise ValueError(
                    f"Subregion {self.ids[cell]} is disconnected: its cell at "
                    f"{geometry.place(cell)} is cut off from others. Give each connected piece an "
                    "id of its own."
                )

    def _find_pieces(self, alike: list[Array], normal: Array) -> Numbering:
        """Join the facets with the same keys `alike` that meet in a ridge without a bend."""
        topology, (cells, facets) = self._topology, self.sides
        cell, links = topology.cell, self._links.indices[:, None]
        own = np.nonzero(cell.contains(cell.dim - 1, cell.dim - 2))[1].reshape(len(cell.facets), -1)
        ridge = topology.entities(cell.dim - 2).indices[cells[:, None], own[facets]]
        ridges = Numbering.from_keys(self._comm, ridge, *(key[:, None] for key in alike))
        low, high = (ridges.combine(normal[:, None], op) for op in (np.minimum, np.maximum))
        straight = np.pad(
            (high - low).max(axis=2) < self._tolerance, ((0, 0), (0, 1)), constant_values=True
        )
        keys = np.hstack([2 * ridges.indices, 2 * links + 1])
        labels = components(Numbering.from_keys(self._comm, keys, where=straight))
        return Numbering.from_keys(self._comm, labels)

    def _flatten(self, vertices: Array, normal: Array) -> Array:
        """The vertices of each side in coordinates along its piece."""
        pieces, dim = self._pieces, self._topology.dim
        oblique = OBLIQUE[:dim]
        local = vertices - pieces.combine(vertices.min(axis=1), np.minimum)[:, None]
        if self._topology.cell.facet.name == "triangle":  # two coordinate axes, projected
            nearest = np.argsort(np.abs(normal) + 1e-3 * np.arange(3), axis=1)[:, :2]
            axes = (
                np.eye(3)[nearest]
                - np.take_along_axis(normal, nearest, 1)[..., None] * normal[:, None]
            )
        else:  # the midlines of a facet
            facet = self._topology.cell.facet
            axes = facet.hats(facet.centre[None])[1:, 0] @ local
        axes *= (np.sign(axes @ oblique) / np.linalg.norm(axes, axis=2))[..., None]
        # One side lends its axes to the whole piece.
        height = local.mean(axis=1) @ oblique
        number = self._topology.side_numbers[self.sides]
        number = np.where(height == pieces.combine(height, np.minimum), number, -1)
        axes = pieces.combine(axes * (number == pieces.combine(number, np.maximum))[:, None, None])
        return local @ np.linalg.pinv(axes)

    def _box(self, groups: Numbering) -> tuple[Array, Array]:
        """The corner and the size of the box around each side's group."""
        low = groups.combine(self._coordinates.min(axis=1), np.minimum)
        return low, groups.combine(self._coordinates.max(axis=1), np.maximum) - low

    def segments(self, levels: Array) -> Numbering:
        """Halve each piece as often as the higher level, given per cell, of its two subregions."""
        remaining = self._links.combine(levels[self.sides[0]], np.maximum)
        weighted = self._links.combine(self._coordinates.mean(axis=1) * self._area[:, None])
        centres = weighted / self._links.combine(self._area)[:, None]
        segments = self._pieces
        while anywhere(self._comm, remaining > 0):
            low, size = self._box(segments)
            beyond = (centres - low > (0.5 + self._tolerance) * size) & (remaining[:, None] > 0)
            halves = Numbering.from_keys(self._comm, segments.indices, *beyond.T)
            if halves.global_size == segments.global_size:
                break
            segments, remaining = halves, remaining - 1
        return segments

    def moments(self, segments: Numbering, degree: int, fine_degree: int) -> Array:
        """The segment's polynomials against each side's, over the segment's area.

        The shape is (sides, polynomials of the segment, polynomials of the side).
        """
        facet = self._topology.cell.facet
        points, weights = facet.rule(fine_degree + degree + 1)
        hats = facet.hats(points)
        low, size = self._box(segments)
        corners = (self._coordinates - low[:, None]) / size[:, None]
        area = weights * np.abs(np.linalg.det(np.einsum("iqv,svj->sqij", hats[1:], corners)))
        area /= segments.combine(area.sum(axis=1))[:, None] / 2
        coarse = facet.polynomials(degree, hats[0] @ corners)
        return (area[..., None] * coarse).mT @ facet.polynomials(fine_degree, points)
