"""Many independent local problems, solved by PETSc as one block-diagonal operator."""

from __future__ import annotations

import warnings
from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apost.parallel import Array
from apost.solvers.failures import SolverError, check_local_results, mumps_failure
from apost.spaces.dofmaps import Space


def invert(blocks: Array, *, symmetric: bool = True) -> Array:
    """The inverses of dense blocks of shape (cells, n, n). Not collective.

    A singular block gives values that are not finite, which `check_local_results` reports.
    """
    count, n, _ = blocks.shape
    if not blocks.size:
        return blocks.copy()
    pattern = np.arange(count + 1, dtype=PETSc.IntType)
    operator = PETSc.Mat().createBAIJ(
        count * n, n, csr=(pattern, pattern[:-1], blocks.ravel()), comm=MPI.COMM_SELF
    )
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            inverse = operator.invertBlockDiagonal()  # petsc4py sets an array's shape in place
    except PETSc.Error:
        inverse = np.full(blocks.shape, np.nan)
    operator.destroy()
    # Cholesky reads one triangle alone. On thin cells, the round-off between the two is large.
    return (inverse + inverse.mT) / 2 if symmetric else inverse


class LocalSolver:
    """Factorises sparse symmetric problems that each have all their unknowns on one rank.

    Creating and calling it are collective. It reads none of PETSc's global options.

    Args:
        space: The unknowns.
        matrices: The cell matrices.

    Raises:
        SolverError: The factorisation failed on some rank.
    """

    def __init__(self, space: Space, matrices: Array) -> None:
        self._comm = space.numbering.comm
        A = space.assemble(matrices)
        own = A.getDiagonalBlock()
        failure = self._factorise(own) if space.numbering.size else None
        A.destroy()
        if failure := next(filter(None, self._comm.allgather(failure)), None):
            raise SolverError(failure)

    def _factorise(self, A: PETSc.Mat) -> str | None:
        """Keep the factors of A, or return why there are none."""
        self._scale = 2.0 ** -np.frexp(A.getDiagonal().norm(PETSc.NormType.INFINITY))[1]
        A.scale(self._scale)
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(A)
        pc.setType("cholesky")
        try:
            A.setOption(PETSc.Mat.Option.SPD, True)
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setOptionsPrefix("apost_local_")
            pc.getFactorMatrix().setMumpsIcntl(7, 0)
            pc.setUp()
            cause = "A matrix is singular." if pc.getFailedReason() else None
        except PETSc.Error as error:
            cause = str(error)
        if cause:
            return f"A local factorisation failed. {mumps_failure(pc, local=True) or cause}"
        self._factor = pc.getFactorMatrix()
        return None

    def __call__(self, b: Array) -> Array:
        """The solution for this right-hand side, in its shape."""
        x = np.zeros(b.shape)
        if b.size:
            vectors = (
                PETSc.Vec().createWithArray(v, comm=MPI.COMM_SELF) for v in (b * self._scale, x)
            )
            try:
                self._factor.solve(*vectors)
            except PETSc.Error:
                x[:] = np.nan
        check_local_results(self._comm, x)
        return x

    def solve_many(self, columns: Array) -> Array:
        """The solutions for the columns of a matrix. Not collective: a failure gives NaN."""
        if not columns.size:
            return columns
        B = PETSc.Mat().createDense(columns.shape, comm=MPI.COMM_SELF)
        B.getDenseArray()[:] = columns * self._scale
        B.assemble()
        X = B.duplicate()
        with suppress(PETSc.Error):
            self._factor.matSolve(B, X)
            return X.getDenseArray().copy()
        return np.full(columns.shape, np.nan)
