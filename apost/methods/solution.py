"""The result of a solve."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from apost.assembly.bases import flux_basis
from apost.assembly.fields import Field
from apost.assembly.integrals import energy_error, norm, remove_mean, round_off
from apost.mesh.functions import degree_of
from apost.parallel import Array, Numbering, total
from apost.problem import Problem, Where
from apost.problem.problem import as_expression
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.potential.postprocess import broken_potential
from apost.solvers.options import Options

if TYPE_CHECKING:
    from apost.methods.method import Method
    from apost.methods.mhm import Refinement


class Solution:
    """A discrete solution, as `solve` returns it. Its methods and `flux` are collective.

    Attributes:
        problem: The problem.
        method: The method.
        potential: The potential u_h.
        num_global_dofs: The free unknowns of the global system, after static condensation.
        subregions: For `MHM`, the subregion of each cell (DG0); otherwise None.
        skeleton: For `MHM`, the segment of each facet between subregions; otherwise None.
        multiplier: For `PrimalHybrid`, the Raviart-Thomas Function whose normal traces are the
            multiplier, an approximation of sigma . n; otherwise None.
    """

    subregions: fem.Function | None = None
    skeleton: MeshTags | None = None
    multiplier: fem.Function | None = None
    _refinement: Refinement | None = None
    _options: Options | None = None

    def __init__(
        self,
        problem: Problem,
        method: Method,
        potential: fem.Function,
        flux: fem.Function | Callable[[], fem.Function],
        num_global_dofs: int,
        *,
        least_degree: int = 2,
        improvable: bool = False,
    ) -> None:
        """A mixed method passes its flux; a primal one, a function that equilibrates one.

        The keywords are those of `Approximation`.
        """
        self.problem, self.method = problem, method
        self.potential = remove_mean(problem._data, potential)
        self.num_global_dofs = num_global_dofs
        self._flux = flux
        primary = flux if isinstance(flux, fem.Function) else potential
        self._approximation = Approximation(primary, potential, None, least_degree, improvable)

    @cached_property
    def flux(self) -> fem.Function:
        """The Raviart-Thomas flux sigma_h; for a primal method, its equilibrated flux."""
        return self._flux if isinstance(self._flux, fem.Function) else self._flux()

    def flow_rate(self, where: Where) -> float:
        """The outward flow through a part of the boundary, named by a tag or a marker."""
        data = self.problem.data()
        sides = self.problem.boundary.sides(where)
        means = flux_basis(data.cell, degree_of(self.flux)).trace[:, 0]
        return total(data.comm, (data.spaces.read(self.flux) @ means.T)[sides])

    def error(self, u_exact: Any) -> float:
        """The error that `estimate` bounds, given the exact potential in UFL.

        It is the K^-1 norm of sigma - sigma_h for `Mixed` and `MHM`, and the broken K norm of
        grad(u - u_h) for the other methods.
        """
        return norm(self.problem.data(), self._errors(u_exact))

    def local_errors(self, u_exact: Any) -> fem.Function:
        """The `error` on each cell, as a DG0 Function."""
        return self.problem.data().spaces.cellwise(self._errors(u_exact), "error")

    def postprocessed_potential(self) -> fem.Function:
        """A broken potential, two degrees higher, with u_h's cell means and -K grad near sigma_h.

        For `Mixed(0)` on simplices with K constant in each cell, -K grad of it is sigma_h.
        """
        data, degree = self.problem.data(), degree_of(self.flux) + 2
        values = broken_potential(data, self.flux, self.potential, degree)
        return data.spaces.write("DG", degree, values, "postprocessed_potential")

    def sum_by_subregion(self, local: fem.Function) -> fem.Function:
        """The root of the sum of squares of a DG0 Function over each subregion, in all its cells.

        For methods without subregions each cell is its own.
        """
        data = self.problem.data()
        squares = data.spaces.read(local)[:, 0] ** 2
        if (ids := self._approximation.subregions) is not None:
            squares = Numbering.from_keys(data.comm, ids).combine(squares)
        return data.spaces.cellwise(np.sqrt(squares), f"subregion_{local.name}")

    def _errors(self, u_exact: Any) -> Array:
        data = self.problem.data()
        exact = as_expression(data.mesh, u_exact, "u_exact", ())
        field = Field.of(self._approximation.primary)
        return energy_error(data, field, exact, round_off(data, self.potential))

    def _solve_alike(self, problem: Problem) -> Solution:
        """Another problem on this mesh, solved in the same spaces with the same options."""
        if self._refinement:
            return self._refinement.solve_alike(problem)
        return self.method._solve(problem, self._options)

    def __repr__(self) -> str:
        return f"<Solution by {self.method!r}, {self.num_global_dofs} global unknowns>"
