"""The paths of least resistance from each cell to where a flow may leave the domain.

For v in V, let m_T be its mean on the cell T and m_e that on a facet e, or on the fine part of a
hanging one. Each cell has a *factor* W for each of its ways out, such that

    |m_T - m_e| <= W |G v|_T     through a facet e, and half of a barrier on it;
    |m_T|       <= W |G v|_T     through a Dirichlet or Robin facet, or into the reaction.

So a flow F that passes costs the cell |F| W. `docs/theory.md` derives the factors. The tree is the
same on any numbering and partition of the mesh.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from apost.bounds.constants import constants_of
from apost.mesh.entities import OBLIQUE
from apost.mesh.geometry import EPSILON
from apost.parallel import Array, Numbering, anywhere, largest
from apost.problem import Data
from apost.spaces.memo import memoised


class Factors(NamedTuple):
    """The factors W of the owned cells. They are infinite where none is proven.

    Attributes:
        sides: To the facet of each side: shape (cells, facets). For a part of a coarse side, divide
            by the root of its share.
        exits: Out of the domain, by the cell's best way.
    """

    sides: Array
    exits: Array


class Tree(NamedTuple):
    """Each owned cell's first step on its path.

    Attributes:
        parents: Points to the next cell; it is empty where the path ends.
        own, next: The factors of this cell and of the next one, for that step. The first is
            infinite if the cell has no path.
    """

    parents: Numbering
    own: Array
    next: Array

    def flows(self, sources: Array) -> Array:
        """What leaves each cell, if each has this source: shape (cells, ...). Collective."""
        parents = self.parents
        is_local = (parents.indices >= 0) & ~parents.is_ghost
        local = np.where(is_local, parents.indices - parents.start, -1)
        flows = np.zeros_like(sources)
        while anywhere(parents.comm, sources):  # each round crosses one more boundary of ranks
            passing = np.column_stack([subtree_sums(local, column) for column in sources.T])
            flows += passing
            sources = parents.reduce(passing * parents.is_ghost[:, None])
        return flows


@memoised
@np.errstate(divide="ignore", invalid="ignore")
def factors_of(data: Data) -> Factors:
    """The factors for these data. Collective."""
    constants, geometry = constants_of(data), data.geometry
    sides = np.where(constants.degenerate, np.inf, constants.side[:, None])
    exits = np.where(data.is_dirichlet, sides, np.inf).min(axis=1)

    # Through a conductance k per unit area, a mean drops by at most |G v|_T / (k area)^1/2.
    cells, facets = np.nonzero(data.is_robin | data.is_barrier)
    areas = geometry.maps.area_element_range(cells, facets)[0] * data.cell.facet.volume
    least, greatest = (ends[cells, facets] for ends in data.facet_range[:2])
    leaks, share = data.is_robin[cells, facets], np.where(data.topology.boundary, 1, 0.5)
    drops = 1 / np.sqrt(areas * np.where(leaks, share[cells, facets] * least, 2 / greatest))
    np.minimum.at(exits, cells[leaks], (sides[cells, facets] + drops)[leaks])
    sides[cells, facets] += np.where(leaks, 0, drops)

    if data.reaction is not None:
        c, totals = data.reaction_range, data.reaction_totals
        by_least = 1 / np.sqrt(c.least * geometry.volumes)
        by_total = (1 + np.sqrt(c.greatest) * constants.poincare()) / np.sqrt(
            (totals.values - totals.error).clip(min=0)
        )
        exits = np.fmin(exits, np.fmin(by_least, by_total) + constants.between_means)
    if data.floating:  # v is fixed only up to a constant, so its mean on one cell may be zero
        ranked = constants.side * _tie_breakers(data)
        numbers = np.where(ranked == -largest(data.comm, -ranked), data.topology.cell_numbers, -1)
        exits[numbers == largest(data.comm, numbers)] = 0
    return Factors(sides, exits)


@memoised
def tree_of(data: Data) -> Tree:
    """The tree whose paths have the least sum of squared factors. Collective."""
    count, exits = data.num_cells, factors_of(data).exits
    cells, neighbours, own, other = _steps(data)
    weights = _tie_breakers(data)
    lengths = weights[cells] * own**2 + neighbours.gather(weights) * other**2
    local = np.flatnonzero(~neighbours.is_ghost & np.isfinite(lengths))
    remote = np.flatnonzero(neighbours.is_ghost)
    ends = neighbours.indices[local] - neighbours.start
    starts = np.append(0, np.cumsum(np.append(np.bincount(cells[local], minlength=count), count)))

    # One more node stands for all that lies outside this rank's cells. A cell reaches it by its own
    # exit, or by a neighbour on another rank, whose distance is known from the round before.
    outside, crossing = weights * exits**2, np.full(count, -1)
    while True:
        edges = np.append(lengths[local], outside), np.append(ends, data.cells), starts
        graph = csr_array(edges, (count + 1, count + 1))
        distances, before = dijkstra(graph, indices=count, return_predecessors=True)
        # A step to another rank always lengthens a path, even in round-off, so none is a circle.
        offers = (neighbours.gather(distances[:count]) + lengths)[remote] * (1 + 8 * EPSILON)
        if not anywhere(data.comm, shorter := offers < distances[cells[remote]]):
            break
        order = np.flatnonzero(shorter)[np.argsort(-offers[shorter])]  # the shortest comes last
        outside[cells[remote[order]]], crossing[cells[remote[order]]] = offers[order], remote[order]

    step = np.where(before[:count] == count, crossing, -1)
    taken = local[ends == before[cells[local]]]
    step[cells[taken]] = taken
    moves = step >= 0
    parents, mine, theirs = np.full(count, -1), exits.copy(), np.zeros(count)
    parents[moves] = neighbours.indices[step[moves]]
    mine[moves], theirs[moves] = own[step[moves]], other[step[moves]]
    return Tree(Numbering(data.comm, parents, count), mine, theirs)


def _steps(data: Data) -> tuple[Array, Numbering, Array, Array]:
    """The steps from owned cells, in order: the cell, its neighbour, and their two factors."""
    topology, nesting, factors = data.topology, data.topology.nesting, factors_of(data).sides
    numbers = np.broadcast_to(topology.cell_numbers[:, None], factors.shape)

    def opposite(values: Array) -> Array:
        """Of the other side of a matching facet, or of a fine side's coarse one."""
        is_first = topology.side_numbers == topology.links.combine(
            topology.side_numbers, np.minimum
        )
        is_first = np.where(topology.fine | topology.coarse, topology.coarse, is_first)
        first, others = (
            topology.links.combine(np.where(m, values, 0)) for m in (is_first, ~is_first)
        )
        return np.where(is_first, others, first)

    inner, part = ~topology.boundary & ~topology.coarse, np.sqrt(topology.shares_of_coarse)
    cells = np.append(np.nonzero(inner)[0], nesting.cells)
    neighbours = np.append(opposite(numbers)[inner], nesting.of_fine(numbers))
    own = np.append(factors[inner], factors[nesting.cells, nesting.facets] / nesting.of_fine(part))
    other = np.append((opposite(factors) / part)[inner], nesting.of_fine(factors))
    order = np.argsort(cells, kind="stable")
    pointers = Numbering(data.comm, neighbours[order], data.num_cells)
    return cells[order], pointers, own[order], other[order]


def _tie_breakers(data: Data) -> Array:
    """Numbers near one, which follow from the cells' places and keep any two paths apart."""
    frame = data.geometry.frame
    places = (data.geometry.midpoints - frame.low) / (frame.high - frame.low)
    return 1 + 1e-3 * np.sin(places @ (1000 * OBLIQUE[: data.cell.dim] ** 0.25))


def subtree_sums(parent: Array, values: Array) -> Array:
    """The sum over each node's subtree, in a logarithmic number of doublings."""
    top = len(parent)
    ancestor, sums = np.append(np.where(parent < 0, top, parent), top), np.append(values, 0)
    while (ancestor < top).any():
        sums += np.bincount(ancestor, sums, top + 1)
        ancestor = ancestor[ancestor]
    return sums[:top]
