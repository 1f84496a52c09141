"""Continuous potentials: their unknowns, their boundary values and their cell problems."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.bases import potential_basis
from apost.assembly.cells import Condensed, Quadrature, Table, apply, flat, transform
from apost.assembly.fields import Field
from apost.assembly.spaces import Space, nodal_space
from apost.parallel import Array, total
from apost.problem import Data
from apost.solvers.nullspace import regular
from apost.solvers.options import Options
from apost.solvers.petsc import Solver


def data_load(data: Data, degree: int) -> Array:
    """(f, v) - <g_N, v> on each cell, for the nodal basis of this degree. Collective."""
    basis = potential_basis(data.cell, degree)
    moments = np.concatenate(basis.moments(degree))
    return data.source(degree) @ basis.modes() - flat(data.neumann_moments(degree)) @ moments


class Potentials:
    """Continuous polynomials, through their nodes on cell boundaries. Its methods are collective.

    Attributes:
        space: All those nodes.
        own: The slots whose nodes do not hang.
        free: The owned nodes that no Dirichlet condition fixes.
    """

    def __init__(self, data: Data, degree: int) -> None:
        self.data, self.degree = data, degree
        self.basis = potential_basis(data.cell, degree)
        self.space = nodal_space(data, degree, self.basis.num_outer)
        self.own = self.space.numbering.indices >= 0
        self._fixed = self.space.support(self.nodes_of(data.is_dirichlet))
        self.free = self.space.support(self.own) & ~self._fixed

    def rule(self, target: Field | None, margin: int = 1) -> Quadrature:
        """The rule for products of gradients and this field."""
        own = self.degree - self.data.cell.is_simplex
        return Quadrature(self.data, max(own, target.degree if target else 0), margin)

    def nodes_of(self, sides: Array) -> Array:
        """The slots on these sides."""
        return sides @ self.basis.on_facet[:, : self.basis.num_outer].astype(np.float32) > 0

    def boundary_values(self, *, project: bool = False) -> Array:
        """u_D at the owned nodes on the Dirichlet part, and zero at the others.

        With `project`, what u_D has beyond its vertex values is taken from its L2 projection.
        """
        data, basis, facet = self.data, self.basis, self.data.cell.facet
        values, _ = data.dirichlet_values(basis.facet_points)
        if project:
            moments = data.dirichlet_moments(self.degree)[data.is_dirichlet]
            projected = moments @ facet.polynomials(self.degree, basis.facet_points).T
            gap = (values - projected)[:, : len(facet.vertices)]
            values = projected + gap @ facet.hats(basis.facet_points)[0].T
        cells, facets = np.nonzero(data.is_dirichlet)
        where = cells[:, None], basis.facet_nodes[facets]
        nodal = np.zeros(self.own.shape)
        nodal[where] = values
        return self.space.fit(nodal, self.nodes_of(data.is_dirichlet))[:, 0]

    def _mean(self, values: Array, weights: Array | float) -> Array:
        slots, weights = self.space.numbering, self.own * weights
        sums = slots.reduce(weights)
        return slots.reduce(weights * values) / np.where(sums > 0, sums, 1)

    def average(self, broken: Array, weights: Array | float, boundary: Array) -> Array:
        """Nodal values made continuous by weighted means, with these `boundary_values`."""
        outer = self.basis.num_outer
        mean = np.where(self._fixed, boundary, self._mean(broken[:, :outer], weights))
        return np.hstack([self.space.gather(mean[:, None]), broken[:, outer:]])

    def function(self, values: Array, name: str) -> fem.Function:
        """The Function with these continuous nodal values."""
        return self.data.spaces.write("Lagrange", self.degree, values, name)


def vertex_space(data: Data) -> Space:
    """Continuous multilinear functions that vanish on the Dirichlet part. Collective."""
    vertices = Potentials(data, 1)
    return vertices.space.select(vertices.free)


class LocalPotentials:
    """The cell problems that minimise |target + K grad s|^2 / 2 - load(s). Collective.

    Attributes:
        cells: The systems for the step from `start`, with the cell interiors eliminated.
        energy: With no load, the squared K^-1 norm of target + K grad s, for s the start with the
            best interiors.
    """

    def __init__(
        self,
        potentials: Potentials,
        start: Array,
        target: Field | None,
        load: Array | None = None,
        rule: Quadrature | None = None,
    ) -> None:
        data, basis = potentials.data, potentials.basis
        rule = rule or potentials.rule(target)
        table = Table(rule, basis.gradients(rule.points))
        aim = target.sampler(data, rule) if target else lambda _: (0.0, 0.0)
        self._start, energy = start, 0.0
        self.cells = Condensed.empty(data.num_cells, basis.num_outer, table.size)
        for chunk in rule:
            sigma, gamma = aim(chunk)
            gradient = table(start[chunk.cells] - start[chunk.cells, :1])
            misfit = sigma + transform(chunk.stiffness, gradient)
            energy += np.einsum("cqi,cqi->q", misfit, gamma + gradient) @ rule.weights
            b = (0 if load is None else load[chunk.cells]) - table.test(misfit)
            self.cells.put(chunk.cells, table.gram(chunk.stiffness), b)
            energy -= np.vdot(b[:, basis.num_outer :], self.cells.shift[chunk.cells])
        self.energy = total(data.comm, energy)

    def result(self, step: Array | None = None) -> Array:
        """The nodal values after this step on the cell boundaries, with the best interiors."""
        step = np.zeros_like(self.cells.load) if step is None else step
        return self._start + np.hstack([step, self.cells.interior(step)])


def galerkin(
    potentials: Potentials,
    known: Field | None,
    options: Options | None = None,
    rule: Quadrature | None = None,
) -> tuple[fem.Function, int]:
    """The conforming solution and its number of global unknowns. Collective.

    Given a `known` flux, it is instead the z with zero Dirichlet values for which that flux minus
    K grad z satisfies the discrete equations.
    """
    data = potentials.data
    start = np.zeros((data.num_cells, len(potentials.basis.nodes)))
    if not known:
        boundary = potentials.boundary_values()
        fixed = boundary[boundary != 0]
        level = total(data.comm, fixed) / max(total(data.comm, len(fixed)), 1)
        start = potentials.average(start + level, 1.0, boundary)
    target = -known if known else None
    local = LocalPotentials(potentials, start, target, data_load(data, potentials.degree), rule)
    space, S, load = potentials.space.select(potentials.free), local.cells.matrix, local.cells.load
    with Solver(
        space.assemble(regular(data.comm, S, data.floating)), data.cell.dim, options
    ) as solver:
        step = space.gather(solver(space.scatter(load)))
        if solver.refines:  # once more, on a residual free of the round-off of S times a constant
            step += space.gather(solver(space.scatter(load - apply(S, step - step[:, :1]))))
    return potentials.function(local.result(step), "potential"), space.global_size
