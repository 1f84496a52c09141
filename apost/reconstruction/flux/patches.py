"""Equilibrating a flux on vertex patches (Braess and Schoeberl; Ern and Vohralik).

With psi a vertex's hat function, the patch's flux t does not leave the patch, and solves

    (K^-1 t, tau) - (p, div tau) = (K^-1 psi sigma_h, tau)
    (div t, v) = (psi f + grad psi . sigma_h, v).

It is the one nearest to psi sigma_h with that divergence. The fluxes of all patches sum to an
equilibrated flux. Each patch is a small hybridised mixed problem whose "cells" are the corners:
the pairs of a cell and one of its vertices.
"""

from __future__ import annotations

import numpy as np

from apost.assembly.bases import flux_basis
from apost.assembly.cells import Quadrature, Table, apply
from apost.assembly.fields import Field, Flux
from apost.assembly.spaces import oriented
from apost.hybrid.condensation import Condensed, hybridize
from apost.hybrid.traces import conform, constant_mode, free_traces
from apost.parallel import Array, Numbering, largest
from apost.problem import Data
from apost.reconstruction.flux.closest import nearest_equilibrated
from apost.reconstruction.potential.galerkin import galerkin
from apost.solvers.local import LocalSolver


def equilibrate(data: Data, target: Field, degree: int) -> Flux:
    """A Raviart-Thomas flux near `target` that matches the moments of f and g_N. Collective.

    The patches need a target that is orthogonal to the hat functions; any other one first gets a
    global lowest-order correction. A mesh with hanging nodes, and a problem with terms of lower
    order, get one global solve instead.
    """
    if data.topology.hanging or data.lower_order:
        return nearest_equilibrated(data, target, degree)
    rule = Quadrature(data, max(degree + 1, target.degree))
    corners = _Corners(data, rule, target, degree)
    if not corners.balanced():
        correction = galerkin(data, 1, target, rule)
        corners = _Corners(data, rule, target + correction, degree)
    q = conform(data, free_traces(data, degree), corners.solve(), data.neumann_moments(degree))
    values = flux_basis(data.cell, degree).join(q, data.source(degree), corners.cells.interior(q))
    return Flux(data.spaces.write("RT", degree, values, "flux"))


class _Corners:
    """For each corner, q = r - S lambda on the facets at its vertex.

    Attributes:
        cells: The problem of each whole cell, which is the sum of its corners'.
    """

    def __init__(self, data: Data, rule: Quadrature, target: Field, degree: int) -> None:
        self._data, self._degree = data, degree
        cell, basis = data.cell, flux_basis(data.cell, degree)
        vertices, block = len(cell.vertices), cell.facet.dimension(degree)
        # For each vertex: the facets that hold it, and their rows among a cell's flux moments.
        self._facets = np.nonzero(cell.contains(cell.dim - 1, 0).T)[1].reshape(vertices, -1)
        self._rows = (self._facets[..., None] * block + np.arange(block)).reshape(vertices, -1)
        self._neumann = self._weighted_neumann()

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
        f, sample = data.source(degree + 1), target.sampler(data, rule)

        size = self._rows.shape[1]
        self._S = np.empty((data.num_cells, vertices, size, size))
        self._r = np.empty((data.num_cells, vertices, size))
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
            self._hybridize(cells, condensed_load)

    def _hybridize(self, cells: slice | Array, loads: Array) -> None:
        """S and r on the facets at each vertex, given the loads (cells, vertices, all moments)."""
        (count, vertices, kept), rows = loads.shape, self._rows
        size, dim = rows.shape[1], self._data.cell.dim
        own_rows = kept * np.arange(vertices)[:, None] + rows
        own_blocks = kept * rows[:, :, None] + rows[:, None]
        b = loads.reshape(count, vertices * kept).take(own_rows, axis=1)
        H = self.cells.matrix[cells].reshape(count, kept**2).take(own_blocks, axis=1)
        S, w = hybridize(H.reshape(-1, size, size), constant_mode(dim, size // dim))
        r = apply(S, b.reshape(-1, size)) + w * self._outflow[cells].reshape(-1, 1)
        self._S[cells], self._r[cells] = S.reshape(H.shape), r.reshape(b.shape)

    def _weighted_neumann(self) -> Array:
        """The moments of psi g_N on each corner's facets."""
        data, cell, degree = self._data, self._data.cell, self._degree
        points, weights = cell.facet.rule(degree + 2)
        hats = np.stack([cell.hats(x)[0] for x in cell.embed(points, cell.facets)])
        tables = (cell.facet.polynomials(k, points) for k in (degree + 1, degree))
        products = np.einsum("q,fqv,qk,qj->vfkj", weights, hats, *tables)
        moments = data.neumann_moments(degree + 1)
        result = np.zeros((data.num_cells, *self._rows.shape))
        cells = np.flatnonzero(moments.any(axis=(1, 2)))
        everywhere = _merge(np.einsum("cfk,vfkj->cvfj", moments[cells], products))
        result[cells] = np.take_along_axis(everywhere, self._rows[None], 2)
        return result

    def balanced(self) -> bool:
        """Whether the sources match the Neumann flux, to round-off, in every closed patch."""
        data, vertices = self._data, self._data.topology.separated(0)
        block = data.cell.facet.dimension(self._degree)
        excess = vertices.reduce(self._outflow - self._neumann[..., ::block].sum(axis=2))
        closed = vertices.reduce(data.is_dirichlet[:, self._facets].any(axis=2)) == 0
        scale = largest(data.comm, np.abs(self._outflow))
        return largest(data.comm, np.abs(excess[closed])) <= 1e-11 * scale

    def solve(self) -> Array:
        """The sum of the patches' flux moments on each cell's sides."""
        data, topology, size = self._data, self._data.topology, self._rows.shape[1]
        vertices, dim = topology.separated(0), data.cell.dim

        def at_corners(sides: Array) -> Array:
            return sides[:, self._facets].reshape(-1, dim, *sides.shape[2:])

        slots = Numbering.from_keys(
            data.comm, vertices.indices.reshape(-1, 1), at_corners(topology.facets.indices),
            where=~at_corners(data.is_dirichlet), owner=vertices.owners().reshape(-1, 1),
        )  # fmt: skip
        space = oriented(data.cell.facet, slots, at_corners(topology.order), self._degree)
        S, r = self._S.reshape(-1, size, size), self._r.reshape(-1, size)
        # A closed patch fixes its potential up to a constant. A slight shift picks one, and unlike
        # a pinned unknown it also serves a patch whose cells meet only at the vertex.
        np.einsum("cii->ci", S)[:] *= 1 + 1e-13
        potential = LocalSolver(space, S, small=True)(
            space.scatter(r - self._neumann.reshape(r.shape))
        )
        corners = (r - apply(S, space.gather(potential))).reshape(-1, self._rows.size)
        return corners @ np.eye(self._rows.max() + 1)[self._rows.ravel()]


def _merge(array: Array) -> Array:
    """The array with its last two axes made one."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
