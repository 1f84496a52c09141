"""The global problem of the hybrid methods: potential moments on facets.

Once its interior is eliminated, a cell's outward flux moments are q = r - S lambda, with lambda the
moments of the potential on its facets. The fluxes of the sides of a facet must cancel, or match
the Neumann data, or on a Robin facet leak out. Both q and lambda have shape (cells, facets *
moments).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apost.assembly.facets import SideMatrices
from apost.hybrid.condensation import Structure
from apost.hybrid.multigrid import facet_solver
from apost.parallel import Array, total
from apost.problem import Data
from apost.solvers.failures import check_local_results
from apost.solvers.nullspace import regular
from apost.solvers.options import Options
from apost.solvers.petsc import Solver
from apost.solvers.refinement import MAX_PASSES, is_settled
from apost.spaces.dofmaps import Space
from apost.spaces.rows import apply, flat
from apost.spaces.unknowns import side_shares, trace_space

#: An excess of this share of the flux, in the 2-norm, is round-off even in the worst cell.
_ROUND_OFF = 1e-15


class Conditions(NamedTuple):
    """What a flux must satisfy: the moments of f (cells, moments), u_D and g_N (sides, moments).

    On Robin sides, `dirichlet` holds those of u_R.
    """

    source: Array
    dirichlet: Array
    neumann: Array

    @staticmethod
    def of(data: Data, trace_degree: int, degree: int) -> Conditions:
        """The problem's own data."""
        moments = data.dirichlet_moments(trace_degree), data.neumann_moments(trace_degree)
        return Conditions(data.source(degree), *moments)

    @staticmethod
    def zero(data: Data, trace_degree: int, degree: int) -> Conditions:
        """No source, and homogeneous boundary conditions."""
        sides = np.zeros((*data.is_neumann.shape, data.cell.facet.dimension(trace_degree)))
        return Conditions(np.zeros((data.num_cells, data.cell.dimension(degree))), sides, sides)


class FacetSystem(NamedTuple):
    """The relations q = r - S lambda of all cells, and the conditions that close them.

    Attributes:
        degree: The degree of the moments.
        S, r: Of the shapes (cells, n, n) and (cells, n), with n = facets * moments.
        conditions: On a side that is not Dirichlet, their `dirichlet` is added to lambda.
        structure: That of the form which was condensed.
        leak: Matrices A on the Robin sides: the q of a facet's sides sum to that of
            A (lambda - lambda_R), with lambda_R the `dirichlet` of the conditions.
    """

    degree: int
    S: Array
    r: Array
    conditions: Conditions
    structure: Structure
    leak: SideMatrices | None = None

    @property
    def matrices(self) -> Array:
        """The cell matrices of the global system, S + A."""
        return self.S if self.leak is None else self.leak.add_to(self.S.copy())


class Traces(NamedTuple):
    """The moments of flux and potential on each cell's sides, and the global system's size."""

    flux: Array
    potential: Array
    num_global_dofs: int


def free_traces(data: Data, degree: int) -> Space:
    """The moments on all facets but the Dirichlet ones."""
    space = trace_space(data.topology, degree)
    first = np.arange(space.block) == 0
    return space.select(space.scatter(flat(data.is_dirichlet[..., None] * first * 1.0))[:, 0] == 0)


def constant_mode(facets: int, block: int) -> Array:
    """The moments of the potential one; against flux moments, it gives the total outflow."""
    return np.tile(np.arange(block) == 0, facets).astype(float)


def solve_traces(data: Data, system: FacetSystem, options: Options | None) -> Traces:
    """Solve with one unknown polynomial per facet. Collective."""
    check_local_results(data.comm, system.r)
    space, structure = free_traces(data, system.degree), system.structure
    S = regular(data.comm, system.matrices, structure.floating)
    with facet_solver(data, space, S, options, symmetric=structure.symmetric) as solver:

        def correction(excess: Array, enough: float) -> Array:
            return space.gather(solver(space.scatter(excess), enough))

        q, potential, lost = balance(data, system, correction, solver)
    return Traces(conform(data, space, q, lost), potential, space.global_size)


def balance(
    data: Data,
    system: FacetSystem,
    correction: Callable[[Array, float], Array],
    solver: Solver,
) -> tuple[Array, Array, Array]:
    """The moments q and lambda that solve the system, and what each side loses. Collective.

    The fluxes are updated, never recomputed from the potentials. So a second pass conserves mass
    to the round-off of the flux, even where K u is many orders larger.

    Args:
        data: The problem's data.
        system: The system.
        correction: From an excess of flux on each side, and a residual that will do, to the
            change in lambda that removes it.
        solver: The solver that `correction` uses.
    """
    _, S, r, conditions, (_, symmetric, uptake), leak = system
    one = constant_mode(*conditions.dirichlet.shape[1:])
    potential, level, net_source = conditions.dirichlet.copy(), 0.0, conditions.source[:, 0]
    if symmetric:  # S would only add its round-off to what a constant does
        given = data.is_dirichlet if leak is None else data.is_dirichlet | leak.sides
        level = total(data.comm, potential[given, 0]) / max(total(data.comm, given), 1)
        potential[given, 0] -= level
    potential, q, lost = flat(potential), r.copy(), flat(conditions.neumann)
    if uptake is not None:
        q -= level * uptake
        net_source = np.where(uptake.any(axis=1), q @ one, net_source)
    cells = potential.any(axis=1)
    q[cells] -= apply(S[cells], potential[cells])
    for again in range(1 + MAX_PASSES):
        enough = _ROUND_OFF * total(data.comm, np.vdot(q, q)) ** 0.5 if again else 0.0
        if symmetric:
            outflow = net_source if uptake is None else net_source - np.vecdot(uptake, potential)
            q += np.outer(outflow - q @ one, one / one.sum())
        step = correction(q - lost, enough)
        q -= apply(S, step)
        potential += step
        if leak is not None:
            lost = lost + leak(step)
        if not solver.refines or (again and is_settled(data, step, potential + level * one)):
            break
    return q, potential + level * one, lost.reshape(conditions.neumann.shape)


def conform(data: Data, space: Space, q: Array, neumann: Array) -> Array:
    """The nearest flux moments that cancel across facets and match the Neumann moments.

    `space` is the `free_traces` of their degree.
    """
    excess = space.gather(space.scatter(q - flat(neumann)))
    return q - side_shares(data.topology, space.block) * excess
