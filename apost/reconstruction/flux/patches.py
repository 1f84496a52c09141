"""Equilibrating a flux on vertex patches (Braess and Schoeberl; Ern and Vohralik).

With psi a vertex's hat function, the patch's flux is the one nearest to psi sigma_h whose
divergence is psi f + grad psi . sigma_h and which does not leave the patch. These sum to an
equilibrated flux. Each patch is a small hybridised mixed problem whose "cells" are the corners:
the pairs of a cell and one of its vertices.
"""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.bases import flux_basis
from apost.assembly.cells import Quadrature, Table, apply
from apost.assembly.fields import Field
from apost.assembly.spaces import oriented
from apost.hybrid.condensation import Condensed, hybridize
from apost.hybrid.traces import Conditions, conform, constant_mode, free_traces
from apost.parallel import Array, Numbering, largest
from apost.problem import Data
from apost.reconstruction.flux.closest import closest_flux
from apost.reconstruction.potential.galerkin import galerkin
from apost.solvers.local import LocalSolver


def equilibrate(data: Data, target: Field, degree: int) -> fem.Function:
    """A Raviart-Thomas flux near `target` that matches the moments of f and g_N. Collective.

    The patches need a target that is orthogonal to the hat functions; any other one first gets a
    global lowest-order correction. A mesh with hanging nodes gets one global solve instead.
    """
    if data.topology.hanging:
        conditions = Conditions.of(data, degree, degree)
        conditions = conditions._replace(dirichlet=np.zeros_like(conditions.dirichlet))
        return closest_flux(data, degree, conditions, target)
    rule = Quadrature(data, max(degree + 1, target.degree))
    corners = _Corners(data, rule, target, degree)
    if not corners.balanced():
        correction = galerkin(data, 1, target, rule)
        corners = _Corners(data, rule, target + correction, degree)
    q = conform(data, free_traces(data, degree), corners.solve(), data.neumann_moments(degree))
    values = flux_basis(data.cell, degree).join(q, data.source(degree), corners.cells.interior(q))
    return data.spaces.write("RT", degree, values, "flux")


class _Corners:
    """For each corner, q = r - S lambda on the facets at its vertex.

    Attributes:
        cells: The problem of each whole cell, which is the sum of its corners'.
    """

    def __init__(self, data: Data, rule: Quadrature, target: Field, degree: int) -> None:
        self._data, self._degree = data, degree
        cell, basis = data.cell, flux_basis(data.cell, degree)
        count, block = len(cell.vertices), cell.facet.dimension(degree)
        self._facets = np.nonzero(cell.contains(cell.dim - 1, 0).T)[1].reshape(count, -1)
        self._rows = rows = (self._facets[..., None] * block + np.arange(block)).reshape(count, -1)
        self._neumann = self._weighted_neumann()

        lifts = basis.lifts(degree)
        kept, free = lifts.shape[1], lifts.shape[1] + basis.bubbles.shape[1]
        values = basis.tabulate(rule.points) @ np.hstack([lifts, basis.bubbles, basis.source_lifts])
        hats, tests = cell.hats(rule.points), cell.polynomials(degree, rule.points)
        table = Table(rule, values)
        loads = Table(rule, _merge(np.einsum("qv,qia->qiva", hats[0], values[..., :free])))
        slopes = Table(rule, _merge(np.einsum("iqv,qj->qivj", hats[1:], tests)))
        finer = cell.polynomials(degree + 1, rule.points) * rule.weights[:, None] / cell.volume
        weighted = _merge(np.einsum("qk,qv,qj->kvj", finer, hats[0], tests))
        f, sample = data.source(degree + 1), target.sampler(data, rule)

        size = rows.shape[1]
        own_rows = kept * np.arange(count)[:, None] + rows
        own_blocks = kept * rows[:, :, None] + rows[:, None]
        self._S = np.empty((data.num_cells, count, size, size))
        self._r = np.empty((data.num_cells, count, size))
        self._outflow = np.empty((data.num_cells, count))
        self.cells = Condensed.empty(data.num_cells, kept, free)
        for chunk in rule:
            sigma, inverse_K_sigma = sample(chunk)
            n, M = len(sigma), table.gram(chunk.mass)
            source = (f[chunk.cells] @ weighted + slopes.test(sigma)).reshape(
                n, count, tests.shape[1]
            )
            b = (
                loads.test(inverse_K_sigma).reshape(n, count, free)
                - source[..., 1:] @ M[:, free:, :free]
            )
            self.cells.put(chunk.cells, M[:, :free, :free], b.sum(axis=1))
            b = b[..., :kept] + b[..., kept:] @ self.cells.extension[chunk.cells]
            b = b.reshape(n, count * kept).take(own_rows, axis=1)
            H = self.cells.matrix[chunk.cells].reshape(n, kept**2).take(own_blocks, axis=1)
            H = H.reshape(-1, size, size)
            S, w = hybridize(H, constant_mode(cell.dim, block))
            r = apply(S, b.reshape(-1, size)) + w * source[..., :1].reshape(-1, 1)
            self._S[chunk.cells] = S.reshape(n, count, size, size)
            self._r[chunk.cells] = r.reshape(b.shape)
            self._outflow[chunk.cells] = source[..., 0]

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
        data, vertices = self._data, self._data.topology.entities(0)
        block = data.cell.facet.dimension(self._degree)
        excess = vertices.reduce(self._outflow - self._neumann[..., ::block].sum(axis=2))
        closed = vertices.reduce(data.is_dirichlet[:, self._facets].any(axis=2)) == 0
        scale = largest(data.comm, np.abs(self._outflow))
        return largest(data.comm, np.abs(excess[closed])) <= 1e-11 * scale

    def solve(self) -> Array:
        """The sum of the patches' flux moments on each cell's sides."""
        data, topology, size = self._data, self._data.topology, self._rows.shape[1]
        vertices, dim = topology.entities(0), data.cell.dim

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
