"""The local mixed problem: the flux of least energy with given traces and divergence."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.bases import flux_basis
from apost.assembly.cells import Condensed, Quadrature, Table, apply, hybridize, transform
from apost.assembly.fields import Field
from apost.hybrid.traces import Conditions, constant_mode, solve_traces
from apost.mesh.quadrature import chunks
from apost.parallel import Array
from apost.problem import Data
from apost.solvers.options import Options


class LocalFluxes:
    """On each cell, minimises |sigma - target| in the K^-1 norm over Raviart-Thomas. Collective.

    Args:
        data: The problem's data.
        trace_degree: The degree of the normal traces.
        degree: The degree of the interior, and of the divergence.
        source: The moments of the divergence.
        target: Zero by default, which gives the mixed method.
    """

    def __init__(
        self, data: Data, trace_degree: int, degree: int, source: Array, target: Field | None = None
    ) -> None:
        self._data, self._source = data, source
        self._basis = basis = flux_basis(data.cell, degree)
        lifts = basis.lifts(trace_degree)
        self._rule = rule = Quadrature(data, max(degree + 1, target.degree if target else 0))
        values = basis.tabulate(rule.points)
        free = Table(rule, values @ np.hstack([lifts, basis.bubbles]))
        self._all, self._sources = Table(rule, values), Table(rule, values @ basis.source_lifts)
        aim = target.sampler(data, rule) if target else None
        self._cells = Condensed.empty(data.num_cells, lifts.shape[1], free.size)
        for chunk in rule:
            pull = -transform(chunk.mass, self._sources(source[chunk.cells, 1:]))
            load = free.test(pull + aim(chunk)[1] if aim else pull)
            self._cells.put(chunk.cells, free.gram(chunk.mass), load)

    def hybridize(self) -> tuple[Array, Array]:
        """S and r, with which the traces are q = r - S lambda. They replace the cell systems."""
        H, load, outflow = self._cells.matrix, self._cells.load, self._source[:, :1]
        facets = len(self._data.cell.facets)
        one = constant_mode(facets, H.shape[1] // facets)
        self._w, self._level = np.empty_like(load), np.empty(len(load))
        for c in chunks(len(H), 4 * len(one) ** 2):
            S, w = hybridize(H[c], one)
            self._level[c] = np.vecdot(w, apply(H[c], w) * outflow[c] - load[c])
            H[c], load[c], self._w[c] = S, apply(S, load[c]) + w * outflow[c], w
        return H, load

    def _coefficients(self, q: Array) -> Array:
        return self._basis.join(q, self._source, self._cells.interior(q))

    def flux(self, q: Array) -> fem.Function:
        """The flux with these traces."""
        return self._data.spaces.write("RT", self._basis.degree, self._coefficients(q), "flux")

    def potential(self, q: Array, moments: Array) -> Array:
        """The mixed method's potential, in orthonormal polynomials; after `hybridize`."""
        result = np.empty_like(self._source)
        result[:, 0] = self._level + np.vecdot(self._w, moments)
        if self._sources.size:
            coefficients = self._coefficients(q)
            for chunk in self._rule:
                field = transform(chunk.mass, self._all(coefficients[chunk.cells]))
                result[chunk.cells, 1:] = self._sources.test(field)
        return result


def closest_flux(
    data: Data,
    degree: int,
    conditions: Conditions,
    target: Field | None = None,
    options: Options | None = None,
) -> fem.Function:
    """The mixed solution under these conditions, or the flux under them nearest to `target`."""
    cells = LocalFluxes(data, degree, degree, conditions.source, target)
    return cells.flux(solve_traces(data, degree, *cells.hybridize(), conditions, options).flux)


def local_flux(data: Data, trace_degree: int, degree: int, q: Array) -> fem.Function:
    """The flux with these traces from one mixed Neumann problem, with source f, on each cell."""
    return LocalFluxes(data, trace_degree, degree, data.source(degree)).flux(q)
