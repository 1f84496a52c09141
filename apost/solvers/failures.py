"""What went wrong in a linear solve, and what may cure it."""

from __future__ import annotations

from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apost.parallel import Array, anywhere

_SINGULAR = (
    "Check that the weak form determines the solution, and that neither K nor the cell sizes span "
    "more orders of magnitude than double precision resolves"
)
_LESS_MEMORY = "Use more ranks, or iterate with petsc_options={'ksp_type': 'cg'}"
#: By the values of INFOG(1): the cause, and its cure in a global solve.
_MUMPS = {
    (-6, -10, -40): ("the matrix is singular", _SINGULAR),
    (-5, -7, -13): ("memory ran out", _LESS_MEMORY),
    (-8, -9, -11, -12, -14, -15, -17, -20): (
        "its workspace is too small",
        "Enlarge it, for example with petsc_options={'mat_mumps_icntl_14': 100}",
    ),
    (-19,): (
        "it needs more memory than it is allowed",
        "Raise mat_mumps_icntl_23, or leave it out",
    ),
    (-51,): ("the matrix is too large for its ordering", _LESS_MEMORY),
}


class SolverError(RuntimeError, ValueError):
    """A linear solve failed. It is raised on all ranks."""


def mumps_failure(pc: PETSc.PC, *, local: bool = False) -> str | None:
    """MUMPS's error code with its cause and cure, if `pc` is a factorisation by it that failed.

    `local` problems take no options, so their cure for a lack of memory is another.
    """
    code = 0
    with suppress(PETSc.Error):  # the factor may not exist yet
        if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
            code = pc.getFactorMatrix().getMumpsInfog(1)
    if code >= 0:
        return None
    unknown = "its users' guide explains the code", "Another solver may do"
    cause, cure = next((text for codes, text in _MUMPS.items() if code in codes), unknown)
    if local and cure != _SINGULAR:
        cure = "Use more ranks, or smaller subregions"
    return f"MUMPS stopped with INFOG(1) = {code}: {cause}. {cure}."


def check_local_results(comm: MPI.Comm, results: Array) -> None:
    """Raise if a singular local problem has left values that are not finite. Collective."""
    if anywhere(comm, not np.isfinite(results.sum())):
        raise SolverError(f"A local problem is singular, or its data is not finite. {_SINGULAR}.")
