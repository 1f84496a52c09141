"""Solving a global system with PETSc."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from itertools import count
from typing import NamedTuple, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apost.parallel import Array, anywhere
from apost.progress import report
from apost.solvers.failures import SolverError, mumps_failure
from apost.solvers.options import DIRECT_LIMIT, Options, attempts, undashed

_prefixes = count()


class Multigrid(NamedTuple):
    """A preconditioner that belongs to a system.

    Attributes:
        prepare: Sets it up, given the factor by which the matrix was multiplied, and returns the
            options that complete it.
        pays_from: The number of unknowns past which it is quicker than a factorisation.
    """

    prepare: Callable[[PETSc.PC, float], Options]
    pays_from: float


class Solver:
    """A global system. It takes over the matrix; use it as a context manager. Collective.

    Args:
        A: The matrix. The constant function has the coefficients (1, 0, ..., 0) in each of its
            blocks, which GAMG relies on.
        dim: The dimension of the mesh.
        options: PETSc options. They override the defaults, see `options.attempts`.
        symmetric: Whether the matrix is symmetric positive definite.
        multigrid: If given, it is tried before GAMG.

    Attributes:
        ksp, comm, size: The PETSc solver, its communicator, and the number of unknowns.
        refines: Whether a second solve, on the residual of the first, is cheap and wanted.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        dim: int,
        options: Options | None = None,
        *,
        symmetric: bool = True,
        multigrid: Multigrid | None = None,
    ) -> None:
        self._A, self.comm, self.size = A, A.comm.tompi4py(), A.getSize()[0]
        self._x, self._b = A.createVecs()
        self.ksp, self.refines = PETSc.KSP(), True
        self._given, self._symmetric, self._multigrid = undashed(options), symmetric, multigrid
        self._dim = dim
        if not self.size:
            return
        # PETSc's thresholds are absolute, so it gets a matrix whose largest diagonal is near one.
        A.getDiagonal(self._x)
        self._scale = 2.0 ** -np.frexp(self._x.norm(PETSc.NormType.INFINITY))[1]
        A.scale(self._scale)
        self._attempts = attempts(
            self._given,
            self.size,
            A.getBlockSize(),
            dim,
            symmetric=symmetric,
            multigrid_from=multigrid.pays_from if multigrid else np.inf,
        )
        self._next_solver(self._given)

    def _next_solver(self, given: Options) -> None:
        """Set up the next of the attempts."""
        A, options = self._A, self._attempts.pop(0)
        self.ksp.destroy().create(A.comm).setOptionsPrefix(f"apost{next(_prefixes)}_")
        is_direct, is_own = options["pc_type"] in ("lu", "cholesky"), options["pc_type"] is None
        self.refines = is_direct or (is_own and not {"ksp_rtol", "ksp_atol"} & set(self._given))
        kind = "baij" if is_own and A.getBlockSize() > 1 else "aij"
        if A.getType()[3:] != kind:
            A.convert(kind)
        if self._symmetric:
            A.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp.setOperators(A)
        if options["ksp_type"] != "preonly":
            self.ksp.setMonitor(lambda _, iteration, __: report(f"iteration {iteration}"))
        task = "factorising" if is_direct else "multigrid for"
        report(f"{task} {self.size:,} unknowns", urgent=self.size > DIRECT_LIMIT[self._dim] / 3)
        if is_own and self._multigrid:
            options |= self._multigrid.prepare(self.ksp.getPC(), self._scale)
        elif not is_direct:
            constant = A.createVecRight()
            constant.array[:: A.getBlockSize()] = 1
            constant.normalize()
            near_null = PETSc.NullSpace().create(vectors=[constant], comm=A.comm)
            A.setNearNullSpace(near_null)
            near_null.destroy()
            constant.destroy()
        self._set_up(options, given)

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
        used.add("ksp_rtol")  # a factorisation meets any tolerance
        if given and (unused := set(given).difference(*self.comm.allgather(used))):
            warnings.warn(
                f"PETSc did not use {', '.join(sorted(unused))} of petsc_options. Check the "
                f"spelling, and that it applies to ksp_type {options['ksp_type']} with pc_type "
                f"{options['pc_type']}.",
                stacklevel=2,
            )

    def __call__(self, b: Array, enough: float = 0.0) -> Array:
        """The solution for this right-hand side, in its shape.

        Unless `enough` is zero, conjugate gradients stop once the residual is that small.
        """
        if not self.size:
            return b.copy()
        scale = 2.0 ** -np.frexp(self.comm.allreduce(np.abs(b).max(initial=0), MPI.MAX))[1]
        self._b.array[:] = scale * b.ravel()
        while failure := self._solve(scale * enough):
            if not self._attempts:
                cure = mumps_failure(self.ksp.getPC()) or (
                    "Change petsc_options, for example to a larger ksp_max_it, or to pc_type lu."
                )
                raise SolverError(f"The linear solve failed: {failure}. {cure}")
            is_direct = self._attempts[0]["pc_type"] in ("lu", "cholesky")
            if is_direct and self.size > DIRECT_LIMIT[self._dim]:
                warnings.warn(
                    f"Multigrid failed ({failure}), as it may on thin cells that are distorted. "
                    f"The {self.size} unknowns are factorised instead, which takes more memory.",
                    stacklevel=2,
                )
            self._next_solver({})
        return self._x.array_r.reshape(b.shape) * (self._scale / scale)

    def _solve(self, enough: float) -> str | None:
        """Run the present solver, and say why if it fails."""
        if enough and self.ksp.getType() == "cg":  # other methods have their norm from the set-up
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            self.ksp.setTolerances(rtol=1e-13, atol=enough)
        self.ksp.solve(self._b, self._x)
        reason = self.ksp.getConvergedReason()
        if reason >= 0 and not anywhere(self.comm, ~np.isfinite(self._x.array_r)):
            return None
        names = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if k.isupper()}
        cause = names[reason] if reason < 0 else "not finite"
        return f"{cause} after {self.ksp.getIterationNumber()} iterations"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for item in (self.ksp, self._A, self._x, self._b):
            item.destroy()
