"""Multigrid for unknowns on facets, through the continuous functions of the vertices.

Smoothing removes what varies from facet to facet. What is left is nearly the trace of a continuous
multilinear function, which has several times fewer unknowns and suits algebraic multigrid.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Self

from petsc4py import PETSc

import numpy as np

from apost.assembly.bases import potential_basis
from apost.assembly.cells import project
from apost.assembly.dofmaps import Space
from apost.assembly.spaces import side_shares
from apost.hybrid.potentials import vertex_space
from apost.parallel import Array, largest
from apost.problem import Data
from apost.solvers.failures import SolverError
from apost.solvers.options import DIRECT_LIMIT, Options, Value, two_levels, undashed
from apost.solvers.petsc import Solver

#: Up to this many unknowns, by dimension, a factorisation is as quick.
SMALL = {2: 50_000, 3: 10_000}
#: It may also be quicker where the eigenvalues of K differ by more than this factor.
_CONTRAST = 100
#: Past this factor, the residual no longer shows the error where K is least.
_EXTREME = 1e12
#: After this many iterations in 2D, a factorisation would have been quicker.
_PATIENCE = 30


class FacetSolver:
    """A `Solver` for moments on facets that tries multigrid first, where that pays. Collective.

    Args:
        data: The problem's data.
        space: The moments.
        degree: Their degree.
        matrices: The cell matrices.
        options: PETSc options. A tolerance, or a choice of another solver, rules out multigrid.
        symmetric: Whether the matrices are symmetric, as multigrid needs them to be.
    """

    def __init__(
        self,
        data: Data,
        space: Space,
        degree: int,
        matrices: Array,
        options: Options | None,
        symmetric: bool,
    ) -> None:
        self._plain = lambda: Solver(
            space.assemble(matrices), data.cell.dim, options, symmetric=symmetric
        )
        given = undashed(options)
        if symmetric and _pays(data, space, given) and (vertices := vertex_space(data)).global_size:
            self._solver: Solver = TwoLevels(data, space, vertices, degree, matrices, given)
        else:
            self._solver = self._plain()

    @property
    def refines(self) -> bool:
        """As for `Solver`."""
        return self._solver.refines

    def __call__(self, b: Array, enough: float) -> Array:
        """The solution, in the shape of b. Unless `enough` is zero, that residual will do."""
        if isinstance(self._solver, TwoLevels):
            self._solver.enough = enough
            with suppress(SolverError):  # strong anisotropy, of K or of cells, defeats the smoother
                return self._solver(b)
            self._solver.__exit__()
            self._solver = self._plain()
        return self._solver(b)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._solver.__exit__()


class TwoLevels(Solver):
    """Conjugate gradients on the facets' `space`, with `vertices` as coarse level. Collective."""

    def __init__(
        self,
        data: Data,
        space: Space,
        vertices: Space,
        degree: int,
        matrices: Array,
        options: Options,
    ) -> None:
        basis = np.concatenate(potential_basis(data.cell, 1).moments(degree))
        basis[np.abs(basis) < 1e-13] = 0
        self._coarse = vertices.assemble(project(matrices, basis))
        self._up = space.interpolation(vertices, basis, side_shares(data.topology, space.block))
        super().__init__(space.assemble(matrices, "baij"), data.cell.dim, options)

    def configure(self, given: dict[str, Value], dim: int, *_: bool) -> Options:
        chosen = two_levels(self._coarse.getSize()[0], dim, self.comm.size)
        if not given and self.size <= DIRECT_LIMIT[dim]:
            # With little contrast in K the plain residual will do, which saves a cycle.
            chosen |= {"ksp_norm_type": "unpreconditioned", "ksp_rtol": 1e-9}
            if dim == 2:
                chosen["ksp_max_it"] = _PATIENCE
        self._coarse.scale(self.scale)
        self._coarse.setOption(PETSc.Mat.Option.SPD, True)
        pc = self.ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, self._up)
        pc.getMGCoarseSolve().setOperators(self._coarse)
        return chosen | given | {"ksp_error_if_not_converged": False}  # `FacetSolver` takes over

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._coarse.destroy()
        self._up.destroy()


def _pays(data: Data, space: Space, given: Options) -> bool:
    dim, size, K = data.cell.dim, space.global_size, data.permeability
    if space.block == 1 and not data.cell.is_simplex:  # facet means miss the hourglass modes
        return False
    if given.get("ksp_type", "cg") != "cg" or not all(key.startswith("ksp_") for key in given):
        return False
    if {"ksp_rtol", "ksp_atol"} & set(given):  # GAMG gives a closer flux at the same tolerance
        return False
    contrast = largest(data.comm, K.greatest) / -largest(data.comm, -K.least)
    must_iterate = "ksp_type" in given or size > DIRECT_LIMIT[dim]
    quicker = size > SMALL[dim] and (dim == 3 or space.block > 1) and contrast <= _CONTRAST
    return contrast <= _EXTREME and (must_iterate or (quicker and not given))
