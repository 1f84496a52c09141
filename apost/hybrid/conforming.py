"""Solving a form in a continuous potential, with the interiors of the cells condensed."""

from __future__ import annotations

import numpy as np

from apost.assembly.bases import orthonormal_basis
from apost.assembly.cells import apply
from apost.assembly.loads import load_vectors
from apost.assembly.matrices import CellMatrices
from apost.assembly.terms import Term
from apost.hybrid.condensation import Condensed, Structure, compatible, first_unsymmetric
from apost.hybrid.potentials import Potentials
from apost.parallel import Array
from apost.solvers.failures import check_local_results
from apost.solvers.nullspace import regular
from apost.solvers.options import Options
from apost.solvers.petsc import Solver


def solve_conforming(
    potentials: Potentials, a: list[Term], L: list[Term], options: Options | None
) -> tuple[Array, Structure]:
    """The nodal values, on each cell, of the solution that interpolates u_D. Collective."""
    data, basis = potentials.data, potentials.basis
    source = load_vectors(data, L, orthonormal_basis(data.cell, basis.degree))
    unsymmetric, start, modes = first_unsymmetric(a), potentials.lifting(), basis.modes()
    matrices = CellMatrices(data, a, {0: basis.combined(np.eye(len(modes)))})
    # A form in gradients alone ignores constants, and then their round-off is left out.
    ignores_constants = not any(term.operands[1].is_potential for term in a)
    variation = start - start[:, :1] * ignores_constants
    systems = Condensed.empty(data.num_cells, basis.num_outer, matrices.size)
    for cells, A in matrices:
        residual = source[cells] @ modes - apply(A, variation[cells])
        systems.put(cells, A, residual, symmetric=unsymmetric is None)
    structure = Structure.of(data, unsymmetric, matrices.reactive)
    if structure.floating:
        excess = source[:, 0] - compatible(data, source[:, 0])
        systems.load[:] -= excess[:, None] / basis.num_outer
    step = solve_on_cell_boundaries(potentials, systems, structure, options)
    return start + np.hstack([step, systems.interior(step)]), structure


def solve_on_cell_boundaries(
    potentials: Potentials, systems: Condensed, structure: Structure, options: Options | None
) -> Array:
    """Assemble and solve condensed systems, with zero on the Dirichlet part. Collective.

    Returns:
        The values at the nodes on each cell's boundary.
    """
    data, S, load = potentials.data, systems.matrix, systems.load
    check_local_results(data.comm, load)
    space = potentials.free_space
    A = space.assemble(regular(data.comm, S, structure.floating))
    with Solver(A, data.cell.dim, options, symmetric=structure.symmetric) as solver:
        step = space.gather(solver(space.scatter(load)))
        if solver.refines:  # once more, on a residual free of the round-off of S times a constant
            variation = step - step[:, :1] * structure.conservative
            step += space.gather(solver(space.scatter(load - apply(S, variation))))
    return step
