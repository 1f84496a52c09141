"""The cell problems of Darcy's law in mixed form, hybridised to q = r - S lambda.

On each cell the flux is a sum of the three kinds of function in `FluxBasis`: lifts of its outward
moments q, divergence-free bubbles, and lifts of the moments of its divergence. The multiplier
lambda adds <lambda, tau . n> to the first equation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apost.assembly.cells import Quadrature, Rule, Table, cost_of_cell, transform
from apost.assembly.facets import SideMatrices
from apost.hybrid.condensation import Condensed, hybridize
from apost.hybrid.traces import Traces, constant_mode
from apost.mesh.quadrature import chunks
from apost.parallel import Array
from apost.problem import Data
from apost.solvers.local import invert
from apost.spaces.bases import flux_basis
from apost.spaces.rows import apply

#: A rule, and a function from cells to the packed metric G of (G sigma, tau) at its points.
Mass = tuple[Rule, Callable[[slice | Array], Array]]


class DarcyCells:
    """On each cell, the flux that minimises (G sigma, sigma) / 2 - load(sigma), given its outward
    moments and its divergence. The potential is the multiplier of the latter constraint.

    Args:
        data: The problem's data.
        trace_degree: The degree of the normal traces.
        degree: The degree of the interior, and of the divergence.
        source: The moments of the divergence.
        load: Its values on the Raviart-Thomas basis, of shape (cells, functions); zero by default.
        mass: By default G is K^-1.
        resistance: Matrices R on sides, which add q . R q / 2 to what is minimised.
    """

    def __init__(
        self,
        data: Data,
        trace_degree: int,
        degree: int,
        source: Array,
        load: Array | None = None,
        mass: Mass | None = None,
        resistance: SideMatrices | None = None,
    ) -> None:
        self._data, self._source, self._load = data, source, load
        self._basis = basis = flux_basis(data.cell, degree)
        rule, self._mass = mass or energy_mass(Quadrature(data, degree + 1))
        self._chunks = list(chunks(data.num_cells, cost_of_cell(data, degree + 1)))
        lifts, values = basis.lifts(trace_degree), basis.tabulate(rule.points)
        unknown = np.hstack([lifts, basis.bubbles])
        table = Table(rule, values @ unknown)
        self._all, self._sources = Table(rule, values), Table(rule, values @ basis.source_lifts)
        self._cells = Condensed.empty(data.num_cells, lifts.shape[1], table.size)
        for cells in self._chunks:
            G, known_flux = self._mass(cells), self._sources(source[cells, 1:])
            b = -table.test(transform(G, known_flux))
            self._cells.put(cells, table.gram(G), b if load is None else b + load[cells] @ unknown)
        if resistance is not None:
            resistance.add_to(self._cells.matrix)

    def hybridize(self) -> tuple[Array, Array]:
        """S and r, which take the place in memory of the condensed systems H q = b.

        With F the cell's source and e . q its outflow, the flux and the mean potential u_0 solve
        H q - u_0 e = b - lambda and e . q = F.
        """
        H, b, F = self._cells.matrix, self._cells.load, self._source[:, :1]
        facets = len(self._data.cell.facets)
        e = constant_mode(facets, H.shape[1] // facets)
        self._w, self._mean_without_lambda = np.empty_like(b), np.empty(len(b))
        for cells in chunks(len(H), 4 * len(e) ** 2):
            S, w = hybridize(H[cells], e)
            r = apply(S, b[cells]) + F[cells] * w
            residual = F[cells] * apply(H[cells], w) - b[cells]
            self._w[cells], self._mean_without_lambda[cells] = w, np.vecdot(w, residual)
            H[cells], b[cells] = S, r
        return H, b

    def flux(self, q: Array) -> Array:
        """The Raviart-Thomas coefficients of the flux with these outward moments."""
        return self._basis.join(q, self._source, self._cells.interior(q))

    def fields(self, traces: Traces) -> tuple[Array, Array]:
        """The `flux`, and the potential in orthonormal polynomials; after `hybridize`."""
        flux, potential = self.flux(traces.flux), np.empty_like(self._source)
        potential[:, 0] = self._mean_without_lambda + np.vecdot(self._w, traces.potential)
        if self._sources.size:  # testing with a source lift picks one moment of the potential
            for cells in self._chunks:
                weighted = transform(self._mass(cells), self._all(flux[cells]))
                potential[cells, 1:] = self._sources.test(weighted)
            if self._load is not None:
                potential[:, 1:] -= self._load @ self._basis.source_lifts
        return flux, potential


def energy_mass(rule: Quadrature) -> Mass:
    """The `mass` of `DarcyCells` for the inner product (K^-1 sigma, tau), with this rule."""
    return rule, lambda cells: rule.chunk(cells).mass


class SourceResponse(NamedTuple):
    """What the moments d of a divergence add to the fields of some cells, at a fixed lambda.

    Attributes:
        flux: From d to Raviart-Thomas coefficients.
        W: From d to q. Its transpose takes lambda to the potential.
        Z: From d to the potential.
    """

    flux: Array
    W: Array
    Z: Array


class ReactiveCells(DarcyCells):
    """`DarcyCells` of which some have a reaction: their divergence has the moments d = F - C u.

    Without a source such a cell has q = r_0 - S_0 lambda and u = u_0 + W^T lambda. The divergence
    adds W d and Z d, so that with T = (I + C Z)^-1::

        d = T (F - C u_0) - T C W^T lambda,   S = S_0 + W T C W^T

    Nothing cancels in this sum, however small or large C is, and other cells pay nothing.

    Args:
        cells: The cells with a reaction.
        C: Their matrices of (c u, v), in orthonormal polynomials.

    Attributes:
        uptake: After `hybridize`, as in `Structure`.
    """

    def __init__(
        self,
        data: Data,
        trace_degree: int,
        degree: int,
        source: Array,
        load: Array | None,
        mass: Mass,
        resistance: SideMatrices | None,
        cells: Array,
        C: Array,
    ) -> None:
        self._reactive, self._F, elsewhere = cells, source[cells], source.copy()
        elsewhere[cells] = 0
        super().__init__(data, trace_degree, degree, elsewhere, load, mass, resistance)
        basis, rule = self._basis, mass[0]
        columns = np.hstack([basis.lifts(trace_degree), basis.source_lifts, basis.bubbles])
        table = Table(rule, basis.tabulate(rule.points) @ columns)
        parts = [
            self._respond(cells[part], table, columns, resistance)
            for part in chunks(len(cells), 4 * table.size**2)
        ]
        self._response = flux, _, Z = SourceResponse(*map(np.concatenate, zip(*parts, strict=True)))
        T = invert(np.eye(C.shape[1]) + C @ Z, symmetric=False)
        self._TC = (T @ C + (T @ C).mT) / 2
        self._d_without_lambda = apply(T, self._F)
        if load is not None:  # by symmetry, u_0 = -load(the flux of a unit d)
            self._d_without_lambda += apply(self._TC, np.vecmat(load[cells], flux))

    def _respond(
        self, cells: Array, table: Table, columns: Array, resistance: SideMatrices | None
    ) -> SourceResponse:
        """The response of these cells. The `table` holds the lifts of q and d, then the bubbles."""
        n, modes = self._cells.matrix.shape[1], self._source.shape[1]
        A = table.gram(self._mass(cells))
        if resistance is not None:
            resistance.add_to(A, cells)
        lifted = Condensed.empty(len(cells), n + modes - 1, table.size)
        lifted.put(slice(None), A, np.zeros(A.shape[:2]))
        H, facets = lifted.matrix, len(self._data.cell.facets)
        S, w = hybridize(H[:, :n, :n], constant_mode(facets, n // facets))
        W = np.concatenate([w[..., None], -S @ H[:, :n, n:]], axis=2)
        Y = np.hstack([W, np.broadcast_to(np.eye(modes)[1:], (len(cells), modes - 1, modes))])
        return SourceResponse(columns @ np.hstack([Y, lifted.extension @ Y]), W, Y.mT @ H @ Y)

    def hybridize(self) -> tuple[Array, Array]:
        """S and r."""
        (S, r), W = super().hybridize(), self._response.W
        S[self._reactive] += W @ self._TC @ W.mT
        r[self._reactive] += apply(W, self._d_without_lambda)
        self.uptake = np.zeros_like(r)
        self.uptake[self._reactive] = apply(W, self._TC[:, 0])
        return S, r

    def fields(self, traces: Traces) -> tuple[Array, Array]:
        """The flux and the potential: those without a source, plus the response to d."""
        cells, response, q = self._reactive, self._response, traces.flux.copy()
        d = self._d_without_lambda - apply(self._TC, np.vecmat(traces.potential[cells], response.W))
        q[cells] -= apply(response.W, d)
        flux, potential = super().fields(traces._replace(flux=q))
        flux[cells] += apply(response.flux, d)
        potential[cells] += apply(response.Z, d)
        return flux, potential
