"""The unknowns on facets and at nodes, with their orientation and their hanging nodes."""

from __future__ import annotations

import numpy as np

from apost.mesh.reference import ReferenceCell
from apost.mesh.topology import Topology, numbering
from apost.parallel import Array, Numbering, anywhere, sparse_product
from apost.problem import Data
from apost.spaces.bases import potential_basis
from apost.spaces.constraints import hanging_nodes, projections, sparse_blocks
from apost.spaces.dofmaps import ConstrainedSpace, Space


def side_shares(topology: Topology, block: int) -> Array:
    """The weight of each side's moments in a mean over its facet; a coarse side has none."""
    shares = np.where(topology.boundary | topology.fine, 1, 0.5) * ~topology.coarse
    return np.repeat(shares, block, axis=1)


def oriented(facet: ReferenceCell, slots: Numbering, order: Array, degree: int) -> Space:
    """Polynomials on one facet per slot, given the agreed `order` of each slot's vertices."""
    block = facet.dimension(degree)
    if degree == 0:
        return Space(slots)
    if facet.dim == 1:  # reversing an edge negates the odd polynomials
        signs = 1 - 2 * order[..., :1] * (np.arange(block, dtype=np.int8) % 2)
        return Space(slots, block, signs=signs.reshape(-1, order.shape[1] * block))
    mapped = np.flatnonzero((order != np.arange(order.shape[2])).any(axis=(1, 2)))
    return Space(slots, block, mapped, _block_diagonal(restrictions(facet, degree, order[mapped])))


def trace_space(
    topology: Topology, degree: int, slots: Numbering | None = None, linked: Array | None = None
) -> Space:
    """Moments of the potential on facets.

    A hanging facet has its unknowns on the fine sides, and the coarse side sees their projection;
    by duality the flux is one polynomial on all of it.

    Args:
        topology: The mesh's topology.
        degree: The degree of the moments.
        slots: The unknown of each side; by default its facet's.
        linked: The coarse sides that are tied to their fine ones; by default all.
    """
    facet, order, nesting = topology.cell.facet, topology.order, topology.nesting
    slots = topology.facets if slots is None else slots
    linked = topology.coarse if linked is None else linked
    if not anywhere(topology.comm, linked):
        return oriented(facet, slots, order, degree)
    sides = np.arange(linked.size).reshape(linked.shape)
    tied = linked[nesting.cells, nesting.facets]
    corners = np.take_along_axis(nesting.corners, nesting.of_fine(order)[..., None], 1)[tied]
    matrix = sparse_blocks(
        np.append(sides[~linked], sides[nesting.cells, nesting.facets][tied]),
        np.append(slots.indices[~linked], nesting.of_fine(slots.indices)[tied]),
        np.concatenate(
            [restrictions(facet, degree, order)[~linked], projections(facet, degree, corners)]
        ),
        (sides.size, slots.global_size),
    )
    return ConstrainedSpace.create(
        slots, facet.dimension(degree), matrix, slots.reduce(linked) == 0
    )


def turns(facet: ReferenceCell, degree: int, order: Array) -> tuple[Array, Array]:
    """The matrices from moments in the agreed orientation to a side's own; and each side's one."""
    count = order.shape[-1]
    orders = np.indices((count,) * count).reshape(count, -1).T
    code = order @ count ** np.arange(count, dtype=np.int16)[::-1]
    occurs = np.bincount(code.ravel(), minlength=len(orders)) > 0
    return projections(facet, degree, facet.vertices[orders[occurs]]), (np.cumsum(occurs) - 1)[code]


def restrictions(facet: ReferenceCell, degree: int, order: Array) -> Array:
    """For each side, its matrix among the `turns`."""
    table, index = turns(facet, degree, order)
    return table[index]


def _block_diagonal(blocks: Array) -> Array:
    cells, count, rows, columns = blocks.shape
    result = np.zeros((cells, count, rows, count, columns))
    for i in range(count):
        result[:, i, :, i] = blocks[:, i]
    return result.reshape(cells, count * rows, count * columns)


def splits_nodes(topology: Topology, *, separate: bool) -> bool:
    """Whether `nodal_space` has more nodes than DOLFINx's Lagrange space. Collective."""
    return topology.has_walls or (separate and topology.touching)


def nodal_space(data: Data, degree: int, count: int, *, separate: bool) -> Space:
    """Continuous Lagrange polynomials, through the first `count` nodes of each cell.

    The nodes of fine sides are no unknowns: they take the values of the coarse side. With
    `separate`, cells that only touch do not share the nodes there. The two sides of a barrier or
    of a sealed facet never share theirs.
    """
    topology, dofmap = data.topology, data.spaces("Lagrange", degree).dofmap
    slots = numbering(data.comm, dofmap.index_map, dofmap.list[: data.num_cells, :count])
    if splits_nodes(topology, separate=separate):
        pieces, inside = (
            np.zeros_like(slots.indices),
            potential_basis(data.cell, degree).entity_nodes,
        )
        for dim in range(topology.dim):
            pieces[:, inside[dim]] = topology.separated(dim).indices[..., None]
        slots = Numbering.from_keys(data.comm, slots.indices, pieces, owner=slots.owners())
    if not topology.hanging:
        return Space(slots)
    hangs, nodes = hanging_nodes(topology, slots, degree)
    entries = np.arange(slots.indices.size)
    shape = len(entries), slots.global_size
    picks = sparse_blocks(entries, slots.indices.ravel(), np.ones((len(entries), 1, 1)), shape)
    return ConstrainedSpace.create(slots, 1, sparse_product(data.comm, picks, nodes), ~hangs)
