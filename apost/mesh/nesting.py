"""Fine facets that tile a coarse one, and the short edges that then lie in long ones."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from apost.mesh.overlaps import Pairs, round_off
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array, Numbering, components, merge_close


class Nesting(NamedTuple):
    """One row for each fine side, on the rank of the coarse side in which it lies.

    Attributes:
        cells, facets: The coarse side.
        fine: Points to the fine side, among the `Topology.side_numbers`.
        corners: The fine side's vertices on the coarse side's reference facet: shape (rows,
            vertices, dim - 1). They span a box, and the boxes tile that facet.
    """

    cells: Array
    facets: Array
    fine: Numbering
    corners: Array

    def of_fine(self, values: Array) -> Array:
        """From an array (cells, facets, ...), the values of each row's fine side. Collective."""
        return self.fine.gather(values.reshape(self.fine.size, *values.shape[2:]))


class Lines(NamedTuple):
    """Edges of hexahedra that lie in each other, with a row for each of their cells.

    Attributes:
        cells, edges: The cell, and which of its edges.
        lines: Joins the edges that hanging facets tie together, directly or not.
        is_longest: Holds in one row of each line, that of a longest edge.
        ends: The edge's two vertices on that edge, which is [0, 1].
    """

    cells: Array
    edges: Array
    lines: Numbering
    is_longest: Array
    ends: Array


def tilings(rows: Array, pairs: Pairs, tolerance: Array) -> tuple[Array, Array]:
    """The pairs in which the second side is one of several that tile the first; their `corners`.

    The tiles must share the first side's vertices: with vertices of their own they may as well be
    the wall of a slit.

    Args:
        rows: Numbers the first sides.
        pairs: All pairs of these sides.
        tolerance: How far a vertex may be from its place.
    """
    facet, a, b = pairs.facet, pairs.a, pairs.b
    located = facet.locate(a[..., :-1], b[..., :-1])
    low, high = located.min(axis=1), located.max(axis=1)
    upper = located > (low + high)[:, None] / 2
    corners = np.where(upper, high[:, None], low[:, None])
    fits = np.linalg.norm(facet.map(a, corners) - b, axis=2).max(axis=1) <= 2 * tolerance
    fits &= (pairs.cosine < 0) & ~pairs.first.curved & ~pairs.second.curved

    # Neighbouring tiles get the very same coordinate, so that they cover the facet exactly.
    lengths = np.linalg.norm(a[:, [1, 2][: facet.dim]] - a[:, :1], axis=2)
    ends = np.stack([low, high, 0 * low, 0 * low + 1], axis=1)
    groups = rows[:, None, None] * facet.dim + np.arange(facet.dim)
    merged = merge_close(
        MPI.COMM_SELF, groups, ends, 2 * tolerance[:, None, None] / lengths[:, None]
    )
    least = np.full(ends.size, np.inf)
    np.minimum.at(least, merged, ends)
    least[merged[:, 3]] = 1
    low, high = least[merged[:, 0]], least[merged[:, 1]]
    corners = np.where(upper, high[:, None], low[:, None])

    at_corner = (corners[:, :, None] == facet.vertices).all(axis=3)
    shared = at_corner & (pairs.second.vertices[:, :, None] == pairs.first.vertices[:, None])
    tiled = np.abs(np.bincount(rows, fits * (high - low).prod(axis=1)) - 1) < 1e-12
    tiled &= np.bincount(rows, fits * shared.sum(axis=(1, 2))) == len(facet.vertices)
    found = np.flatnonzero(fits & tiled[rows] & ((high - low).min(axis=1) < 1))
    return found, corners[found]


def misfits(rows: Array, pairs: Pairs) -> Array:
    """Points at which these pairs of sides, neither a slit nor a tiling, hint at an interface.

    They touch or cross; or the second sides come back to all vertices of the first, and leave only
    a sliver between them.
    """
    common = pairs.common_vertices()
    sliver = pairs.enclose_sliver()
    pinned = [np.bincount(rows, sliver & at_vertex) > 0 for at_vertex in common.any(axis=2).T]
    found = pairs.touch() | (sliver & np.all(pinned, axis=0)[rows])
    # Name a vertex that hangs, if there is one.
    located = pairs.facet.locate(pairs.a[..., :-1], pairs.b[..., :-1])
    within = ((located > 0) & (located < 1)).any(axis=2) & ~common.any(axis=1) & found[:, None]
    return pairs.second.x[within] if within.any() else pairs.second.x[found, 0]


def edge_lines(
    cell: ReferenceCell, nesting: Nesting, edges: Numbering, x: Array
) -> tuple[Lines, Array]:
    """The `Lines`, and the ends of edges that stick out of their line's longest one. Collective.

    Args:
        cell: The hexahedron.
        nesting: The hanging facets.
        edges: The edges of each cell.
        x: The coordinates of each cell's vertices.
    """
    comm, facet = edges.comm, cell.facet
    of_sides = edges.indices[:, cell.facet_edges]
    fine, coarse = nesting.of_fine(of_sides), of_sides[nesting.cells, nesting.facets]
    middles = nesting.corners[:, facet.entities[1]].mean(axis=2)
    borders = facet.vertices[facet.entities[1]].mean(axis=1)
    row, own, outer = np.nonzero((middles[:, :, None] == np.where(borders % 1, -1, borders)).any(3))
    both = np.column_stack([fine[row, own], coarse[row, outer]])
    ties = Numbering(comm, both[both[:, 0] != both[:, 1]], edges.size)
    labels = edges.gather(ties.reduce(components(ties)[:, None], np.maximum))

    cells, local = np.nonzero(labels >= 0)
    lines = Numbering.from_keys(comm, labels[cells, local])
    points = x[cells[:, None], cell.entities[1][local]]
    lengths = np.linalg.norm(points[:, 1] - points[:, 0], axis=1)
    ticket = np.arange(len(cells)) * comm.size + comm.rank
    ticket[lengths < lines.combine(lengths, np.maximum)] = -1
    is_longest = ticket == lines.combine(ticket, np.maximum)
    longest = lines.combine(points * is_longest[:, None, None])
    along = longest[:, 1:] - longest[:, :1]
    ends = np.vecdot(points - longest[:, :1], along) / np.vecdot(along, along)
    slack = ((1e-5 * lengths + round_off(points)) / np.linalg.norm(along[:, 0], axis=1))[:, None]
    ends = np.where(np.abs(ends - np.round(ends)) <= slack, np.round(ends), ends)
    return Lines(cells, local, lines, is_longest, ends), points[(ends < 0) | (ends > 1)]
