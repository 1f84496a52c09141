"""Multigrid for unknowns on facets: smoothing there, and a coarse level on the cells or vertices.

On the cells it is the two-point flux system. Lumping joins each facet's mean to the potential p of
its cells by a half transmissibility t, and to zero by a leak rho. With B the matrix of the t, and D
the sums of t + rho on the facets::

    lambda = D^-1 B p,    C = diag(sum of a cell's t) - B^T D^-1 B

The first is the interpolation, and C the coarse matrix. It is an M-matrix whatever K and the cells
are, as classical algebraic multigrid needs.

Where K varies little and no cell is thin, the traces of continuous multilinear functions hold the
slopes of a smooth error too, and take a third of the iterations.
"""

from __future__ import annotations

from functools import partial
from itertools import count

from petsc4py import PETSc

import numpy as np

from apost.hybrid.potentials import vertex_space
from apost.mesh.quadrature import chunks, size
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array, anywhere, largest
from apost.problem import Data
from apost.solvers.amg import classical_amg, gauss_seidel, set_levels, vertex_cycle
from apost.solvers.options import DIRECT_LIMIT, Options, Value, prefixed
from apost.solvers.petsc import Multigrid, Solver
from apost.spaces.bases import potential_basis
from apost.spaces.dofmaps import Space
from apost.spaces.rows import flat
from apost.spaces.unknowns import side_shares

#: Up to this many unknowns, by dimension, a factorisation is as quick.
SMALL = {2: 50_000, 3: 10_000}
#: The vertices suit a K whose eigenvalues, and cells whose t, differ by these factors at most.
_CONTRAST, _ANISOTROPY = 100, 10


def facet_solver(
    data: Data, space: Space, matrices: Array, options: Options | None, *, symmetric: bool = True
) -> Solver:
    """A `Solver` for moments on facets, given their space and their cell matrices. Collective."""
    dim = data.cell.dim
    if not symmetric:
        return Solver(space.assemble(matrices), dim, options, symmetric=False)
    # Plane systems of lowest order have so little fill that nothing beats their factorisation.
    small = DIRECT_LIMIT[dim] if dim == 2 and space.block == 1 else SMALL[dim]
    multigrid = Multigrid(partial(_prepare, data, space, matrices), small)
    blocked = space.block > 1 and space.global_size > small and "pc_type" not in (options or {})
    A = space.assemble(matrices, "baij" if blocked else "aij")
    return Solver(A, dim, options, multigrid=multigrid)


def _prepare(data: Data, space: Space, matrices: Array, pc: PETSc.PC, scale: float) -> Options:
    """Make `pc` a cycle for the facets' matrix times `scale`, and return its options."""
    means, smoother = matrices[:, :: space.block, :: space.block], _smoother(space)
    parts = chunks(len(means), 4 * means.shape[1] ** 2)
    t, leak = scale * np.concatenate([_lumped(data.cell, means[c]) for c in parts], axis=1)
    if space.block > 1 and _is_benign(data, t) and (vertices := vertex_space(data)).global_size:
        C, P = _vertex_system(data, space, vertices, matrices)
        C.scale(scale)
        set_levels(pc, [C], [P])
        coarse = vertex_cycle(vertices.global_size, data.cell.dim)
        if data.cell.dim == 2:  # only here does fill save more than it costs
            smoother |= {"mg_levels_sub_pc_factor_levels": 1, "mg_levels_sub_pc_factor_fill": 2}
    else:
        C, P = _two_point_system(space, t, leak)
        set_levels(pc, [C], [P])
        coarse = classical_amg(pc.getMGCoarseSolve().getPC()) | {"ksp_type": "preonly"}
    return {"pc_type": "mg"} | smoother | prefixed("mg_coarse_", coarse)


def _is_benign(data: Data, t: Array) -> bool:
    """Whether K varies little, no cell is thin, and the potential is continuous."""
    K, comm = data.permeability, data.comm
    rough = largest(comm, K.greatest) > _CONTRAST * -largest(comm, -K.least)
    thin = anywhere(comm, size(t)[:, None] > _ANISOTROPY * t)
    return not (rough or thin or data.topology.has_walls)


def _vertex_system(
    data: Data, space: Space, vertices: Space, matrices: Array
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The matrix on the vertices, and the interpolation from them."""
    degree = next(k for k in count() if data.cell.facet.dimension(k) == space.block)
    hats = np.concatenate(potential_basis(data.cell, 1).moments(degree))
    hats[np.abs(hats) < 1e-13] = 0
    projected = [hats.T @ matrices[cells] @ hats for cells in chunks(len(matrices), len(hats) ** 2)]
    P = space.interpolation(vertices, hats, side_shares(data.topology, space.block))
    return vertices.assemble(np.concatenate(projected)), P


def _lumped(cell: ReferenceCell, S: Array) -> Array:
    """t and rho, stacked, from the matrices S (cells, facets, facets) of the facets' means.

    A term that acts on constants, such as a reaction or a Robin condition, shows in the row sums.
    """
    facet = np.arange(len(cell.facets))
    leak = (S @ np.ones(len(facet))).clip(min=0)
    own = np.abs(S[:, facet, facet] - leak)
    if cell.is_simplex:  # exact on a regular one
        return np.stack([own * len(facet) / (len(facet) - 1), leak])
    # On a box this is from one to three times the usual t, at any aspect ratio.
    return np.stack([own + np.abs(S[:, facet, facet[::-1]]), leak])


def _two_point_system(space: Space, t: Array, leak: Array) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The matrices C and D^-1 B."""
    B_transposed = space.weighted_sums(t)
    on_facets, on_cells = B_transposed.createVecs()
    D = space.scatter(flat((t + leak)[..., None] * (np.arange(space.block) == 0))).ravel()
    on_facets.array[:], on_cells.array[:] = 1 / np.where(D > 0, D, 1), t @ np.ones(t.shape[1])
    P = B_transposed.transpose(PETSc.Mat())
    P.diagonalScale(L=on_facets)
    C = B_transposed.matMult(P)
    C.scale(-1)
    C.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)  # a cell may have no unknown
    C.setDiagonal(on_cells, PETSc.InsertMode.ADD_VALUES)
    kept = C.copy()  # a product holds on to its factors
    for item in (B_transposed, C, on_facets, on_cells):
        item.destroy()
    return kept, P


def _smoother(space: Space) -> dict[str, Value]:
    """Gauss-Seidel for means alone. Higher moments are tied along lines, which ILU follows."""
    sweep = gauss_seidel(space.numbering.comm.size)
    if space.block == 1:
        return sweep
    return sweep | {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": "ilu"}
