"""From a form in a flux and a potential to the system q = r - S lambda on facets.

Darcy's law, with or without a reaction and resistances on facets, has cheap and accurate cell
problems of its own. Those of any other form are inverted whole.
"""

from __future__ import annotations

import numpy as np
import ufl

from apost.assembly.cells import Quadrature
from apost.assembly.expansion import Operand
from apost.assembly.facets import SideMatrices
from apost.assembly.loads import load_vectors, normal_loads
from apost.assembly.matrices import CellMatrices, Metric
from apost.assembly.measures import DataMeasures
from apost.assembly.operators import mixed_lower_order
from apost.assembly.terms import Term, terms_of
from apost.hybrid.condensation import Structure, compatible, first_unsymmetric
from apost.hybrid.darcy import DarcyCells, Mass, ReactiveCells, energy_mass
from apost.hybrid.traces import Conditions, FacetSystem, Traces, constant_mode, solve_traces
from apost.mesh.functions import element
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.solvers.local import invert
from apost.solvers.options import Options
from apost.spaces.bases import flux_basis, orthonormal_basis
from apost.spaces.rows import apply

_FLUX, _POTENTIAL = 0, 1
_SIGMA, _DIV = Operand(_FLUX, True, "value"), Operand(_FLUX, True, "div")
_NORMAL, _U = Operand(_FLUX, True, "normal"), Operand(_POTENTIAL, False, "value")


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

    conditions = Conditions(-potential_load, dirichlet, neumann)

    lower_order = [term for term in a if _is_lower_order(term)]
    if mass_term := _darcy_mass([term for term in a if not _is_lower_order(term)]):
        metric = Metric(data, mass_term, degree + 1)
        mass = metric.rule, metric
        found = _condense_darcy(
            data, trace_degree, degree, conditions, flux_load, mass, lower_order, balance=True
        )
        metric.check()
        return found

    if flux_load is None:
        flux_load = np.zeros((data.num_cells, all_fluxes.size))
    leak, a = _leak(data, a, trace_degree)
    cells = GeneralCells(data, trace_degree, degree, a, [flux_load, potential_load])
    (S, r), one = cells.hybridize(), constant_mode(*neumann.shape[1:])
    uptake = S @ one * cells.reactive[:, None]
    structure = Structure.of(data, unsymmetric_term(a), cells.reactive, uptake)
    source = compatible(data, r @ one, neumann[..., 0]) if structure.floating else r @ one
    conditions = conditions._replace(source=source[:, None])
    return cells, FacetSystem(trace_degree, S, r, conditions, structure, leak)


def solve_mixed(
    data: Data,
    degree: int,
    conditions: Conditions,
    flux_load: Array | None = None,
    options: Options | None = None,
    rule: Quadrature | None = None,
) -> tuple[Array, Array]:
    """Solve with the problem's own mixed operator, and other loads. Collective.

    With m the terms of `mixed_lower_order` in the flux, t and p satisfy
    (K^-1 t, tau) + m(t, tau) - (p, div tau) = flux_load(tau) - <u_D or u_R, tau . n>.

    Args:
        data: The problem's data.
        degree: The degree of t and p.
        conditions: The moments of div t + c p, of u_D and u_R, and of t . n on the Neumann part.
        flux_load: Its values on the Raviart-Thomas basis, of shape (cells, functions).
        options: PETSc options for the system on facets.
        rule: The rule for (K^-1 t, tau).

    Returns:
        The Raviart-Thomas coefficients of t, and those of p in orthonormal polynomials.
    """
    spaces = (
        ufl.FunctionSpace(data.mesh.ufl_domain(), element(f, data.cell.name, 0))
        for f in ("RT", "DG")
    )
    W = ufl.MixedFunctionSpace(*spaces)
    form = mixed_lower_order(DataMeasures(data), *ufl.TrialFunctions(W), *ufl.TestFunctions(W))
    mass = energy_mass(rule or Quadrature(data, degree + 1))
    cells, system = _condense_darcy(
        data, degree, degree, conditions, flux_load, mass, terms_of(data, form)
    )
    return cells.fields(solve_traces(data, system, options))


def _condense_darcy(
    data: Data,
    trace_degree: int,
    degree: int,
    conditions: Conditions,
    load: Array | None,
    mass: Mass,
    lower_order: list[Term],
    *,
    balance: bool = False,
) -> tuple[DarcyCells, FacetSystem]:
    """Hybridise Darcy's law and its terms of lower order; `balance` a floating source first."""
    leak, terms = _leak(data, lower_order, trace_degree)
    on_sides = [term for term in terms if term.operands[0].is_flux]
    resistance = SideMatrices.of(data, on_sides, trace_degree) if on_sides else None
    reactive, C = _reaction(data, [t for t in terms if not t.operands[0].is_flux], degree)
    source = conditions.source
    arguments = data, trace_degree, degree, source, load, mass, resistance
    if anywhere(data.comm, len(reactive)):
        reacting = ReactiveCells(*arguments, reactive, C)
        S, r = reacting.hybridize()
        structure = Structure(False, uptake=reacting.uptake)
        return reacting, FacetSystem(trace_degree, S, r, conditions, structure, leak)
    if balance and data.floating:
        source[:, 0] = compatible(data, source[:, 0], conditions.neumann[..., 0])
    cells, structure = DarcyCells(*arguments), Structure(data.floating)
    return cells, FacetSystem(trace_degree, *cells.hybridize(), conditions, structure, leak)


def _is_lower_order(term: Term) -> bool:
    """Whether it is a term in u v, or in two normal traces."""
    return term.operands == (_U, _U) or all(op.operator == "normal" for op in term.operands)


def _reaction(data: Data, terms: list[Term], degree: int) -> tuple[Array, Array]:
    """The cells in which these terms, which are -(c u, v), do not vanish; and (c u, v) there."""
    if not terms:
        return np.zeros(0, int), np.zeros((0, 0, 0))
    matrices = CellMatrices(data, terms, {_POTENTIAL: orthonormal_basis(data.cell, degree)})
    C = np.concatenate([-A[matrices.reactive[cells]] for cells, A in matrices])
    return np.flatnonzero(matrices.reactive), C


def _leak(data: Data, terms: list[Term], degree: int) -> tuple[SideMatrices | None, list[Term]]:
    """The `FacetSystem.leak`, and the terms that are left for the cells. Collective.

    With M the matrix of the terms in a Robin facet's total outflow Q, lambda = lambda_R + M Q. So
    Q = M^-1 (lambda - lambda_R), of which each side of an interior facet takes half.
    """
    boundary, in_outflow, rest = data.topology.boundary, [], []
    for term in terms:
        if term.sides is None or any(op.operator != "normal" for op in term.operands):
            rest.append(term)
        elif term.is_jump:  # off the Robin and Dirichlet parts, the jump is zero
            if anywhere(data.comm, term.sides & data.is_dirichlet):
                raise term.refusal("it joins the two sides of a Dirichlet part")
            in_outflow.append(term._replace(sides=term.sides & data.is_robin))
        else:
            in_outflow.append(term._replace(sides=term.sides & data.is_robin & boundary))
            if anywhere(data.comm, others := term.sides & ~(data.is_robin & boundary)):
                rest.append(term._replace(sides=others))
    if not data.robin:
        return None, rest
    sides, M = SideMatrices.of(data, in_outflow, degree)
    if anywhere(data.comm, sides != data.is_robin):
        raise ValueError("The form lacks a term in sigma . n and tau . n on a Robin part.")
    return SideMatrices(sides, invert(M)).scaled(np.where(boundary, 1, 0.5)), rest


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
