"""The result of a solve."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from apost.assembly.errors import energy_error, remove_mean
from apost.bounds.conformity import flux_moments
from apost.bounds.fields import Flux
from apost.bounds.imbalance import measure_imbalance
from apost.bounds.integrals import norm, round_off
from apost.mesh.functions import degree_of, element
from apost.parallel import Array, Numbering, largest, together, total
from apost.problem import Data, Problem, Well, Where
from apost.problem.conversion import as_expression
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.patches import equilibrate
from apost.reconstruction.potential.postprocess import broken_potential
from apost.solvers.options import Options, undashed

if TYPE_CHECKING:
    from apost.methods.method import Method

#: A flow rate comes with a warning if the flux misses more than this share of the flow.
_UNBALANCED = 1e-3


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
        petsc_options: The options that it was solved with.
        data: The problem's data as they were when it was solved.
        own_flux: The `flux` that the method gave, as an argument below.
        approximation: All that the estimators need to know of it.
    """

    subregions: fem.Function | None = None
    skeleton: MeshTags | None = None
    multiplier: fem.Function | None = None
    petsc_options: Options | None = None

    def __init__(
        self,
        problem: Problem,
        method: Method,
        potential: fem.Function,
        flux: fem.Function | Callable[[], fem.Function] | None = None,
        num_global_dofs: int | None = None,
        *,
        zero_mean: bool = False,
        least_degree: int = 2,
        improvable: bool = False,
    ) -> None:
        """What a method returns. Collective.

        Args:
            problem: The problem.
            method: The method.
            potential: A scalar Function, continuous or not.
            flux: The Raviart-Thomas flux of a mixed method, whose error is then the one to bound.
                Or a function that reconstructs one; by default it is equilibrated on patches.
            num_global_dofs: By default, all those of the potential.
            zero_mean: Whether to subtract its mean from the potential.
            least_degree, improvable: As in `Approximation`.
        """
        self.problem, self.method = problem, method
        self.data = data = problem.data()
        self.potential = _checked(data, potential, flux=False)
        if zero_mean:
            remove_mean(data, potential)
        size = potential.function_space.dofmap.index_map.size_global
        self.num_global_dofs = size if num_global_dofs is None else num_global_dofs
        self.own_flux = flux
        is_mixed = isinstance(flux, fem.Function)
        primary = _checked(data, flux, flux=True) if is_mixed else potential
        self.approximation = Approximation(primary, potential, None, least_degree, improvable)

    @property
    def flux(self) -> fem.Function:
        """The Raviart-Thomas flux sigma_h; for a primal method, its equilibrated flux."""
        return self.equilibrated.function

    @cached_property
    def equilibrated(self) -> Flux:
        """The `flux`, with the potential at which it balances the reaction."""
        data, approximation = self.data, self.approximation
        if self.own_flux is None:
            return equilibrate(data, approximation.field(data), max(degree_of(self.potential), 1))
        given = self.own_flux if isinstance(self.own_flux, fem.Function) else self.own_flux()
        return approximation.with_potential(data, _checked(data, given, flux=True))

    def flow_rate(self, where: Where) -> float:
        """The flow that leaves through a part, named by a tag or a marker.

        On interior Dirichlet and Robin facets, it is the sum of what arrives from the two sides.
        A warning says so if the flux does not balance the data.
        """
        data = self.data
        sides = self.problem.boundary.outlet(where, data.topology.sinks)
        if self._imbalance > _UNBALANCED:
            warnings.warn(
                f"The flux does not balance the data: its cells miss {self._imbalance:.2g} times "
                "the flow through the domain, so this rate may be far off. Solve more closely; at "
                "a contrast past 1e12, use Mixed. apost.enclose proves a flow rate.",
                stacklevel=2,
            )
        return total(data.comm, flux_moments(data, self.flux)[sides, 0])

    @cached_property
    def _imbalance(self) -> float:
        """All that the `flux` misses of the data in the mean, as a share of what it carries."""
        data, found = self.data, measure_imbalance(self.data, self.equilibrated)
        outlets = data.topology.boundary | data.topology.sinks
        carried = total(data.comm, np.abs(flux_moments(data, self.flux)[outlets, 0]))
        carried += total(data.comm, np.abs(data.source(0)))
        # Where nothing flows, that is round-off itself.
        conductance = -largest(data.comm, -np.einsum("cii->c", data.centre_metric))
        carried += 1e-9 * conductance * total(data.comm, np.abs(data.spaces.read(self.potential)))
        missed = total(data.comm, found.magnitudes - found.error)
        return missed / carried if carried else 0.0

    def well_rate(self, well: Well | str) -> float:
        """The flow into the domain from one of the problem's wells, or the one of this name."""
        return self.problem.completions.state(well, self.problem.data(), self._integrals)[0]

    def well_potential(self, well: Well | str) -> float:
        """The potential in the bore of one of the problem's wells, or the one of this name."""
        return self.problem.completions.state(well, self.problem.data(), self._integrals)[1]

    @cached_property
    def _integrals(self) -> Array:
        return self.data.moments(self.potential, 0)[:, 0]

    def error(self, u_exact: Expr | float) -> float:
        """The error that `estimate` bounds, given the exact potential in UFL.

        It is the K^-1 norm of sigma - sigma_h for `Mixed` and `MHM`, and the broken K norm of
        grad(u - u_h) for the other methods. A reaction, Robin parts and barriers add their shares
        of the energy to it.
        """
        return norm(self.data, self._errors(u_exact))

    def local_errors(self, u_exact: Expr | float) -> fem.Function:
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
        with together(data.comm):
            if not (
                isinstance(local, fem.Function)
                and local.ufl_function_space().ufl_domain() == data.mesh.ufl_domain()
            ):
                raise TypeError("sum_by_subregion takes a DG0 Function on the solution's mesh.")
        squares = data.spaces.read(local)[:, 0] ** 2
        if (ids := self.approximation.subregions) is not None:
            squares = Numbering.from_keys(data.comm, ids).combine(squares)
        return data.spaces.cellwise(np.sqrt(squares), f"subregion_{local.name}")

    def _errors(self, u_exact: Expr | float) -> Array:
        self.follow_changes()
        data = self.problem.data()
        exact = as_expression(data.mesh, u_exact, "u_exact", ())
        field = self.approximation.field(data)
        return energy_error(data, field, exact, round_off(data, self.potential))

    def follow_changes(self) -> None:
        """Renew `problem`, if it is a copy of the user's on another mesh and that has changed."""

    def source(self) -> tuple[Problem, Data]:
        """The problem that the user solved, and its data at the last `follow_changes`."""
        return self.problem, self.problem.data()

    def solve_alike(self, problem: Problem, defaults: Options | None = None) -> Solution:
        """Another problem on this mesh, solved in the same spaces with the same options.

        The `defaults` stand for those that were not given.
        """
        options = undashed(defaults) | undashed(self.petsc_options)
        return self.method.solve(problem, options or None)

    def __repr__(self) -> str:
        return f"<Solution by {self.method!r}, {self.num_global_dofs} global unknowns>"


