"""PETSc solvers: for a global system, and for many independent local ones."""

from __future__ import annotations

from itertools import count
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apost.assembly.spaces import Space
from apost.parallel import Array, Numbering, anywhere
from apost.problem import Data
from apost.solvers.options import Options, choose, undashed

_prefixes = count()


class SolverError(RuntimeError, ValueError):
    """A linear solve failed. It is raised on all ranks."""


class Solver:
    """A global system. It takes over the matrix; use it as a context manager. Collective.

    Args:
        A: A matrix in which the constant potential has a one first in each block.
        dim: The dimension of the mesh.
        options: PETSc options. They override the defaults: MUMPS, or past its size limit
            conjugate gradients with GAMG.
        symmetric: Whether the matrix is symmetric positive definite.
        approximate: Whether one multigrid cycle will do in place of an iterative solve.

    Attributes:
        refines: Whether a second solve, on the residual of the first, is cheap and wanted.
        enough: If set, an iteration stops once the norm of the residual is this small.
    """

    enough = 0.0

    def __init__(
        self,
        A: PETSc.Mat,
        dim: int,
        options: Options | None = None,
        *,
        symmetric: bool = True,
        approximate: bool = False,
    ) -> None:
        self._A, self._comm, self._size = A, A.comm.tompi4py(), A.getSize()[0]
        self._x, self._b = A.createVecs()
        self._ksp = PETSc.KSP().create(A.comm)
        self._ksp.setOptionsPrefix(f"apost{next(_prefixes)}_")
        self.refines = True
        if not self._size:
            return
        # PETSc's thresholds are absolute, so it gets a matrix whose largest diagonal is near one.
        A.getDiagonal(self._x)
        self._scale = 2.0 ** -np.frexp(self._x.norm(PETSc.NormType.INFINITY))[1]
        A.scale(self._scale)
        if symmetric:
            A.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.setOperators(A)
        self._set_up(self._configure(undashed(options), dim, symmetric, approximate))

    def _configure(
        self, given: dict[str, Any], dim: int, symmetric: bool, approximate: bool
    ) -> Options:
        """All the options, after preparing what they need."""
        A = self._A
        chosen = choose(given, self._size, A.getBlockSize(), dim, symmetric, approximate)
        self.refines = chosen["pc_type"] in ("lu", "cholesky")
        if not self.refines:
            constant = A.createVecRight()
            constant.array[:: A.getBlockSize()] = 1
            constant.normalize()
            near_null = PETSc.NullSpace().create(vectors=[constant], comm=A.comm)
            A.setNearNullSpace(near_null)
            near_null.destroy()
            constant.destroy()
        return chosen

    def _set_up(self, options: Options) -> None:
        database = PETSc.Options(self._ksp.getOptionsPrefix())
        for key, value in options.items():
            database[key] = value
        try:
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()
        except PETSc.Error as error:
            self.__exit__()
            raise SolverError(
                f"The linear solve failed to start; check petsc_options. {error}"
            ) from None
        finally:
            for key in options:
                del database[key]

    def __call__(self, b: Array) -> Array:
        """The solution for this right-hand side, in its shape."""
        if not self._size:
            return b.copy()
        scale = 2.0 ** -np.frexp(self._comm.allreduce(np.abs(b).max(initial=0), MPI.MAX))[1]
        self._b.array[:] = scale * b.ravel()
        if self.enough:
            self._ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            self._ksp.setTolerances(atol=scale * self.enough)
        self._ksp.solve(self._b, self._x)
        reason = self._ksp.getConvergedReason()
        if reason < 0 or anywhere(self._comm, ~np.isfinite(self._x.array_r)):
            names = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.isupper()}
            raise SolverError(
                f"The linear solve failed: {names[reason] if reason < 0 else 'not finite'} after "
                f"{self._ksp.getIterationNumber()} iterations. Change petsc_options, for example "
                "to a larger ksp_max_it, or to pc_type lu."
            )
        return self._x.array_r.reshape(b.shape) * (self._scale / scale)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for item in (self._ksp, self._A, self._x, self._b):
            item.destroy()


class LocalSolver:
    """Independent problems, each with all its unknowns on one rank, as one block-diagonal operator.

    Creating it is collective; solving is not.

    Args:
        space: The unknowns.
        matrices: The cell matrices.
        small: Whether each problem has so few unknowns that no ordering is worth finding.
    """

    def __init__(self, space: Space, matrices: Array, *, small: bool = False) -> None:
        A = space.assemble(matrices, "baij" if small else "aij")
        own = A.getDiagonalBlock()
        if space.numbering.size:
            self._scale = 2.0 ** -np.frexp(own.getDiagonal().norm(PETSc.NormType.INFINITY))[1]
            own.scale(self._scale)
            pc = PETSc.PC().create(MPI.COMM_SELF)
            pc.setOperators(own)
            pc.setType("lu" if small else "cholesky")
            if small:
                pc.setFactorOrdering("natural")
                pc.setFactorPivot(zeropivot=np.finfo(float).tiny)
            else:
                own.setOption(PETSc.Mat.Option.SPD, True)
                pc.setFactorSolverType("mumps")
                pc.setFactorSetUpSolverType()
                pc.getFactorMatrix().setMumpsIcntl(7, 0)
            pc.setUp()
            self._factor = pc.getFactorMatrix()
        A.destroy()

    def __call__(self, b: Array) -> Array:
        """The solution for this right-hand side, in its shape."""
        x = np.zeros(b.shape)
        if b.size:
            vectors = (
                PETSc.Vec().createWithArray(v, comm=MPI.COMM_SELF) for v in (b * self._scale, x)
            )
            self._factor.solve(*vectors)
        return x

    def solve_many(self, columns: Array) -> Array:
        """The solutions for the columns of a matrix."""
        if not columns.size:
            return columns
        B = PETSc.Mat().createDense(columns.shape, comm=MPI.COMM_SELF)
        B.getDenseArray()[:] = columns * self._scale
        B.assemble()
        X = B.duplicate()
        self._factor.matSolve(B, X)
        return X.getDenseArray().copy()


def pinned(
    matrices: Array, groups: Numbering, floating: Array | bool, springs: Array | None = None
) -> Array:
    """Cell matrices whose sum is regular on each floating group of cells. Collective.

    The group's stiffest spring is added to its cell's first diagonal entry. For a load that sums
    to zero this picks, of the solutions that differ by a constant, the one that vanishes there.

    Args:
        matrices: The cell matrices, in which the first unknown sees constants.
        groups: The group of each cell.
        floating: For each cell, whether its group has no Dirichlet condition.
        springs: A positive stiffness for each cell; by default that diagonal entry.
    """
    if not anywhere(groups.comm, floating):
        return matrices
    springs = matrices[:, 0, 0] if springs is None else springs
    numbers = np.arange(len(springs)) * groups.comm.size + groups.comm.rank
    candidate = np.where(springs == groups.combine(springs, np.maximum), numbers, -1)
    result = matrices.copy()
    result[:, 0, 0] += springs * (floating & (numbers == groups.combine(candidate, np.maximum)))
    return result


def regular(data: Data, matrices: Array, springs: Array | None = None) -> Array:
    """The cell matrices, `pinned` if the problem has no Dirichlet part."""
    if not data.floating:
        return matrices
    everything = Numbering(data.comm, np.zeros(len(matrices), int), int(data.comm.rank == 0))
    return pinned(matrices, everything, True, springs)
