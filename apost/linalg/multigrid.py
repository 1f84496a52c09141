"""Multigrid for unknowns on facets, through the continuous functions of the vertices.

Smoothing removes what varies from facet to facet. What is left is nearly the trace of a continuous
multilinear function, which has several times fewer unknowns and suits algebraic multigrid.
"""

from __future__ import annotations

from typing import Self

import numpy as np

from apost.linalg.bases import potential_basis
from apost.linalg.potentials import Potentials
from apost.linalg.solvers import DIRECT_LIMIT, Level, Options, Solver, SolverError, undashed
from apost.linalg.spaces import Space, side_shares
from apost.mesh.quadrature import chunks
from apost.parallel import Array, largest
from apost.problem import Data

#: Up to this many unknowns, by dimension, a factorisation is as quick.
SMALL = {2: 50_000, 3: 10_000}
#: In 2D it is also quicker where the eigenvalues of K differ by more than this factor.
_CONTRAST = 100
#: After this many iterations, by dimension, it is time to factorise.
_PATIENCE = {2: 30, 3: 200}


def vertex_space(data: Data) -> Space:
    """Continuous multilinear functions that vanish on the Dirichlet part. Collective."""
    vertices = Potentials(data, 1)
    return vertices.space.select(vertices.free)


def project(matrices: Array, basis: Array) -> Array:
    """The cell matrices on the span of the columns of `basis`."""
    parts = chunks(len(matrices), basis.shape[0] ** 2)
    return np.concatenate([basis.T @ matrices[cells] @ basis for cells in parts])


class FacetSolver:
    """A `Solver` for moments on facets that tries multigrid first, where that pays. Collective.

    Args:
        data: The problem's data.
        space: The moments.
        degree: Their degree.
        matrices: The cell matrices.
        options: PETSc options. Any that are not the Krylov method's rule out multigrid.
    """

    def __init__(
        self, data: Data, space: Space, degree: int, matrices: Array, options: Options | None
    ) -> None:
        dim, given = data.cell.dim, undashed(options)
        self._plain = lambda: Solver(space.assemble(matrices), dim, options)
        self._trying = _pays(data, space, given) and (vertices := vertex_space(data)).global_size
        if not self._trying:
            self._solver = self._plain()
            return
        basis = np.concatenate(potential_basis(data.cell, 1).moments(degree))
        basis[np.abs(basis) < 1e-13] = 0
        coarse = Level(
            vertices.assemble(project(matrices, basis)),
            space.interpolation(vertices, basis, side_shares(data.topology, space.block)),
        )
        if not given and space.global_size <= DIRECT_LIMIT[dim]:
            given = {"ksp_max_it": _PATIENCE[dim]}
        self._solver = Solver(space.assemble(matrices, "baij"), dim, given, coarse=coarse)

    @property
    def refines(self) -> bool:
        """As for `Solver`."""
        return self._solver.refines

    def __call__(self, b: Array, enough: float = 0.0) -> Array:
        """As for `Solver`."""
        if self._trying:
            try:
                return self._solver(b, enough)
            except SolverError:  # strong anisotropy, of K or of the cells, defeats the smoother
                self._solver.__exit__()
                self._trying, self._solver = False, self._plain()
        return self._solver(b, enough)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._solver.__exit__()


def _pays(data: Data, space: Space, given: Options) -> bool:
    dim, size, K = data.cell.dim, space.global_size, data.permeability
    if space.block == 1 and not data.cell.is_simplex:  # facet means miss the hourglass modes
        return False
    if given.get("ksp_type", "cg") != "cg" or not all(key.startswith("ksp_") for key in given):
        return False
    if "ksp_type" in given or size > DIRECT_LIMIT[dim]:
        return True
    if given or size <= SMALL[dim]:
        return False
    contrast = largest(data.comm, K.greatest) * largest(data.comm, 1 / K.least)
    return dim == 3 or (space.block > 1 and contrast <= _CONTRAST)
