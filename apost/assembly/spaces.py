"""Global unknowns as seen from the cells: orientation and hanging nodes are dealt with here."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from petsc4py import PETSc

import numpy as np

from apost.assembly.bases import potential_basis
from apost.assembly.cells import apply
from apost.mesh.quadrature import chunks
from apost.mesh.reference import ReferenceCell, interpolation, lobatto
from apost.mesh.topology import Topology, numbering
from apost.parallel import Array, Numbering
from apost.problem import Data


@dataclass(frozen=True)
class Space:
    """A map from global vectors to cell vectors. Its methods are collective.

    A cell's slots each fetch `block` numbers. They are then multiplied by `signs`; or the cells
    in `mapped` multiply them by their matrix in `maps`.
    Global vectors are arrays of shape (owned entities, block).
    """

    numbering: Numbering
    block: int = 1
    mapped: Array = field(default_factory=lambda: np.zeros(0, int))
    maps: Array | None = None
    signs: Array | None = None

    @property
    def _width(self) -> int:
        return self.numbering.indices.shape[1] * self.block

    @property
    def global_size(self) -> int:
        """The number of unknowns on all ranks."""
        return self.numbering.global_size * self.block

    def select(self, keep: Array) -> Space:
        """The subspace of the owned entities in the mask `keep`."""
        return replace(self, numbering=self.numbering.select(keep))

    def gather(self, x: Array) -> Array:
        """The cell vectors."""
        values = self.numbering.gather(x).reshape(-1, self._width)
        if self.maps is not None:
            result = apply(self.maps, values[self.mapped])
            values = values[:, : self.maps.shape[1]]
            values[self.mapped] = result
        return values if self.signs is None else values * self.signs

    def scatter(self, values: Array) -> Array:
        """The transpose of `gather`: assemble cell vectors."""
        values = self._pull(values[..., None], slice(0, len(values)))
        return self.numbering.reduce(values.reshape(*self.numbering.indices.shape, self.block))

    def _pull(self, columns: Array, cells: slice) -> Array:
        """Several vectors (cells, n, count) of each of these cells, moved to its slots."""
        if self.signs is not None:
            return columns * self.signs[cells, :, None]
        if self.maps is None:
            return columns
        rows = slice(*np.searchsorted(self.mapped, [cells.start, cells.stop]))
        result = np.pad(columns, ((0, 0), (0, self._width - columns.shape[1]), (0, 0)))
        mapped = self.mapped[rows] - cells.start
        result[mapped] = self.maps[rows].mT @ columns[mapped]
        return result

    def to_slots(self, matrices: Array, cells: slice) -> Array:
        """The matrices of these cells, acting on their slots."""
        if self.signs is not None:
            return matrices[cells] * (self.signs[cells, :, None] * self.signs[cells, None])
        return np.ascontiguousarray(self._pull(self._pull(matrices[cells], cells).mT, cells).mT)

    def diagonal(self, matrices: Array) -> Array:
        """The diagonal of the assembled matrix."""
        parts = chunks(len(matrices), self._width**2)
        values = np.concatenate(
            [self.to_slots(matrices, c).diagonal(0, 1, 2).copy() for c in parts]
        )
        return self.numbering.reduce(values.reshape(*self.numbering.indices.shape, self.block))

    def assemble(self, matrices: Array, kind: str = "aij") -> PETSc.Mat:
        """The global matrix, of this PETSc type."""
        slots = self.numbering
        used = np.count_nonzero(slots.indices >= 0, axis=1)[:, None]
        near = (slots.reduce(used - 1) + 1).clip(max=slots.size)
        far = slots.reduce(used * slots.is_ghost.any(axis=1, keepdims=True))
        counts = [
            n.astype(PETSc.IntType) for n in (near, far.clip(max=slots.global_size - slots.size))
        ]
        if kind == "aij":
            counts = [np.repeat(n * self.block, self.block) for n in counts]
        A = PETSc.Mat().create(slots.comm)
        A.setSizes([(slots.size * self.block, self.global_size)] * 2, self.block)
        A.setType(kind)
        A.setPreallocationNNZ(counts if slots.size else (0, 0))
        for cells in chunks(len(matrices), self._width**2):
            rows = slots.indices[cells].astype(PETSc.IntType)
            if rows.size:
                values = self.to_slots(matrices, cells).reshape(len(rows), -1)
                A.setValuesBlockedRCV(rows, rows, values, PETSc.InsertMode.ADD_VALUES)
        A.assemble()
        return A

    def interpolation(self, coarse: Space, basis: Array, shares: Array) -> PETSc.Mat:
        """The matrix that takes a scalar space into this one, which contains it.

        Args:
            coarse: That space.
            basis: From its cell vectors to this space's.
            shares: The weight of each entry of a cell vector in the mean over the cells.
        """
        slots, size = self.numbering, coarse.numbering.size
        sizes = (slots.size * self.block, self.global_size), (size, coarse.global_size)
        counts = [min(n, coarse._width) for n in (size, coarse.global_size - size)]
        P = PETSc.Mat().createAIJ(sizes, (self.block, 1), counts, comm=slots.comm)
        P.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        for cells in chunks(len(shares), self._width * coarse._width):
            rows, columns = (
                s.numbering.indices[cells].astype(PETSc.IntType) for s in (self, coarse)
            )
            if rows.size:
                values = self._pull(shares[cells, :, None] * basis, cells)
                values = coarse._pull(values.mT, cells).mT.reshape(len(rows), -1)
                P.setValuesBlockedRCV(rows, columns, values, PETSc.InsertMode.ADD_VALUES)
        P.assemble()
        return P


def side_shares(topology: Topology, block: int) -> Array:
    """The weight of each side's moments in a mean over its facet; a coarse side has none."""
    shares = np.where(topology.boundary | (topology.half >= 0), 1, 0.5) * ~topology.coarse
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


