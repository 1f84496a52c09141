"""Raviart-Thomas mixed finite elements, hybridised: `forms.mixed`."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

from apost.hybrid.fluxes import LocalFluxes
from apost.hybrid.traces import Conditions, Traces, solve_traces
from apost.methods.method import MAX_DEGREE, Method
from apost.methods.solution import Solution
from apost.problem import Problem
from apost.problem.problem import check_integer
from apost.solvers.options import Options


@dataclass(frozen=True)
class Mixed(Method):
    """Raviart-Thomas elements. The global unknowns are moments of the potential on facets.

    Args:
        degree: The degree of the flux's normal traces; 0 is the lowest.
        enrich: How much higher the degree of the flux's interior and of the potential is.
    """

    degree: int = 1
    enrich: int = 0

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 0, MAX_DEGREE)
        check_integer("enrich", self.enrich, 0, MAX_DEGREE - self.degree)

    def _solve(self, problem: Problem, options: Options | None) -> Solution:
        cells = MixedCells(problem, self)
        traces = solve_traces(cells.data, self.degree, cells.S, cells.r, cells.conditions, options)
        return cells.solution(self, traces)


class MixedCells:
    """The cell problems of a mixed method, condensed to q = r - S lambda. Collective."""

    def __init__(self, problem: Problem, spaces: Mixed) -> None:
        self.problem, self.data = problem, problem.data()
        self._degree = spaces.degree + spaces.enrich
        self._least_degree = spaces.degree + 2
        if (
            spaces.degree == 0
            and self.data.cell.name == "hexahedron"
            and not self.data.geometry.affine
        ):
            warnings.warn(
                "Lowest-order Raviart-Thomas elements need not converge on non-affine hexahedra. "
                "The bound still holds; use degree 1 or more.",
                stacklevel=4,
            )
        self.conditions = Conditions.of(self.data, spaces.degree, self._degree)
        self._local = LocalFluxes(self.data, spaces.degree, self._degree, self.conditions.source)
        self.S, self.r = self._local.hybridize()

    def solution(self, method: Method, traces: Traces) -> Solution:
        """The fields inside the cells, given the traces."""
        modes = self._local.potential(traces.flux, traces.potential)
        potential = self.data.spaces.from_modes("DG", self._degree, modes, "potential")
        flux = self._local.flux(traces.flux)
        return Solution(
            self.problem,
            method,
            potential,
            flux,
            traces.num_global_dofs,
            least_degree=self._least_degree,
        )
