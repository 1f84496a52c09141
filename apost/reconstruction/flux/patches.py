"""Equilibrating a flux on vertex patches (Braess and Schoeberl; Ern and Vohralik).

With psi a vertex's hat function, the patch's flux t does not leave the patch, and solves

    (K^-1 t, tau) - (p, div tau) = (K^-1 psi sigma_h, tau)
    (div t, v) = (psi f + grad psi . sigma_h, v).

It is the one nearest to psi sigma_h with that divergence. The fluxes of all patches sum to an
equilibrated flux. Each cell's interior is eliminated here, once for all its corners: the pairs of
the cell and one of its vertices. `patch_solver` finds the moments on the facets.
"""

from __future__ import annotations

import numpy as np

from apost.assembly.cells import Quadrature, Table
from apost.assembly.sampling import sampler
from apost.bounds.fields import Field, Flux
from apost.hybrid.condensation import Condensed
from apost.parallel import Array, largest
from apost.problem import Data
from apost.progress import phase
from apost.reconstruction.flux.closest import nearest_equilibrated
from apost.reconstruction.flux.patch_solver import facets_at_vertices, solve_patches
from apost.reconstruction.flux.repair import before_repair
from apost.reconstruction.potential.galerkin import galerkin
from apost.solvers.options import CORRECTION
from apost.spaces.bases import flux_basis
from apost.spaces.rows import flat

#: As shares of the largest outflow: the imbalances of round-off, and of an iterative solver.
_ROUND_OFF, _SLIGHT = 1e-11, 1e-6


@phase("flux")
def equilibrate(data: Data, target: Field, degree: int, *, roughly: bool = False) -> Flux:
    """A Raviart-Thomas flux near `target` that matches the moments of f and g_N. Collective.

    The patches need a target that is orthogonal to the hat functions; any other one first gets a
    global lowest-order correction. A mesh with hanging nodes, and a problem with terms of lower
    order, get one global solve instead. If `roughly` will do, a slight imbalance is left to
    `repair`.
    """
    if not is_equilibrated_locally(data):
        return nearest_equilibrated(data, target, degree, before_repair(data) if roughly else None)
    rule = Quadrature(data, max(degree + 1, target.degree))
    corners = _Corners(data, rule, target, degree)
    if not corners.balanced(_SLIGHT if roughly else _ROUND_OFF):
        correction = galerkin(data, 1, target, rule, CORRECTION if roughly else None)
        corners = _Corners(data, rule, target + correction, degree)
    q = corners.solve()
    values = flux_basis(data.cell, degree).join(q, data.source(degree), corners.cells.interior(q))
    return Flux(data.spaces.write("RT", degree, values, "flux"))


def is_equilibrated_locally(data: Data) -> bool:
    """Whether `equilibrate` takes vertex patches, and not one global solve."""
    return not (data.topology.hanging or data.lower_order)


class _Corners:
    """For each corner, the load on the facets at its vertex, and the outflow through them.

    Attributes:
        cells: The problem of each whole cell, which is the sum of its corners'.
    """

    def __init__(self, data: Data, rule: Quadrature, target: Field, degree: int) -> None:
        self._data, self._degree = data, degree
        cell, basis = data.cell, flux_basis(data.cell, degree)
        vertices, block = len(cell.vertices), cell.facet.dimension(degree)
        # For each vertex: the facets that hold it, and their rows among a cell's flux moments.
        self._facets = facets_at_vertices(cell)
        self._rows = (self._facets[..., None] * block + np.arange(block)).reshape(vertices, -1)

        # The flux basis in three ranges: trace lifts, bubbles, and source lifts, which are known.
        lifts = basis.lifts(degree)
        kept, unknown = lifts.shape[1], lifts.shape[1] + basis.bubbles.shape[1]
        tau = basis.tabulate(rule.points) @ np.hstack([lifts, basis.bubbles, basis.source_lifts])
        hats, v = cell.hats(rule.points), cell.polynomials(degree, rule.points)
        psi, grad_psi = hats[0], hats[1:]
        fluxes = Table(rule, tau)
        psi_tau = Table(rule, _merge(np.einsum("qv,qia->qiva", psi, tau[..., :unknown])))
        v_grad_psi = Table(rule, _merge(np.einsum("iqv,qj->qivj", grad_psi, v)))
        # psi v in the polynomials of one degree more, against which the moments of f are known.
        finer = cell.polynomials(degree + 1, rule.points) * rule.weights[:, None] / cell.volume
        psi_v = _merge(np.einsum("qk,qv,qj->kvj", finer, psi, v))
        f, sample = data.source(degree + 1), sampler(data, target, rule)

        self._load = np.empty((data.num_cells, *self._rows.shape))
        own_rows = kept * np.arange(vertices)[:, None] + self._rows
        self._outflow = np.empty((data.num_cells, vertices))
        self.cells = Condensed.empty(data.num_cells, kept, unknown)
        for chunk in rule:
            sigma, inverse_K_sigma = sample(chunk)
            cells, corners, mass = chunk.cells, (len(sigma), vertices), fluxes.gram(chunk.mass)
            # (psi f + grad psi . sigma, v), and (K^-1 psi sigma, tau) less the known flux's part.
            source = (f[cells] @ psi_v + v_grad_psi.test(sigma)).reshape(*corners, v.shape[1])
            load = psi_tau.test(inverse_K_sigma).reshape(*corners, unknown)
            load -= source[..., 1:] @ mass[:, unknown:, :unknown]
            self.cells.put(cells, mass[:, :unknown, :unknown], load.sum(axis=1))
            condensed_load = load[..., :kept] + load[..., kept:] @ self.cells.extension[cells]
            self._outflow[cells] = source[..., 0]
            self._load[cells] = _merge(condensed_load).take(own_rows, axis=1)
        self._lift_neumann()

    def _lift_neumann(self) -> None:
        """Take the known moments of psi g_N, on each corner's facets, to the right-hand side."""
        data, cell, degree = self._data, self._data.cell, self._degree
        points, weights = cell.facet.rule(degree + 2)
        hats = np.stack([cell.hats(x)[0] for x in cell.embed(points, cell.facets)])
        tables = (cell.facet.polynomials(k, points) for k in (degree + 1, degree))
        products = np.einsum("q,fqv,qk,qj->vfkj", weights, hats, *tables)
        moments = data.neumann_moments(degree + 1)
        cells = np.unique(np.nonzero(data.is_neumann)[0])
        known = np.einsum("cfk,vfkj->cvfj", moments[cells], products)
        response = _merge(known) @ self.cells.matrix[cells]
        self._load[cells] -= np.take_along_axis(response, self._rows[None], 2)
        self._outflow[cells] -= known[..., 0].sum(axis=2)

    def balanced(self, tolerance: float) -> bool:
        """Whether the outflows sum to zero in every closed patch, to this share of the largest."""
        data, vertices = self._data, self._data.topology.separated(0)
        excess = vertices.reduce(self._outflow)
        closed = vertices.reduce(data.is_dirichlet @ data.cell.contains(data.cell.dim - 1, 0)) == 0
        scale = largest(data.comm, np.abs(self._outflow))
        return largest(data.comm, np.abs(excess[closed])) <= tolerance * scale

    def solve(self) -> Array:
        """The sum of the patches' flux moments on each cell's sides."""
        data, degree = self._data, self._degree
        q = solve_patches(data, degree, self.cells.matrix, self._load, self._outflow)
        return q + flat(data.neumann_moments(degree))


def _merge(array: Array) -> Array:
    """The array with its last two axes made one."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
