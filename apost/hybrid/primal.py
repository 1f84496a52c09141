"""The cell problems of a broken potential whose facet moments are tied by multipliers.

On each cell A u + B^T q = b, where B u are the moments of u on the cell's facets, and q those of
the multiplier. Eliminating what B does not see leaves q = r - S lambda, with lambda = B u.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from apost.assembly.bases import flux_basis, orthonormal_basis, potential_basis
from apost.assembly.cells import apply
from apost.assembly.loads import load_vectors, normal_loads
from apost.assembly.matrices import CellMatrices
from apost.assembly.terms import Operand, Term
from apost.hybrid.condensation import Condensed, Structure, compatible, first_unsymmetric
from apost.hybrid.traces import Conditions, FacetSystem, Traces
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.solvers.local import invert

_POTENTIAL, _MULTIPLIER = 0, 1
_U, _LAMBDA = Operand(_POTENTIAL, False, "value"), Operand(_MULTIPLIER, True, "normal")


class BrokenCells:
    """Condenses the terms of a form in a broken potential alone. Collective.

    Args:
        data: The problem's data.
        a, L: The terms.
        degree: The degree of the potential.
        dirichlet: The moments of u on Dirichlet sides, of shape (cells, facets, moments).
        neumann: The moments of the multiplier on Neumann sides, of the same shape.

    Attributes:
        system: The system on the facets.
    """

    def __init__(
        self,
        data: Data,
        a: list[Term],
        L: list[Term],
        degree: int,
        dirichlet: Array,
        neumann: Array,
    ) -> None:
        basis, trace_degree = potential_basis(data.cell, degree), _degree_of(data, dirichlet)
        B = np.concatenate(basis.moments(trace_degree))
        # Functions with one unit facet moment each, then those with none.
        split = np.hstack([np.linalg.pinv(B), null_space(B)])
        self._modes = basis.modes() @ split
        source, unsymmetric = (
            load_vectors(data, L, orthonormal_basis(data.cell, degree)),
            first_unsymmetric(a),
        )
        matrices = CellMatrices(data, a, {_POTENTIAL: basis.combined(split)})
        self._cells = Condensed.empty(data.num_cells, len(B), matrices.size)
        for cells, A in matrices:
            self._cells.put(cells, A, source[cells] @ self._modes, symmetric=unsymmetric is None)
        structure = Structure.of(data, unsymmetric, matrices.reactive)
        if structure.floating:
            source[:, 0] = compatible(data, source[:, 0], neumann[..., 0])
        conditions = Conditions(source, dirichlet, neumann)
        self.system = FacetSystem(
            trace_degree, self._cells.matrix, self._cells.load, conditions, structure
        )

    def potential(self, moments: Array) -> Array:
        """The potential with these facet moments, in orthonormal polynomials."""
        return np.hstack([moments, self._cells.interior(moments)]) @ self._modes.T


def _degree_of(data: Data, moments: Array) -> int:
    size = moments.shape[2]
    return next(k for k in range(size) if data.cell.facet.dimension(k) == size)


class PrimalHybridCells:
    """Condenses a form in (u, multiplier), with multiplier . n = g_N on the Neumann part.

    The unknowns must be tied by a number times <multiplier . n, v> + <u, mu . n> over the
    boundaries of all cells. Terms in the multiplier alone give each cell a matrix D, and what the
    cells share is then lambda = B u + D q. Collective.

    Attributes:
        system: The system on the facets.
    """

    def __init__(
        self, data: Data, a: list[Term], L: list[Term], trace_degree: int, degree: int
    ) -> None:
        a, L = _normalised(data, a, L)
        a_u, L_u = ([t for t in terms if not t.operands[0].is_flux] for terms in (a, L))
        a_mu, L_mu = ([t for t in terms if t.operands[0].is_flux] for terms in (a, L))
        given = normal_loads(data, L_mu, trace_degree)
        self._cells = BrokenCells(data, a_u, L_u, degree, given, data.neumann_moments(trace_degree))
        self.system, self._D = self._cells.system, None
        if a_mu:
            basis = flux_basis(data.cell, trace_degree)
            lifts = {_MULTIPLIER: basis.combined(basis.lifts(trace_degree))}
            self._D = np.concatenate([D for _, D in CellMatrices(data, a_mu, lifts)])
            # q = r - S (lambda - D q)
            S, r = self.system.S, self.system.r
            inverse = invert(np.eye(S.shape[1]) - S @ self._D, symmetric=False)
            self.system = self.system._replace(S=inverse @ S, r=apply(inverse, r))

    def potential(self, traces: Traces) -> Array:
        """The potential, in orthonormal polynomials."""
        drop = 0 if self._D is None else apply(self._D, traces.flux)
        return self._cells.potential(traces.potential - drop)


def _normalised(data: Data, a: list[Term], L: list[Term]) -> tuple[list[Term], list[Term]]:
    """The terms but the two that tie the unknowns, each equation divided by its tie's number."""
    for term in (*a, *L):
        if any(operand.is_flux and operand != _LAMBDA for operand in term.operands):
            raise term.refusal("the multiplier has a meaning only as dot(multiplier, n) on facets")
    numbers: dict[int, float] = {}
    rest = []
    for term in a:
        test, trial = term.operands
        if test.part == trial.part:
            rest.append(term)
            continue
        everywhere = term.sides is not None and not anywhere(data.comm, np.logical_not(term.sides))
        if (
            {test, trial} != {_U, _LAMBDA}
            or not everywhere
            or not term.number
            or test.part in numbers
        ):
            raise term.refusal(
                "u and the multiplier may be tied only by a number times their product on the "
                "boundaries of all cells"
            )
        numbers[test.part] = term.number
    if len(numbers) < 2:
        raise ValueError("The form lacks a term that ties u and the multiplier on cell boundaries.")

    def divided(term: Term) -> Term:
        return term._replace(coefficient=term.coefficient * (1 / numbers[term.operands[0].part]))

    if set(numbers.values()) == {1}:
        return rest, L
    return [divided(term) for term in rest], [divided(term) for term in L]
