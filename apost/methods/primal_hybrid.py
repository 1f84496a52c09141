"""Primal hybrid finite elements: `forms.stiffness` on each cell, tied by facet moments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
from scipy.linalg import null_space

from apost.assembly.bases import flux_basis, potential_basis
from apost.assembly.cells import Condensed, Quadrature, Table
from apost.hybrid.fluxes import local_flux
from apost.hybrid.traces import Conditions, Traces, solve_traces
from apost.mesh.reference import ReferenceCell
from apost.methods.method import MAX_DEGREE, Method
from apost.methods.solution import Solution
from apost.parallel import Array
from apost.problem import Data, Problem
from apost.problem.problem import check_integer
from apost.solvers.options import Options


@dataclass(frozen=True)
class PrimalHybrid(Method):
    """A broken potential whose jumps are orthogonal to polynomial multipliers on facets.

    Its flux solves one mixed Neumann problem per cell, with the multiplier as data.

    Args:
        degree: The degree of the multipliers.
        enrich: How much higher the potential's degree is. Too low a value is unstable, and is
            refused with the least one that works on the mesh's cells.
    """

    degree: int = 1
    enrich: int = 3

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 0, MAX_DEGREE)
        check_integer("enrich", self.enrich, 0, MAX_DEGREE - self.degree)

    def _solve(self, problem: Problem, options: Options | None) -> Solution:
        data, degree = problem.data(), self.degree + self.enrich
        if not _stable(data.cell, self.degree, degree):
            least = next(n for n in count(1) if _stable(data.cell, self.degree, self.degree + n))
            raise ValueError(
                f"{self} is unstable on a {data.cell.name}: the multipliers are not independent. "
                f"The smallest enrichment that works is enrich={least}."
            )
        modes, traces = solve_broken(data, self.degree, degree, options)
        potential = data.spaces.from_modes("DG", degree, modes, "potential")
        flux = partial(local_flux, data, self.degree, degree, traces.flux)
        solution = Solution(problem, self, potential, flux, traces.num_global_dofs, improvable=True)
        lifted = traces.flux @ flux_basis(data.cell, self.degree).lifts(self.degree).T
        solution.multiplier = data.spaces.write("RT", self.degree, lifted, "multiplier")
        return solution


def _stable(cell: ReferenceCell, trace_degree: int, degree: int) -> bool:
    if degree <= trace_degree:
        return False
    moments = np.concatenate(potential_basis(cell, degree).moments(trace_degree))
    return np.linalg.matrix_rank(moments, rtol=1e-9) == len(moments)


def solve_broken(
    data: Data, trace_degree: int, degree: int, options: Options | None
) -> tuple[Array, Traces]:
    """The potential, in orthonormal polynomials, and the traces. Collective."""
    basis = potential_basis(data.cell, degree)
    moments = np.concatenate(basis.moments(trace_degree))
    # Functions with one unit facet moment each, then those with none.
    split = np.hstack([np.linalg.pinv(moments), null_space(moments)])
    modes = basis.modes() @ split
    rule = Quadrature(data, degree - data.cell.is_simplex)
    table = Table(rule, basis.gradients(rule.points) @ split)
    conditions = Conditions.of(data, trace_degree, degree)
    cells = Condensed.empty(data.num_cells, len(moments), table.size)
    for chunk in rule:
        cells.put(chunk.cells, table.gram(chunk.stiffness), conditions.source[chunk.cells] @ modes)
    traces = solve_traces(data, trace_degree, cells.matrix, cells.load, conditions, options)
    return np.hstack([traces.potential, cells.interior(traces.potential)]) @ modes.T, traces
