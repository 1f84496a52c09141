"""Weighted interior penalty: `forms.stiffness` and `forms.interior_penalty`.

The jump of a potential is a polynomial on each facet, so the facet terms need only moments: those
of the jump and of the weighted mean of K grad u . n. Sides exchange them across their link, so the
mesh needs no ghost cells.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
import ufl

from apost import forms
from apost.assembly.bases import potential_basis
from apost.assembly.cells import Quadrature, Table, flat
from apost.assembly.spaces import Space, restrictions
from apost.hybrid.fluxes import local_flux
from apost.hybrid.traces import conform, free_traces
from apost.mesh.geometry import diameters
from apost.mesh.quadrature import sample, sample_sides
from apost.methods.method import MAX_DEGREE, Method
from apost.methods.solution import Solution
from apost.parallel import Array, Numbering
from apost.problem import Data, Problem
from apost.problem.problem import check_integer
from apost.solvers.nullspace import regular
from apost.solvers.options import Options
from apost.solvers.petsc import Solver


@dataclass(frozen=True)
class DG(Method):
    """Interior penalty with diffusion-dependent weights. Its flux has degree `degree - 1`.

    Args:
        degree: The polynomial degree.
        theta: 1 (symmetric), 0 (incomplete) or -1 (non-symmetric).
        penalty: alpha in the penalty alpha gamma / h, with h the facet's diameter and gamma half
            the harmonic mean of n . K n. By default each facet gets twice the value that is
            proven stable for its cells.
    """

    degree: int = 1
    theta: int = 1
    penalty: float | None = None

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 1, MAX_DEGREE)
        if self.theta not in (-1, 0, 1):
            raise ValueError(f"theta must be -1, 0 or 1, not {self.theta!r}.")
        if self.penalty is not None and not (
            isinstance(self.penalty, Real) and 0 < self.penalty < np.inf
        ):
            raise ValueError(f"penalty must be a positive number or None, not {self.penalty!r}.")

    def _solve(self, problem: Problem, options: Options | None) -> Solution:
        data, degree = problem.data(), self.degree
        topology, links = data.topology, data.topology.links
        if topology.hanging:
            raise ValueError("DG does not take hanging nodes. Use simplices, or PrimalHybrid.")
        stiffness, trace, normal, penalty = self._tensors(data)
        # For each side, in the agreed orientation: operators on its own cell, then on the other.
        turn = restrictions(data.cell.facet, degree, topology.order).mT
        active = ~data.is_neumann[..., None, None]
        jump, mean = (
            np.concatenate([own, own - links.combine(own)], axis=3) * active
            for own in (turn @ trace, turn @ normal)
        )
        number = topology.cell_numbers[:, None]
        other = links.combine(number + 1) - number - 2
        pairs = np.stack(np.broadcast_arrays(number, other), axis=2)
        given = np.matvec(turn, data.dirichlet_moments(degree))
        tested = penalty[..., None, None] * jump - self.theta * mean
        size, once = stiffness.shape[1], (number > other) & ~data.is_neumann

        neumann = flat(data.neumann_moments(degree)) @ np.concatenate(trace)
        load = data.source(degree) - neumann + np.vecmat(given, tested).sum(axis=1)[:, :size]
        matrices = [np.pad(stiffness, ((0, 0), (0, size), (0, size)))]
        matrices.append(tested[once].mT @ jump[once] - jump[once].mT @ mean[once])
        slots = np.vstack([np.hstack([number, -np.ones_like(number)]), pairs[once]])
        space = Space(Numbering(data.comm, slots, data.num_cells), size)
        A = space.assemble(regular(data.comm, np.concatenate(matrices), data.floating))
        with Solver(A, data.cell.dim, options, symmetric=self.theta == 1) as solver:
            modes = solver(load)

        both = (
            Numbering(data.comm, pairs, data.num_cells)
            .gather(modes)
            .reshape(*other.shape, 2 * size)
        )
        outflow = penalty[..., None] * (np.matvec(jump, both) - given) - np.matvec(mean, both)
        low = data.neumann_moments(degree - 1)
        q = flat(np.vecmat(outflow, turn)[..., : low.shape[2]])
        q = conform(data, free_traces(data, degree - 1), q, low)
        potential = data.spaces.from_modes("DG", degree, modes, "potential")
        flux = partial(local_flux, data, degree - 1, degree - 1, q)
        return Solution(problem, self, potential, flux, space.global_size, improvable=True)

    def _tensors(self, data: Data) -> tuple[Array, Array, Array, Array]:
        """In orthonormal polynomials: the stiffness of each cell; the moments of the trace, and of
        the weighted K grad u . n, on each side; and its penalty alpha gamma |F| / h.
        """
        cell, basis, links = data.cell, potential_basis(data.cell, self.degree), data.topology.links
        to_nodes = cell.polynomials(self.degree, basis.nodes)
        rule = Quadrature(data, self.degree - cell.is_simplex)
        table = Table(rule, basis.gradients(rule.points) @ to_nodes)
        stiffness = np.concatenate([table.gram(chunk.stiffness) for chunk in rule])

        points, weights = cell.facet.rule(data.points_per_axis(self.degree + 2 - data.uniform))
        on_facets, margin = cell.embed(points, cell.facets), data.geometry.margin
        shape = (-1, *on_facets.shape, cell.dim)
        conormal = sample(
            data.mesh, forms.metrics(data.K, data.mesh)[0, :, :], cell.inside(on_facets, margin),
            data.cells, lambda G: np.matvec(G.reshape(shape), cell.normals[:, None]),
        )  # fmt: skip
        gradients = np.stack([basis.gradients(x) @ to_nodes for x in on_facets])
        tests = weights[:, None] * cell.facet.polynomials(self.degree, points)
        normal = tests.T @ np.vecmat(conormal, gradients)

        sides, n = np.nonzero(np.ones_like(data.is_neumann)), ufl.FacetNormal(data.mesh)
        found = sample_sides(data.mesh, ufl.dot(data.K * n, n), points, sides, margin)
        delta, area = ((x @ weights).reshape(normal.shape[:2]) for x in found[:2])
        gamma = 1 / links.combine(1 / delta)
        weight = gamma / delta
        if self.penalty is None:
            # Each cell's least C with sum_F |normal u|^2 / conductance <= C (K grad u, grad u).
            conductance = np.vecdot(conormal, cell.normals[:, None]) @ weights
            squares = (normal.mT @ normal / conductance[..., None, None]).sum(axis=1)
            ratios = np.linalg.eigvals(np.linalg.solve(stiffness[:, 1:, 1:], squares[:, 1:, 1:]))
            penalty = 2 * links.combine(weight**2 * conductance * ratios.real.max(axis=1)[:, None])
        else:
            h = diameters(data.geometry.facet_vertices(*sides)).reshape(area.shape)
            penalty = self.penalty * gamma * area / h
        trace = basis.moments(self.degree) @ to_nodes
        return stiffness, trace, weight[..., None, None] * normal, penalty