def _checked(data: Data, function: fem.Function, *, flux: bool) -> fem.Function:
    """The Function with its ghost values updated, if its element is one that the bounds read."""
    name = "flux" if flux else "potential"
    if (
        not isinstance(function, fem.Function)
        or function.function_space.ufl_domain() != data.mesh.ufl_domain()
    ):
        raise TypeError(f"The {name} must be a Function on the problem's mesh.")
    if function.function_space.component():
        raise TypeError(f"The {name} is part of a mixed Function: collapse it first.")
    found, families = function.ufl_element(), ["RT"] if flux else ["Lagrange", "DG", "CR"]
    degree = degree_of(function)
    if flux and data.topology.has_sinks:
        families.append("broken RT")
    usable = {"Lagrange": degree > 0, "CR": degree == 1 and data.cell.is_simplex}
    known = (element(f, data.cell.name, degree) for f in families if usable.get(f, degree >= 0))
    if found not in known:
        raise TypeError(
            f"The {name} must be in one of Basix's spaces {(*families,)}, not in {found}."
        )
    function.x.scatter_forward()
    if flux and found.discontinuous:
        given = data.spaces.read(function)
        jumps = given - data.spaces.read(data.spaces.write("RT", degree, given, name))
        if largest(data.comm, np.abs(jumps)) > 1e-12 * largest(data.comm, np.abs(given)):
            raise ValueError("The normal flux may jump only across Dirichlet and Robin facets.")
    return function
