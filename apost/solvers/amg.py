"""Classical algebraic multigrid (Ruge and Stueben), which follows jumps in K and thin cells.

It is hypre's BoomerAMG where PETSc has that. Elsewhere PyAMG chooses the interpolation of each
rank's rows, and PETSc forms the coarse matrices P^T A P and runs the cycle.
"""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from apost.parallel import Array, Numbering, offset
from apost.solvers.options import GAMG, Value, factorisation, prefixed

HAS_HYPRE: bool = PETSc.Sys.hasExternalPackage("hypre")

#: Up to this many unknowns, by dimension, a factorisation is as quick as a few cycles.
_SMALL = {2: 300_000, 3: 5_000}
#: -a_ij is a strong coupling from this share of the row's largest on.
_STRONG = 0.25
#: A level is the last if it has this few unknowns, or if the next would keep this share of them.
_COARSEST, _STAGNANT = 2000, 0.8

_BOOMERAMG: dict[str, Value] = {
    "pc_type": "hypre",
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_P_max": 4,
}
_COARSE_SOLVE = factorisation(2)


def vertex_cycle(size: int, dim: int) -> dict[str, Value]:
    """The options of one V-cycle for a matrix on vertices; if it is small, of a factorisation.

    On such wide stencils PyAMG's levels fill in, and GAMG does as well in a tenth of the time.
    """
    if size <= _SMALL[dim]:
        return factorisation(dim) | ({"mat_mumps_icntl_7": "0"} if dim == 2 else {})
    # The stencil is wide enough for large aggregates; squaring its graph would only cost memory.
    gamg = GAMG | {"pc_gamg_aggressive_coarsening": 0}
    return (_BOOMERAMG if HAS_HYPRE else gamg) | {"ksp_type": "preonly"}


def classical_amg(pc: PETSc.PC) -> dict[str, Value]:
    """Make `pc` a V-cycle for its matrix: scalar, symmetric and positive definite. Collective.

    Returns:
        The options that complete it.
    """
    if HAS_HYPRE:
        return _BOOMERAMG
    matrices, interpolations = [pc.getOperators()[1]], []
    while matrices[-1].size[0] > _COARSEST:
        P = _interpolation(matrices[-1])
        if not 0 < P.size[1] < _STAGNANT * P.size[0]:
            P.destroy()
            break
        interpolations.append(P)
        matrices.append(matrices[-1].ptap(P))
    if not interpolations:
        return _COARSE_SOLVE
    set_levels(pc, matrices[1:], interpolations)
    return gauss_seidel(pc.comm.size) | prefixed("mg_coarse_", _COARSE_SOLVE) | {"pc_type": "mg"}


def gauss_seidel(ranks: int) -> dict[str, Value]:
    """The options of a smoother: one symmetric sweep on each rank."""
    return {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        # Undamped, the ranks on both sides of a cut would each correct the same error in full.
        "mg_levels_ksp_richardson_scale": 1.0 if ranks == 1 else 0.8,
        "mg_levels_pc_type": "sor",
    }


def set_levels(pc: PETSc.PC, coarse: list[PETSc.Mat], interpolations: list[PETSc.Mat]) -> None:
    """Make `pc` a V-cycle, and hand it these matrices, which run from fine to coarse."""
    pc.setType("mg")
    pc.setMGLevels(len(coarse) + 1)
    for level, (A, P) in enumerate(zip(coarse[::-1], interpolations[::-1], strict=True)):
        A.setOption(PETSc.Mat.Option.SPD, True)
        pc.getMGSmoother(level).setOperators(A)
        pc.setMGInterpolation(level + 1, P)
        A.destroy()
        P.destroy()


def _interpolation(A: PETSc.Mat) -> PETSc.Mat:
    """Each rank picks its coarse unknowns, and interpolates from its own and its neighbours'."""
    # Where PETSc has hypre, PyAMG need not be installed.
    from pyamg.classical.interpolate import classical_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    local, unknowns, own = _with_neighbours(A)
    comm, strong = unknowns.comm, classical_strength_of_connection(local, _STRONG, norm="min")
    is_coarse = np.zeros(unknowns.size, np.intc)
    if unknowns.size:
        is_coarse = RS(strong[own, own] if unknowns.is_ghost.any() else strong, second_pass=True)
    is_coarse[_torn(strong, unknowns.gather(is_coarse) > 0, unknowns.is_ghost) - own.start] = 1
    size = int(is_coarse.sum())
    splitting = unknowns.gather(is_coarse)
    numbers = unknowns.gather(np.cumsum(is_coarse) - 1 + offset(comm, size))[splitting > 0]
    P = classical_interpolation(local, strong, splitting)[own]
    pattern = (index.astype(PETSc.IntType) for index in (P.indptr, numbers[P.indices]))
    sizes = (unknowns.size, PETSc.DECIDE), (size, PETSc.DECIDE)
    return PETSc.Mat().createAIJ(sizes, csr=(*pattern, P.data), comm=comm)


def _torn(strong: csr_array, is_coarse: Array, is_ghost: Array) -> Array:
    """The second pass, across ranks: own fine unknowns that must become coarse.

    They depend strongly on a fine ghost, with which they share no coarse unknown.
    """
    fine_ghosts = np.flatnonzero(is_ghost & ~is_coarse)
    if not len(fine_ghosts):
        return fine_ghosts
    i, j = strong[:, fine_ghosts].nonzero()
    is_own_fine = ~(is_ghost | is_coarse)[i]
    i, j = i[is_own_fine], fine_ghosts[j[is_own_fine]]
    return i[strong[i].multiply(strong[j]) @ is_coarse == 0]


def _with_neighbours(A: PETSc.Mat) -> tuple[csr_array, Numbering, slice]:
    """The block of A on this rank's unknowns and their neighbours; those; and where its own are."""
    comm, (start, stop) = A.comm.tompi4py(), A.getOwnershipRange()
    indptr, indices, values = A.getValuesCSR()
    rows = np.arange(start, stop)
    if comm.size > 1:
        ghosts = np.unique(indices[(indices < start) | (indices >= stop)])
        rows = np.concatenate([ghosts[ghosts < start], rows, ghosts[ghosts >= stop]])
        wanted = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        indptr, indices, values = A.createSubMatrices(wanted)[0].getValuesCSR()
    local = csr_array((values, indices.astype(np.intc), indptr.astype(np.intc)), (len(rows),) * 2)
    return local, Numbering(comm, rows, stop - start), slice(*np.searchsorted(rows, [start, stop]))
