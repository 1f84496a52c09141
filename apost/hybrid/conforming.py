"""Solving a form in a continuous potential, with the interiors of the cells condensed."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
import ufl

from apost.assembly.facets import SideMatrices
from apost.assembly.loads import load_vectors
from apost.assembly.matrices import CellMatrices
from apost.assembly.measures import DataMeasures
from apost.assembly.operators import barrier_jumps, losses
from apost.assembly.terms import Term, terms_of
from apost.hybrid.condensation import Condensed, Structure, compatible, first_unsymmetric
from apost.hybrid.potentials import Potentials
from apost.mesh.functions import element
from apost.parallel import Array, anywhere
from apost.solvers.failures import check_local_results
from apost.solvers.nullspace import regular
from apost.solvers.options import Options
from apost.solvers.petsc import Solver
from apost.solvers.refinement import MAX_PASSES, is_settled
from apost.spaces.bases import orthonormal_basis
from apost.spaces.rows import apply
from apost.spaces.unknowns import trace_space


class Jumps:
    """A term <W [u], [v]> in potentials that are cut along its facets. Its methods are collective.

    Its matrix is J^T W J, where J takes a potential to the moments of its jumps.
    """

    def __init__(self, potentials: Potentials, terms: list[Term]) -> None:
        data, basis, degree = potentials.data, potentials.basis, potentials.degree
        for term in terms:
            if anywhere(data.comm, term.sides & ~data.is_barrier):
                raise term.refusal("the potential jumps only across the problem's barriers")
        self._potentials, self._W = potentials, SideMatrices.of(data, terms, degree)
        self._moments = np.concatenate(basis.moments(degree))[:, : basis.num_outer]
        self._moments[np.abs(self._moments) < 1e-14] = 0
        topology, traces = data.topology, trace_space(data.topology, degree)
        numbers, sides = topology.side_numbers, self._W.sides
        first = numbers == topology.links.combine(numbers, np.minimum)
        self._signs = np.repeat(np.where(first, 1.0, -1.0) * sides, traces.block, axis=1)
        self._traces = traces.select(traces.numbering.reduce(sides) > 0)

    def __call__(self, values: Array) -> Array:
        """The term for these nodal values of u, and each v of a node on a cell's boundary."""
        own = self._signs * (values[:, : self._moments.shape[1]] @ self._moments.T)
        jump = self._traces.gather(self._traces.scatter(own))
        return (self._signs * self._W(jump)) @ self._moments

    def add_to(self, A: PETSc.Mat) -> None:
        """Add its matrix to one on the free nodes."""
        J, other = (
            self._traces.interpolation(
                self._potentials.free_space, self._moments, sign * (self._signs == sign)
            )
            for sign in (1.0, -1.0)
        )
        J.axpy(1.0, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        W = self._traces.assemble(self._W.scaled(0.5).dense())
        product = W.ptap(J)
        A.axpy(1.0, product, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        for matrix in (J, other, W, product):
            matrix.destroy()


class LowerOrder:
    """The problem's own (c u, v) + <alpha u, v> + <[u] / R, [v]>, on the nodal basis. Collective.

    Attributes:
        matrices: The first two terms. Call it with a chunk of cells.
        jumps: The last one; None without barriers.
    """

    def __init__(self, potentials: Potentials) -> None:
        self._data = data = potentials.data
        V = ufl.FunctionSpace(data.mesh.ufl_domain(), element("DG", data.cell.name, 1))
        arguments = DataMeasures(data), ufl.TrialFunction(V), ufl.TestFunction(V)
        terms = terms_of(data, losses(*arguments) + barrier_jumps(*arguments))
        self.matrices, self.jumps = _split(potentials, terms)

    def structure(self, systems: Condensed) -> Structure:
        """That of systems which hold the `matrices` of all cells and a term in gradients."""
        uptake = systems.reduced(self.matrices.on_constants)
        return Structure.of(self._data, None, self.matrices.reactive, uptake)


def _split(potentials: Potentials, terms: list[Term]) -> tuple[CellMatrices, Jumps | None]:
    """The terms that lie within a cell, and those that join two."""
    nodal = potentials.basis.combined(np.eye(len(potentials.basis.nodes)))
    matrices = CellMatrices(potentials.data, [t for t in terms if not t.is_jump], {0: nodal})
    jumps = [term for term in terms if term.is_jump]
    return matrices, Jumps(potentials, jumps) if jumps else None


def solve_conforming(
    potentials: Potentials, a: list[Term], L: list[Term], options: Options | None
) -> tuple[Array, Structure]:
    """The nodal values, on each cell, of the solution that interpolates u_D. Collective."""
    data, basis = potentials.data, potentials.basis
    source = load_vectors(data, L, orthonormal_basis(data.cell, basis.degree))
    unsymmetric, start, modes = first_unsymmetric(a), potentials.lifting(), basis.modes()
    matrices, jumps = _split(potentials, a)
    # Terms in the gradient ignore constants, whose round-off is left out.
    level = start[:, :1]
    systems = Condensed.empty(data.num_cells, basis.num_outer, matrices.size)
    for cells, A in matrices:
        residual = source[cells] @ modes - apply(A, start[cells] - level[cells])
        if matrices.on_constants is not None:
            residual -= level[cells] * matrices.on_constants[cells]
        systems.put(cells, A, residual, symmetric=unsymmetric is None)
    uptake = systems.reduced(matrices.on_constants)
    structure = Structure.of(data, unsymmetric, matrices.reactive, uptake)
    if structure.floating:
        excess = source[:, 0] - compatible(data, source[:, 0])
        systems.load[:] -= excess[:, None] / basis.num_outer
    step = solve_on_cell_boundaries(potentials, systems, structure, options, jumps, start)
    return start + np.hstack([step, systems.interior(step)]), structure


def solve_on_cell_boundaries(
    potentials: Potentials,
    systems: Condensed,
    structure: Structure,
    options: Options | None,
    jumps: Jumps | None = None,
    start: Array | None = None,
) -> Array:
    """Assemble and solve condensed systems, with zero on the Dirichlet part. Collective.

    Args:
        potentials: The space.
        systems: The systems for a step.
        structure: That of their form.
        options: PETSc options.
        jumps: A further term of the form, which the systems do not hold.
        start: The nodal values from which the step is taken. The `jumps` act on the sum of both.

    Returns:
        The step at the nodes on each cell's boundary.
    """
    data, S, load = potentials.data, systems.matrix, systems.load
    check_local_results(data.comm, load)
    space = potentials.free_space
    A = space.assemble(regular(data.comm, S, structure.floating))
    first = 0.0 if start is None else start[:, : load.shape[1]]
    if jumps:
        jumps.add_to(A)

    def residual(step: Array) -> Array:
        """It is free of the round-off of S times a constant, and of W times a continuous u."""
        level = step[:, :1] * structure.symmetric
        found = load - apply(S, step - level)
        if structure.uptake is not None:
            found -= level * structure.uptake
        return found - jumps(step + first) if jumps else found

    with Solver(A, data.cell.dim, options, symmetric=structure.symmetric) as solver:
        step = space.gather(solver(space.scatter(residual(np.zeros_like(load)) if jumps else load)))
        for _ in range(MAX_PASSES if solver.refines else 0):
            change = space.gather(solver(space.scatter(residual(step))))
            step += change
            if is_settled(data, change, step):
                break
    return step
