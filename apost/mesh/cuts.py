"""Where quadrilaterals and hexahedra must be cut, so that facets and edges stay nested.

*Cuts* have shape (cells, dim, n): for each axis of each cell, the reference coordinates of the
planes that cut it, in ascending order and padded with infinity.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from apost.mesh.curved import cell_vertices
from apost.mesh.overlaps import round_off
from apost.mesh.topology import Topology
from apost.parallel import Array, Numbering, anywhere, largest

#: Along which axes a coarse cell follows when its fine neighbour is cut: see `close`.
Balance = Literal["all", "that"] | None

#: Cuts that are this close, as a share of a cell, are the same.
_SAME = 4e-6
#: A cut passes on from cell to cell at most this often.
_ROUNDS = 1000


class Shared(NamedTuple):
    """Facets, or edges, of cells, in coordinates that all cells around them share.

    Arrays have one row per facet or edge of a cell, and one column per shared coordinate.

    Attributes:
        groups: Joins the sides of a link, or the edges of a line.
        cells: The cell of each row.
        axes: The cell's axis along each coordinate.
        start, end: The coordinate at 0 and at 1 of that axis. The largest rows span [0, 1].
        tolerance: Coordinates this close are the same.
    """

    groups: Numbering
    cells: Array
    axes: Array
    start: Array
    end: Array
    tolerance: Array

    @property
    def full(self) -> Array:
        """Whether each row spans all of each coordinate."""
        return np.abs(self.end - self.start) == 1

    def read(self, cuts: Array) -> Array:
        """The cuts of each row, in the shared coordinates: shape (rows, coordinates, n)."""
        own = cuts[self.cells[:, None], self.axes]
        found = self.start[..., None] + own * (self.end - self.start)[..., None]
        return np.where(np.isinf(own), np.inf, found)

    def union(self, positions: Array) -> Array:
        """For each row, the distinct positions of all rows of its group. Collective."""
        found, last = [], np.full(self.start.shape, -np.inf)
        while True:
            later = np.where(positions > (last + self.tolerance)[..., None], positions, np.inf)
            last = self.groups.combine(later.min(axis=2), np.minimum)
            found.append(np.where(last > 2, np.inf, last))
            if not anywhere(self.groups.comm, last <= 2):
                return np.stack(found, axis=2)

    def among(self, positions: Array, others: Array) -> Array:
        """Whether each position is one of the others of its row. Padding always is."""
        gaps = np.abs(positions[..., None].clip(max=3) - others[..., None, :].clip(max=4))
        return (gaps <= self.tolerance[..., None, None]).any(axis=3) | np.isinf(positions)

    def missing(self, positions: Array, own: Array) -> Array:
        """Whether each position passes through its row, and is not among the row's `own` cuts."""
        low = np.minimum(self.start, self.end) + self.tolerance
        high = np.maximum(self.start, self.end) - self.tolerance
        inside = (low[..., None] < positions) & (positions < high[..., None])
        return inside & ~self.among(positions, own)

    def request(self, wanted: Array, positions: Array, chosen: Array) -> None:
        """Lower `wanted` (cells, dim) to the cells' coordinates of the chosen positions."""
        row, j, _ = np.nonzero(chosen)
        local = (positions[chosen] - self.start[row, j]) / (self.end - self.start)[row, j]
        np.minimum.at(wanted, (self.cells[row], self.axes[row, j]), local)


def shared_facets(topology: Topology) -> Shared:
    """All sides, row by row. A hanging facet has its coarse side's coordinates. Collective."""
    cell, nesting = topology.cell, topology.nesting
    corners = cell.facet.vertices[np.argsort(topology.order, axis=2)]
    corners[topology.coarse] = cell.facet.vertices
    of_fine = nesting.fine.reduce(nesting.corners).reshape(corners.shape)
    corners[topology.fine] = of_fine[topology.fine]
    corners = corners.reshape(-1, *corners.shape[2:])

    # Coordinate j changes along the edge from the side's vertex 0 to its vertex `along[j]`.
    along = 1 + np.abs(corners[:, 1 : cell.dim] - corners[:, :1]).argmax(axis=1)
    cells, facets = np.divmod(np.arange(len(corners)), len(cell.facets))
    axes = np.log2(cell.facets[facets[:, None], along] - cell.facets[facets, :1]).astype(int)
    links = Numbering(topology.comm, topology.links.indices.ravel(), topology.links.size)
    return _shared(topology, links, cells, axes, corners[:, 0], corners[:, -1])


