"""Maps from global vectors to cell vectors, and the assembly that follows from them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from petsc4py import PETSc

import numpy as np
from scipy.sparse import bsr_array, csr_array

from apost.mesh.quadrature import chunks
from apost.parallel import Array, Numbering, anywhere, largest, total
from apost.spaces.rows import apply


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

    def moved(self, owners: Array) -> Space:
        """The same space, with each owned entity handed to this rank."""
        return replace(self, numbering=self.numbering.moved(owners))

    def support(self, entries: Array) -> Array:
        """In a nodal space, the owned nodes on which these entries of cell vectors depend."""
        return self.numbering.reduce(entries) > 0

    def fit(self, values: Array, entries: Array) -> Array:
        """In a nodal space, the vector that has these entries of `values`, or their means."""
        counts = self.numbering.reduce(entries).clip(min=1)
        return (self.numbering.reduce(entries * values) / counts)[:, None]

    def gather(self, x: Array) -> Array:
        """The cell vectors."""
        values = self.numbering.gather(x).reshape(-1, self._width)
        if self.maps is not None:
            values[self.mapped] = apply(self.maps, values[self.mapped])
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
        result = columns.copy()
        mapped = self.mapped[rows] - cells.start
        result[mapped] = self.maps[rows].mT @ columns[mapped]
        return result

    def to_slots(self, matrices: Array, cells: slice) -> Array:
        """The matrices of these cells, acting on their slots."""
        if self.signs is not None:
            return matrices[cells] * (self.signs[cells, :, None] * self.signs[cells, None])
        return np.ascontiguousarray(self._pull(self._pull(matrices[cells], cells).mT, cells).mT)

    def diagonal(self, diagonals: Array) -> Array:
        """In a nodal space, the diagonal that is assembled from diagonal cell matrices."""
        return self.numbering.reduce(diagonals)[:, None]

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

    def weighted_sums(self, weights: Array) -> PETSc.Mat:
        """The matrix from a global vector to each cell's weighted sum of its slots' first entries.

        The weights have the shape (cells, slots). Those entries must not depend on orientation.
        """
        slots = self.numbering.indices
        pointers = np.append(0, np.cumsum(np.count_nonzero(slots >= 0, axis=1)))
        entries = weights[slots >= 0], slots[slots >= 0] * self.block, pointers
        return self._with_rows(csr_array(entries, (len(slots), self.global_size)))

    def _with_rows(self, rows: csr_array) -> PETSc.Mat:
        """The matrix on this space of which this rank has these rows."""
        rows.sort_indices()
        sizes = (rows.shape[0], None), (self.numbering.size * self.block, self.global_size)
        pattern = (index.astype(PETSc.IntType) for index in (rows.indptr, rows.indices))
        return PETSc.Mat().createAIJ(sizes, csr=(*pattern, rows.data), comm=self.numbering.comm)


@dataclass(frozen=True, kw_only=True)
class ConstrainedSpace(Space):
    """A `Space` in which some entries of cell vectors are combinations of unknowns.

    Attributes:
        numbering: Its slots are empty where they hold no unknown of their own.
        columns: The unknowns that this rank's cells depend on.
        matrix: From their values to the cell vectors.
    """

    columns: Numbering
    matrix: csr_array

    @staticmethod
    def create(slots: Numbering, block: int, matrix: csr_array, keep: Array) -> Space:
        """The space of the owned entities in the mask `keep`, from a matrix with global columns."""
        used, index = np.unique(matrix.indices // block, return_inverse=True)
        entries = matrix.data, index * block + matrix.indices % block, matrix.indptr
        local = csr_array(entries, (matrix.shape[0], len(used) * block))
        columns = Numbering(slots.comm, used.astype(np.int64), slots.size)
        return ConstrainedSpace(slots, block, columns=columns, matrix=local).select(keep)

    def select(self, keep: Array) -> Space:
        return replace(
            self, numbering=self.numbering.select(keep), columns=self.columns.select(keep)
        )

    def moved(self, owners: Array) -> Space:
        return replace(
            self, numbering=self.numbering.moved(owners), columns=self.columns.moved(owners)
        )

    def gather(self, x: Array) -> Array:
        return (self.matrix @ self.columns.gather(x).ravel()).reshape(-1, self._width)

    def scatter(self, values: Array) -> Array:
        return self._reduce(self.matrix.T @ values.ravel())

    def _reduce(self, values: Array) -> Array:
        return self.columns.reduce(values.reshape(-1, self.block))

    def support(self, entries: Array) -> Array:
        return self._reduce(abs(self.matrix).T @ entries.ravel()).any(axis=1)

    def fit(self, values: Array, entries: Array) -> Array:
        x, comm = super().fit(values, entries), self.numbering.comm
        missing = (self.support(entries) & ~super().support(entries))[:, None]
        if not anywhere(comm, missing):
            return x
        # Least squares, by conjugate gradients from a weighted mean.
        sums, weights = (
            self._reduce(abs(self.matrix).T @ (entries * v).ravel()) for v in (values, 1)
        )
        x = np.where(missing, sums / np.where(missing, weights, 1), x)
        p = r = missing * self.scatter(entries * (values - self.gather(x)))
        enough, square = (1e-15 * largest(comm, np.abs(x))) ** 2, total(comm, r**2)
        for _ in range(100):
            if largest(comm, r**2) <= 100 * enough:
                break
            image = entries * self.gather(p)
            step = square / total(comm, image**2)
            x, r = x + step * p, r - step * missing * self.scatter(image)
            square, previous = total(comm, r**2), square
            p = r + square / previous * p
        return x

    def diagonal(self, diagonals: Array) -> Array:
        return self._reduce(self.matrix.power(2).T @ diagonals.ravel())

    def assemble(self, matrices: Array, kind: str = "aij") -> PETSc.Mat:
        A = self._product(matrices, self)
        return A if kind == "aij" else A.convert(kind)

    def interpolation(self, coarse: Space, basis: Array, shares: Array) -> PETSc.Mat:
        assert isinstance(coarse, ConstrainedSpace), "both spaces are on one mesh"
        return self._product(shares[:, :, None] * basis, coarse)

    def _product(self, matrices: Array, trial: ConstrainedSpace) -> PETSc.Mat:
        """The global matrix of cell matrices from `trial` to this space."""
        local = (self.matrix.T.tocsr() @ (_diagonal(matrices) @ trial.matrix)).tocoo()
        rows, columns = self._numbers(local.row), trial._numbers(local.col)
        used = (rows >= 0) & (columns >= 0)
        A = PETSc.Mat().create(self.numbering.comm)
        sizes = [(s.numbering.size * s.block, s.global_size) for s in (self, trial)]
        A.setSizes(sizes, (self.block, trial.block))
        A.setType("aij")
        A.setPreallocationCOO(rows[used], columns[used])
        A.setValuesCOO(local.data[used])
        return A

    def weighted_sums(self, weights: Array) -> PETSc.Mat:
        local = (_diagonal(weights[:, None]) @ self.matrix[:: self.block]).tocoo()
        columns = self._numbers(local.col)
        used = (columns >= 0) & (columns % self.block == 0)
        entries = local.data[used], (local.row[used], columns[used])
        return self._with_rows(csr_array(entries, (len(weights), self.global_size)))

    def _numbers(self, columns: Array) -> Array:
        """The global unknowns of these columns of `matrix`; negative where there is none."""
        entities, entries = np.divmod(columns, self.block)
        return (self.columns.indices[entities] * self.block + entries).astype(PETSc.IntType)


def _diagonal(blocks: Array) -> csr_array:
    """The block-diagonal matrix."""
    count, m, n = blocks.shape
    pattern = np.arange(count + 1)
    return bsr_array((blocks, pattern[:-1], pattern), (count * m, count * n)).tocsr()
