"""Solving a form in a discontinuous potential, with all its unknowns in the global system."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import ufl
from scipy.sparse import bsr_array, csr_array

from apost.assembly.uncondensed import Overlap
from apost.parallel import Array, anywhere, largest
from apost.problem import Data
from apost.solvers.options import Options
from apost.solvers.petsc import Solver
from apost.solvers.refinement import MAX_PASSES, is_settled
from apost.spaces.bases import Basis


class UncondensedSystem:
    """The matrix of a bilinear form, as DOLFINx assembles it. Its methods are collective.

    Args:
        data: The problem's data.
        a: The form.
        basis: The functions whose coefficients are the unknowns. The first is the constant one.

    Attributes:
        floating: Whether the form fixes the potential only up to a constant.
        size: The number of unknowns.
    """

    def __init__(self, data: Data, a: ufl.Form, basis: Basis) -> None:
        self._data, self._a, self._basis = data, a, basis
        self._overlap = overlap = Overlap(data)
        matrix, owned = overlap.assemble(a), data.num_cells * basis.size
        rows, columns = matrix[:owned], matrix[:, :owned].T
        tolerance = 1e-11 * _row_sums(abs(rows))
        self._symmetric = not anywhere(data.comm, _row_sums(abs(rows - columns)) > tolerance)
        acts_on_constants = (
            anywhere(data.comm, np.abs(_row_sums(part)) > 1e-3 * tolerance)
            for part in (rows, columns)
        )
        right, left = acts_on_constants if data.floating else (True, True)
        if right != left:
            raise ValueError(
                "The form cannot be treated: an unsymmetric term acts on constants, and no "
                "Dirichlet part or term in u v fixes u."
            )
        self.floating = not right

        blocks = bsr_array(rows, blocksize=(basis.size,) * 2)
        values = basis.columns.T @ blocks.data @ basis.columns
        self.size = data.comm.allreduce(owned)
        pattern = overlap.numbers[blocks.indices], blocks.indptr
        self._rows = bsr_array((values, *pattern), (owned, self.size), blocksize=blocks.blocksize)

    def load(self, L: ufl.Form) -> Array:
        """A linear form on the basis of each cell, as DOLFINx assembles it."""
        return self._overlap.vector(L) @ self._basis.columns

    def solve(self, load: Array, options: Options | None) -> Array:
        """The solution for a load of shape (cells, functions), in that shape."""
        comm, rows = self._data.comm, self._rows.tocsr()
        rows.sort_indices()
        A = PETSc.Mat().create(comm)
        A.setSizes([rows.shape] * 2, load.shape[1])
        A.setType("aij")
        pattern = (index.astype(PETSc.IntType) for index in (rows.indptr, rows.indices))
        A.setPreallocationCSR((*pattern, rows.data))
        A.assemble()
        if self.floating:
            _pin(A, load.shape[1])
        with Solver(A, self._data.cell.dim, options, symmetric=self._symmetric) as solver:
            x = solver(load)
            for _ in range(MAX_PASSES if solver.refines and self._data.lower_order else 0):
                change = solver(load - self._action(x))
                x += change
                if is_settled(self._data, change, x):
                    break
        return x

    def _action(self, x: Array) -> Array:
        """A x from the form: gradients and jumps come first, so no large entries cancel."""
        nodal = x @ self._basis.columns.T
        u = self._data.spaces.write("DG", self._basis.degree("value"), nodal, "u")
        return self.load(ufl.action(self._a, u))


def _row_sums(matrix: csr_array) -> Array:
    return matrix @ np.ones(matrix.shape[1])


def _pin(A: PETSc.Mat, block: int) -> None:
    """Double the largest diagonal entry among the cells' constants, which makes A regular."""
    diagonal, comm = A.getDiagonal(), A.comm.tompi4py()
    constants = diagonal.array[::block]
    top = largest(comm, constants)
    if comm.rank == largest(comm, comm.rank if top in constants else -1):
        constants[constants.argmax()] += top or 1.0
    A.setDiagonal(diagonal)
    diagonal.destroy()