def shared_edges(topology: Topology) -> Shared:
    """All edges of hexahedra. A line has the coordinate of its longest edge. Collective."""
    ends, edges = topology.cell.entities[1], topology.separated(1)
    vertices = topology.entities(0).indices[:, ends]
    positions, keys = 1.0 * (vertices > vertices[..., ::-1]), edges.indices.copy()
    if lines := topology.lines:
        positions[lines.cells, lines.edges] = lines.ends
        keys[lines.cells, lines.edges] = edges.global_size + lines.lines.indices
    cells, local = np.divmod(np.arange(keys.size), len(ends))
    axes = np.log2(np.diff(ends[local])).astype(int)
    groups = Numbering.from_keys(topology.comm, keys.ravel())
    return _shared(topology, groups, cells, axes, *positions.reshape(-1, 2, 1).transpose(1, 0, 2))


def _shared(
    topology: Topology, groups: Numbering, cells: Array, axes: Array, start: Array, end: Array
) -> Shared:
    x = cell_vertices(topology.mesh)
    lengths = np.linalg.norm(x[:, 2 ** np.arange(topology.dim)] - x[:, :1], axis=2)
    share = _SAME + round_off(x)[:, None] / lengths
    tolerance = groups.combine(share[cells[:, None], axes] * np.abs(end - start), np.minimum)
    return Shared(groups, cells, axes, start, end, tolerance)


def close(topology: Topology, facets: Shared, cuts: Array, balance: Balance, alike: Array) -> Array:
    """These cuts, and the others that keep the mesh nested. Collective.

    Args:
        topology: The mesh's topology.
        facets: Its `shared_facets`.
        cuts: The cuts asked for.
        balance: If a fine side is cut where it is narrower than its coarse side, the coarse cell is
            halved too: along "all" axes, along "that" axis, or with None not at all.
        alike: The sides whose facets must not hang. Each takes the cuts of its other side, and
            follows it as a coarse side would.
    """
    edges = shared_edges(topology) if topology.dim == 3 else None
    for _ in range(_ROUNDS):
        wanted = np.full(cuts.shape[:2], np.inf)
        if balance:
            _balance(facets, cuts, wanted, alike.ravel(), balance == "all")
        if not anywhere(topology.comm, np.isfinite(wanted)):
            _nest_facets(facets, cuts, wanted, alike.ravel())
        if edges and not anywhere(topology.comm, np.isfinite(wanted)):
            _nest_edges(edges, cuts, wanted)
        if not anywhere(topology.comm, np.isfinite(wanted)):
            return cuts
        cuts = np.sort(np.concatenate([cuts, wanted[..., None]], axis=2))
        cuts = cuts[..., : int(largest(topology.comm, np.isfinite(cuts).sum(axis=2)))]
    raise ValueError("No split of these cells keeps the hanging facets nested.")


def _balance(facets: Shared, cuts: Array, wanted: Array, alike: Array, all_axes: bool) -> None:
    is_cut = np.isfinite(cuts[..., 0])
    narrowed = is_cut[facets.cells[:, None], facets.axes] & (~facets.full | alike[:, None])
    row, j = np.nonzero((facets.groups.combine(narrowed) > 0) & facets.full.all(1, keepdims=True))
    wanted[facets.cells[row], slice(None) if all_axes else facets.axes[row, j]] = 0.5
    wanted[is_cut] = np.inf


def _nest_facets(facets: Shared, cuts: Array, wanted: Array, alike: Array) -> None:
    """A side takes the cuts of the other, unless the pieces of one lie in those of the other."""
    own, whole = facets.read(cuts), facets.full.all(axis=1)
    outer = facets.union(np.where(whole[:, None, None], own, np.inf))
    missing = facets.missing(outer, own)
    hanging = facets.groups.combine(~whole) > 0
    one_has_all = facets.groups.combine(~missing.any(axis=(1, 2))) > 0
    borders = np.stack([facets.start, facets.end], axis=2)
    borders[(borders == 0) | (borders == 1)] = np.inf
    now_coarser = facets.among(np.concatenate([own, borders], axis=2), outer).all(axis=(1, 2))
    nested = np.where(hanging, now_coarser, one_has_all & ~alike)
    facets.request(wanted, outer, missing & ~nested[:, None, None])


def _nest_edges(edges: Shared, cuts: Array, wanted: Array) -> None:
    """Once all longest edges of a line are cut, all its edges take those cuts."""
    own = edges.read(cuts)
    outer = edges.union(np.where(edges.full[..., None], own, np.inf))
    one_is_left = edges.groups.combine(edges.full & np.isinf(own[..., 0])) > 0
    edges.request(wanted, outer, edges.missing(outer, own) & ~one_is_left[..., None])
