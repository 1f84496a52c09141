"""What hanging facets ask of the unknowns, as sparse matrices from unknowns to cell vectors.

Each matrix has this rank's rows, and global columns.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array, csr_array

from apost.mesh.functions import element
from apost.mesh.reference import ReferenceCell, tabulate
from apost.mesh.topology import Topology
from apost.parallel import Array, Numbering, Route, anywhere, largest, sparse_product
from apost.spaces.bases import potential_basis

#: A weight below this is round-off.
_ZERO = 1e-14
#: Chains of hanging nodes are followed for up to 2 to this power steps.
_DOUBLINGS = 12


def sparse_blocks(rows: Array, columns: Array, blocks: Array, shape: tuple[int, int]) -> csr_array:
    """The matrix with blocks (count, m, n) in these block rows and columns; none in column -1."""
    m, n = blocks.shape[1:]
    i = rows[:, None, None] * m + np.arange(m)[:, None]
    j = columns[:, None, None] * n + np.arange(n)
    used = (np.abs(blocks) > _ZERO) & (j >= 0)
    where = tuple(np.broadcast_to(index, blocks.shape)[used] for index in (i, j))
    return coo_array((blocks[used], where), (shape[0] * m, shape[1] * n)).tocsr()


def projections(facet: ReferenceCell, degree: int, corners: Array) -> Array:
    """From moments on parts of a facet to those on all of it, with zero on the rest.

    `corners` holds each part's vertices: shape (parts, vertices, facet.dim).
    """
    points, weights = facet.rule(degree + 1)
    areas = np.abs(np.linalg.det(corners[:, 1 : facet.dim + 1] - corners[:, :1]))
    whole = facet.polynomials(degree, facet.hats(points)[0] @ corners)
    return areas[:, None, None] * whole.mT @ (weights[:, None] * facet.polynomials(degree, points))


def hanging_nodes(topology: Topology, nodes: Numbering, degree: int) -> tuple[Array, csr_array]:
    """The owned nodes that hang; and the matrix from the other nodes to all owned ones. Collective.

    A function is continuous if each node of a fine side has the coarse side's value. A node may
    get several such equations, and their nodes may hang in turn, even in a circle. So each node
    takes one equation, these are substituted into each other, and the rest are checked.

    Args:
        topology: The mesh's topology.
        nodes: The Lagrange nodes of each cell; those inside it may be left out.
        degree: Their degree.
    """
    comm = topology.comm
    node, sources, weights = _equations(topology, nodes, degree)
    hanging = Numbering(comm, node, nodes.size)
    ticket = np.arange(len(node)) * comm.size + comm.rank
    chosen = ticket == hanging.combine(ticket, np.minimum)
    route = Route(comm, hanging.owners()[chosen])
    rows = np.repeat(route.send(node[chosen]) - nodes.start, sources.shape[1])
    hangs = hanging.reduce(1) > 0
    free = np.flatnonzero(~hangs)
    matrix = sparse_blocks(
        np.append(rows, free),
        np.append(route.send(sources[chosen]), nodes.start + free),
        np.append(route.send(weights[chosen]), np.ones(len(free)))[:, None, None],
        (nodes.size, nodes.global_size),
    )
    for _ in range(_DOUBLINGS):
        unresolved = Numbering(comm, matrix.indices.astype(int), nodes.size).gather(hangs)
        if not anywhere(comm, unresolved):
            break
        matrix = sparse_product(comm, matrix, matrix)
        matrix.data[np.abs(matrix.data) < _ZERO / 100] = 0
        matrix.eliminate_zeros()

    trial = np.random.default_rng(comm.rank).random((nodes.size, 1))
    values = sparse_product(comm, matrix, csr_array(trial * ~hangs[:, None] + 9 * hangs[:, None]))
    values = values.toarray()[:, 0]
    jumps = hanging.gather(values) - np.vecdot(
        weights, Numbering(comm, sources, nodes.size).gather(values)
    )
    broken = anywhere(comm, unresolved) or not largest(comm, np.abs(jumps)) < 1e-3 * degree**2
    if broken and not topology.reasons:
        raise ValueError(
            "The hanging nodes of this mesh contradict each other, so that no continuous "
            "potential can be built on it. Refine it so that fewer levels meet in one place."
        )
    return hangs, matrix


def _interpolation(entity: ReferenceCell, degree: int, corners: Array) -> Array:
    """From the nodal values on an edge or a facet to those on its parts with these corners."""
    lagrange = element("Lagrange", entity.name, degree).basix_element
    points = (entity.hats(lagrange.points)[0] @ corners).reshape(-1, entity.dim)
    return tabulate(lagrange, 0, points).reshape(len(corners), lagrange.dim, lagrange.dim)


def _equations(topology: Topology, nodes: Numbering, degree: int) -> tuple[Array, Array, Array]:
    """Equations u[node] = weights . u[sources], for fine sides and for short edges."""
    cell, nesting = topology.cell, topology.nesting
    basis = potential_basis(cell, degree)
    of_sides = nodes.indices[:, basis.facet_nodes]
    weights = _interpolation(cell.facet, degree, nesting.corners)
    found = [(nesting.of_fine(of_sides), of_sides[nesting.cells, nesting.facets], weights)]
    if lines := topology.lines:
        on_edges = np.hstack([cell.entities[1], basis.entity_nodes[1]])
        own = nodes.indices[lines.cells[:, None], on_edges[lines.edges]]
        longest = lines.lines.combine(own * lines.is_longest[:, None])
        inside = ((lines.ends >= 0) & (lines.ends <= 1)).all(axis=1)
        weights = _interpolation(cell.facet.facet, degree, lines.ends[inside, :, None])
        found.append((own[inside], longest[inside], weights))

    equations = []
    for node, sources, weights in found:
        row, i = np.nonzero((node[:, :, None] != sources[:, None]).all(axis=2))
        padding = (0, 0), (0, len(basis.facet_points) - sources.shape[1])
        equations.append(
            (
                node[row, i],
                np.pad(sources[row], padding, constant_values=-1),
                np.pad(weights[row, i], padding),
            )
        )
    node, sources, weights = (np.concatenate(parts) for parts in zip(*equations, strict=True))
    return node, sources, weights