def trace_space(topology: Topology, degree: int) -> Space:
    """Moments of the potential on facets.

    A hanging facet has its unknowns on the two fine sides, and the coarse side sees their
    projection; by duality the flux is one polynomial on all of it.
    """
    facet, order, coarse = topology.cell.facet, topology.order, topology.coarse
    if not topology.hanging:
        return oriented(facet, topology.facets, order, degree)
    half = np.stack([topology.half.clip(min=0), np.ones_like(topology.half)], axis=2)
    used = np.stack([np.ones_like(coarse), coarse], axis=2)
    keys = np.broadcast_arrays(topology.links.indices[..., None], half, used)
    links, halves, where = (key.reshape(-1, 2 * coarse.shape[1]) for key in keys)
    owner = np.repeat(topology.links.owners(), 2, axis=1)
    slots = Numbering.from_keys(topology.comm, links, halves, where=where, owner=owner)
    pairs = [restrictions(facet, degree, order, np.where(coarse, h, -1)) for h in (0, 1)]
    blocks = np.concatenate(pairs, axis=3)
    return Space(slots, facet.dimension(degree), np.arange(len(blocks)), _block_diagonal(blocks))


def restrictions(facet: ReferenceCell, degree: int, order: Array, half: Array | int = -1) -> Array:
    """For each side, the matrix from moments in the agreed orientation to its own moments.

    Where `half` is 0 or 1, the former are taken on that half of the facet only.
    """
    half = np.broadcast_to(half, order.shape[:2])
    count = order.shape[2]
    code = order.astype(np.int64) @ count ** np.arange(count) * 3 + half + 1
    _, first, index = np.unique(code, return_index=True, return_inverse=True)
    points, weights = facet.rule(degree + 1)
    part = half.ravel()[first, None, None]
    length = np.where(part < 0, 1, 0.5)
    own = facet.embed(length * (points + part.clip(min=0)), order.reshape(-1, count)[first])
    trial = weights[:, None] * facet.polynomials(degree, points)
    return (length * facet.polynomials(degree, own).mT @ trial)[index.reshape(half.shape)]


def _block_diagonal(blocks: Array) -> Array:
    cells, count, rows, columns = blocks.shape
    result = np.zeros((cells, count, rows, count, columns))
    for i in range(count):
        result[:, i, :, i] = blocks[:, i]
    return result.reshape(cells, count * rows, count * columns)


def nodal_space(data: Data, degree: int, count: int) -> Space:
    """Continuous Lagrange polynomials, through the first `count` nodes of each cell.

    On a hanging facet the fine cells' slots hold the coarse cell's nodes, and interpolate them.
    """
    topology, dofmap = data.topology, data.spaces("Lagrange", degree).dofmap
    slots = numbering(data.comm, dofmap.index_map, dofmap.list[: data.num_cells, :count])
    if not topology.hanging:
        return Space(slots)
    # The nodes of each side, in the link's direction.
    along = potential_basis(data.cell, degree).facet_nodes[:, [0, *range(2, degree + 1), 1]]
    along = np.where(topology.order[..., :1] == 0, along, along[:, ::-1])
    indices = slots.indices.copy()
    offered = np.where(topology.coarse[..., None], indices[data.cells[:, None, None], along], -1)
    cells, facets = np.nonzero(topology.half >= 0)
    nodes = along[cells, facets]
    indices[cells[:, None], nodes] = topology.links.combine(offered, np.maximum)[cells, facets]
    mapped, row = np.unique(cells, return_inverse=True)
    maps = np.tile(np.eye(count), (len(mapped), 1, 1))
    t = lobatto(degree + 1)
    halves = np.stack([interpolation(t, (h + t) / 2)[0] for h in (0, 1)])
    maps[row[:, None, None], nodes[:, :, None], nodes[:, None]] = halves[
        topology.half[cells, facets]
    ]
    return Space(Numbering(data.comm, indices, slots.size), 1, mapped, maps)
