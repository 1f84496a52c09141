"""The cell problems of a broken potential whose facet moments are tied by multipliers.

On each cell A u + B^T q = b, where B u are the moments of u on the cell's facets, and q those of
the multiplier. Eliminating what B does not see leaves q = r - S lambda, with lambda = B u.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from apost.assembly.expansion import Operand
from apost.assembly.facets import SideMatrices
from apost.assembly.loads import load_vectors, normal_loads
from apost.assembly.matrices import CellMatrices
from apost.assembly.terms import Term
from apost.hybrid.condensation import Condensed, Structure, compatible, first_unsymmetric
from apost.hybrid.traces import Conditions, FacetSystem, Traces
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.solvers.local import invert
from apost.spaces.bases import orthonormal_basis, potential_basis
from apost.spaces.rows import apply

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
        D: Matrices on sides, such as -R / 2 on a barrier. The cells then share lambda = B u + D q.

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
        D: SideMatrices | None = None,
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
        structure = Structure.of(
            data, unsymmetric, matrices.reactive, self._cells.reduced(matrices.on_constants)
        )
        if structure.floating:
            source[:, 0] = compatible(data, source[:, 0], neumann[..., 0])
        conditions = Conditions(source, dirichlet, neumann)
        self.system = FacetSystem(
            trace_degree, self._cells.matrix, self._cells.load, conditions, structure
        )
        self._D = D
        if D is not None:
            _put_in_series(self.system, D)

    def potential(self, traces: Traces) -> Array:
        """The potential with these traces, in orthonormal polynomials."""
        moments = traces.potential
        if self._D is not None:  # a large D would magnify the round-off of `traces.flux`
            moments = moments - self._D(self.system.r - apply(self.system.S, moments))
        return np.hstack([moments, self._cells.interior(moments)]) @ self._modes.T


def _put_in_series(system: FacetSystem, D: SideMatrices) -> None:
    """Solve q = r - S (lambda - D q) for q, in place.

    The rows of the sides that have a D come first, since they may be many orders smaller.
    """
    cells = np.flatnonzero(D.sides.any(axis=1))
    S, behind = system.S[cells], np.repeat(D.sides[cells], D.blocks.shape[1], axis=1)[..., None]
    SD = S @ D.add_to(np.zeros_like(S), cells)
    inverse = invert(np.eye(S.shape[1]) - behind * SD, symmetric=False)

    def solved(columns: Array) -> Array:
        first = inverse @ (behind * columns)
        return np.where(behind, first, columns + SD @ first)

    S = solved(S)
    if system.structure.symmetric:
        S = np.where(behind.mT, S.mT, S)
        S = (S + S.mT) / 2
    system.S[cells] = S
    for vector in (system.r, system.structure.uptake):
        if vector is not None:
            vector[cells] = solved(vector[cells, :, None])[..., 0]


def _degree_of(data: Data, moments: Array) -> int:
    size = moments.shape[2]
    return next(k for k in range(size) if data.cell.facet.dimension(k) == size)


def condense_primal_hybrid(
    data: Data, a: list[Term], L: list[Term], trace_degree: int, degree: int
) -> BrokenCells:
    """Condense a form in (u, multiplier), with multiplier . n = g_N on the Neumann part.

    The unknowns must be tied by a number times <multiplier . n, v> + <u, mu . n> over the
    boundaries of all cells. Terms in the multiplier alone give the matrices D. Collective.
    """
    a, L = _normalised(data, a, L)
    a_u, L_u = ([t for t in terms if not t.operands[0].is_flux] for terms in (a, L))
    a_mu, L_mu = ([t for t in terms if t.operands[0].is_flux] for terms in (a, L))
    given, neumann = normal_loads(data, L_mu, trace_degree), data.neumann_moments(trace_degree)
    D = SideMatrices.of(data, a_mu, trace_degree) if a_mu else None
    return BrokenCells(data, a_u, L_u, degree, given, neumann, D)


def condense_facet_means(data: Data, a: list[Term], L: list[Term]) -> BrokenCells:
    """Condense a form in a linear potential whose means on facets are continuous. Collective.

    They may jump across barriers. A term W [u] [v] there, taken at the facets' midpoints, lets the
    flux W [u] through.
    """
    jumps, D = [term for term in a if term.is_jump], None
    for term in jumps:
        if term.quadrature != ("default", 1) or anywhere(data.comm, term.sides & ~data.is_barrier):
            raise term.refusal("a jump is taken only on barriers, and with dS(degree=1)")
    if data.barriers:
        sides, W = SideMatrices.of(data, jumps, 0)
        if anywhere(data.comm, sides != data.is_barrier):
            raise ValueError("The form lacks a term in the jumps of u and v on a barrier.")
        D = SideMatrices(sides, -0.5 / W)
    means, on_cells = data.dirichlet_moments(0), [term for term in a if not term.is_jump]
    return BrokenCells(data, on_cells, L, 1, means, np.zeros_like(means), D)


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
