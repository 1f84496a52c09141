"""Solving a global system with PETSc."""

from __future__ import annotations

import warnings
from itertools import count
from typing import Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apost.parallel import Array, anywhere
from apost.solvers.failures import SolverError, mumps_failure
from apost.solvers.options import Options, Value, choose, undashed

_prefixes = count()


class Solver:
    """A global system. It takes over the matrix; use it as a context manager. Collective.

    Args:
        A: The matrix. The constant function has the coefficients (1, 0, ..., 0) in each of its
            blocks, which multigrid relies on.
        dim: The dimension of the mesh.
        options: PETSc options. They override the defaults: MUMPS, or past its size limit
            conjugate gradients with GAMG.
        symmetric: Whether the matrix is symmetric positive definite.
        approximate: Whether one multigrid cycle will do in place of an iterative solve.

    Attributes:
        ksp, comm, size: The PETSc solver, its communicator, and the number of unknowns.
        scale: The power of two by which the matrix was multiplied.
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
        self._A, self.comm, self.size = A, A.comm.tompi4py(), A.getSize()[0]
        self._x, self._b = A.createVecs()
        self.ksp = PETSc.KSP().create(A.comm)
        self.ksp.setOptionsPrefix(f"apost{next(_prefixes)}_")
        self.refines = True
        if not self.size:
            return
        # PETSc's thresholds are absolute, so it gets a matrix whose largest diagonal is near one.
        A.getDiagonal(self._x)
        self.scale = 2.0 ** -np.frexp(self._x.norm(PETSc.NormType.INFINITY))[1]
        A.scale(self.scale)
        if symmetric:
            A.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp.setOperators(A)
        given = undashed(options)
        self._set_up(self.configure(given, dim, symmetric, approximate), given)

    def configure(
        self, given: dict[str, Value], dim: int, symmetric: bool, approximate: bool
    ) -> Options:
        """All the options, after preparing what they need."""
        A = self._A
        chosen = choose(given, self.size, A.getBlockSize(), dim, symmetric, approximate)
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

    def _set_up(self, options: Options, given: Options) -> None:
        """Set PETSc up with `options`, and report those `given` by the user that it ignores."""
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        for key, value in options.items():
            database[key] = value
        try:
            self.ksp.setFromOptions()
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
            failure = mumps_failure(self.ksp.getPC())
        except PETSc.Error as error:
            failure = mumps_failure(self.ksp.getPC()) or f"Check petsc_options. {error}"
        finally:
            used = {key for key in given if PETSc.Options().used(database.prefix + key)}
            for key in options:
                del database[key]
        if failure := next(filter(None, self.comm.allgather(failure)), None):
            self.__exit__()
            raise SolverError(f"The linear solve failed to start. {failure}")
        if given and (unused := set(given).difference(*self.comm.allgather(used))):
            warnings.warn(
                f"PETSc did not use {', '.join(sorted(unused))} of petsc_options. Check the "
                f"spelling, and that it applies to ksp_type {options['ksp_type']} with pc_type "
                f"{options.get('pc_type', 'mg')}.",
                stacklevel=2,
            )

    def __call__(self, b: Array) -> Array:
        """The solution for this right-hand side, in its shape."""
        if not self.size:
            return b.copy()
        scale = 2.0 ** -np.frexp(self.comm.allreduce(np.abs(b).max(initial=0), MPI.MAX))[1]
        self._b.array[:] = scale * b.ravel()
        if self.enough:
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            self.ksp.setTolerances(atol=scale * self.enough)
        self.ksp.solve(self._b, self._x)
        reason = self.ksp.getConvergedReason()
        if reason < 0 or anywhere(self.comm, ~np.isfinite(self._x.array_r)):
            names = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.isupper()}
            cure = mumps_failure(self.ksp.getPC()) or (
                "Change petsc_options, for example to a larger ksp_max_it, or to pc_type lu."
            )
            raise SolverError(
                f"The linear solve failed: {names[reason] if reason < 0 else 'not finite'} after "
                f"{self.ksp.getIterationNumber()} iterations. {cure}"
            )
        return self._x.array_r.reshape(b.shape) * (self.scale / scale)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for item in (self.ksp, self._A, self._x, self._b):
            item.destroy()
