"""The cell problems of a mixed method, hybridised to q = r - S lambda.

On each cell the flux is a sum of the three kinds of function in `FluxBasis`: lifts of its outward
moments q, divergence-free bubbles, and lifts of the moments of its divergence. The multiplier
lambda adds <lambda, tau . n> to the first equation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from apost.assembly.bases import flux_basis, orthonormal_basis
from apost.assembly.cells import Quadrature, Rule, Table, apply, cost_of_cell, transform
from apost.assembly.loads import load_vectors, normal_loads
from apost.assembly.matrices import CellMatrices, Metric
from apost.assembly.terms import Operand, Term
from apost.hybrid.condensation import (
    Condensed,
    Structure,
    compatible,
    first_unsymmetric,
    hybridize,
)
from apost.hybrid.traces import Conditions, FacetSystem, Traces, constant_mode
from apost.mesh.quadrature import chunks
from apost.parallel import Array
from apost.problem import Data
from apost.solvers.local import invert

_FLUX, _POTENTIAL = 0, 1
_SIGMA, _DIV = Operand(_FLUX, True, "value"), Operand(_FLUX, True, "div")
_U = Operand(_POTENTIAL, False, "value")


class DarcyCells:
    """On each cell, the flux that minimises (G sigma, sigma) / 2 - load(sigma), given its outward
    moments and its divergence. The potential is the multiplier of the latter constraint.

    Args:
        data: The problem's data.
        trace_degree: The degree of the normal traces.
        degree: The degree of the interior, and of the divergence.
        source: The moments of the divergence.
        load: Its values on the Raviart-Thomas basis, of shape (cells, functions); zero by default.
        mass: A rule, and a function from cells to the packed metric G. By default G is K^-1.
    """

    def __init__(
        self,
        data: Data,
        trace_degree: int,
        degree: int,
        source: Array,
        load: Array | None = None,
        mass: tuple[Rule, Callable[[slice], Array]] | None = None,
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


def energy_mass(rule: Quadrature) -> tuple[Rule, Callable[[slice], Array]]:
    """The `mass` of `DarcyCells` for the inner product (K^-1 sigma, tau), with this rule."""
    return rule, lambda cells: rule.chunk(cells).mass


class GeneralCells:
    """The cell problems of any form in a flux and a potential, each inverted whole. Collective.

    With x = (q, the other flux coefficients, u), each cell has A x = b - (lambda, 0, 0).

    Attributes:
        reactive: The cells that have a term in u v.
    """

    def __init__(
        self, data: Data, trace_degree: int, degree: int, terms: list[Term], loads: list[Array]
    ) -> None:
        basis = flux_basis(data.cell, degree)
        lifts = basis.lifts(trace_degree)
        self._fluxes = basis.combined(lifts, basis.bubbles, basis.source_lifts)
        bases = {_FLUX: self._fluxes, _POTENTIAL: orthonormal_basis(data.cell, degree)}
        matrices, self._kept = CellMatrices(data, terms, bases), lifts.shape[1]
        b = np.hstack([loads[_FLUX] @ self._fluxes.columns, loads[_POTENTIAL]])
        self._particular = np.empty_like(b)
        self._response = np.empty((*b.shape, self._kept))
        for cells, A in matrices:
            inverse = _equilibrated_inverse(A, self._fluxes.size)
            self._particular[cells] = apply(inverse, b[cells])
            self._response[cells] = inverse[:, :, : self._kept]
        self.reactive = matrices.reactive

    def hybridize(self) -> tuple[Array, Array]:
        """S and r."""
        return self._response[:, : self._kept], self._particular[:, : self._kept]

    def fields(self, traces: Traces) -> tuple[Array, Array]:
        """The flux's Raviart-Thomas coefficients, and the potential in orthonormal polynomials."""
        x = self._particular - apply(self._response, traces.potential)
        x[:, : self._kept] = traces.flux
        return x[:, : self._fluxes.size] @ self._fluxes.columns.T, x[:, self._fluxes.size :]


def _equilibrated_inverse(A: Array, fluxes: int) -> Array:
    """Invert saddle point matrices, scaled so that the units of K do not steer the pivoting."""
    mass = np.abs(np.einsum("cii->c", A[:, :fluxes, :fluxes]))
    root = np.sqrt(np.where(mass > 0, mass, 1))[:, None]
    scale = np.where(np.arange(A.shape[1]) < fluxes, 1 / root, root)
    both = scale[:, :, None] * scale[:, None]
    return both * invert(both * A, symmetric=False)


def condense_mixed(
    data: Data, a: list[Term], L: list[Term], trace_degree: int, degree: int
) -> tuple[DarcyCells | GeneralCells, FacetSystem]:
    """Hybridise a form in (sigma, u), with sigma . n = g_N on the Neumann part. Collective."""
    on_traces = [term for term in L if term.operands[0].operator == "normal"]
    on_flux = [t for t in L if t.operands[0].is_flux and t.operands[0].operator != "normal"]
    on_potential = [term for term in L if not term.operands[0].is_flux]
    # The boundary comes first: integrating f asks for its lowest moments, which these hold.
    dirichlet = -normal_loads(data, on_traces, trace_degree)
    neumann = data.neumann_moments(trace_degree)
    fluxes = flux_basis(data.cell, degree)
    all_fluxes = fluxes.combined(np.eye(len(fluxes.bubbles)))
    flux_load = load_vectors(data, on_flux, all_fluxes) if on_flux else None
    potential_load = load_vectors(data, on_potential, orthonormal_basis(data.cell, degree))

    cells: DarcyCells | GeneralCells
    if mass_term := _darcy_mass(a):
        structure, source = Structure(data.floating), -potential_load
        if structure.floating:
            source[:, 0] = compatible(data, source[:, 0], neumann[..., 0])
        metric = Metric(data, mass_term, degree + 1)
        cells = DarcyCells(data, trace_degree, degree, source, flux_load, (metric.rule, metric))
        metric.check()
        S, r = cells.hybridize()
    else:
        if flux_load is None:
            flux_load = np.zeros((data.num_cells, all_fluxes.size))
        cells = GeneralCells(data, trace_degree, degree, a, [flux_load, potential_load])
        structure = Structure.of(data, unsymmetric_term(a), cells.reactive)
        S, r = cells.hybridize()
        source = (r @ constant_mode(*neumann.shape[1:]))[:, None]
        if structure.floating:
            source[:, 0] = compatible(data, source[:, 0], neumann[..., 0])
    return cells, FacetSystem(trace_degree, S, r, Conditions(source, dirichlet, neumann), structure)


def _darcy_mass(terms: list[Term]) -> Term | None:
    """The first term of (G sigma, tau) - (u, div tau) - (div sigma, v), if that is the form."""
    found = {term.operands: term for term in terms if term.sides is None}
    if len(terms) != 3 or set(found) != {(_SIGMA, _SIGMA), (_DIV, _U), (_U, _DIV)}:
        return None
    return found[_SIGMA, _SIGMA] if found[_DIV, _U].number == found[_U, _DIV].number == -1 else None


def unsymmetric_term(terms: list[Term]) -> Term | None:
    """A term that keeps a form in (sigma, u) from being symmetric, if there is one."""
    coupling = [t for t in terms if t.sides is None and set(t.operands) == {_DIV, _U}]
    others = [term for term in terms if not any(term is t for t in coupling)]
    mirrored = len(coupling) == 2 and coupling[0].operands != coupling[1].operands
    if mirrored and len({(term.coefficient.item(), term.quadrature) for term in coupling}) == 1:
        return first_unsymmetric(others)
    return first_unsymmetric(others + coupling)
