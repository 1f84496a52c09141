"""The global problem of the hybrid methods: potential moments on facets.

Once its interior is eliminated, a cell's outward flux moments are q = r - S lambda, with lambda the
moments of the potential on its facets. The fluxes of the sides of a facet must cancel, or match
the Neumann data. Both q and lambda have shape (cells, facets * moments).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apost.linalg.cells import apply
from apost.linalg.solvers import Options, Solver, pinned
from apost.linalg.spaces import Space, trace_space
from apost.parallel import Array, Numbering, total
from apost.problem import Data


class Conditions(NamedTuple):
    """What a flux must satisfy: the moments of f (cells, moments), u_D and g_N (sides, moments)."""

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


def flat(sides: Array) -> Array:
    """From shape (cells, facets, moments) to (cells, facets * moments)."""
    return sides.reshape(len(sides), sides.shape[1] * sides.shape[2])


def constant_mode(facets: int, block: int) -> Array:
    """The moments of the potential one; against flux moments, it gives the total outflow."""
    return np.tile(np.arange(block) == 0, facets).astype(float)


def regular(data: Data, matrices: Array, springs: Array | None = None) -> Array:
    """The cell matrices, `pinned` if the problem has no Dirichlet part."""
    if not data.floating:
        return matrices
    everything = Numbering(data.comm, np.zeros(len(matrices), int), int(data.comm.rank == 0))
    return pinned(matrices, everything, True, springs)


def solve_traces(
    data: Data, degree: int, S: Array, r: Array, conditions: Conditions, options: Options | None
) -> Traces:
    """Solve with one unknown polynomial per facet."""
    space = free_traces(data, degree)
    with Solver(space.assemble(regular(data, S)), data.cell.dim, options) as solver:

        def correction(excess: Array) -> Array:
            return space.gather(solver(space.scatter(excess)))

        q, potential = balance(data, S, r, conditions, correction, 2 if solver.direct else 1)
    return Traces(conform(data, space, q, conditions.neumann), potential, space.global_size)


def balance(
    data: Data,
    S: Array,
    r: Array,
    conditions: Conditions,
    correction: Callable[[Array], Array],
    passes: int,
) -> tuple[Array, Array]:
    """The fluxes and potentials, given the solver that maps excess fluxes to a potential.

    The fluxes are updated, never recomputed from the potentials. So a second pass conserves mass
    to the round-off of the flux, even where K u is many orders larger.
    """
    one = constant_mode(*conditions.dirichlet.shape[1:])
    fixed = conditions.dirichlet[data.is_dirichlet][:, 0]
    level = total(data.comm, fixed) / max(total(data.comm, len(fixed)), 1)
    potential = conditions.dirichlet.copy()
    potential[data.is_dirichlet, 0] -= level
    potential = flat(potential)
    q = r - apply(S, potential)
    for _ in range(passes):
        q += np.outer(conditions.source[:, 0] - q @ one, one / one.sum())
        step = correction(q - flat(conditions.neumann))
        q -= apply(S, step)
        potential += step
    return q, potential + level * one


def conform(data: Data, space: Space, q: Array, neumann: Array) -> Array:
    """The nearest flux moments that cancel across facets and match the Neumann moments.

    `space` is the `free_traces` of their degree.
    """
    topology = data.topology
    share = np.where(topology.boundary | (topology.half >= 0), 1, 0.5) * ~topology.coarse
    excess = space.gather(space.scatter(q - flat(neumann)))
    return q - np.repeat(share, space.block, axis=1) * excess
