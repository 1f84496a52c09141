"""The result of an estimate."""

from __future__ import annotations

from functools import cached_property
from html import escape
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from apost.arguments import checked
from apost.assembly.errors import energy_error
from apost.bounds.fields import Field
from apost.bounds.integrals import norm
from apost.bounds.residual import divergence_residual
from apost.bounds.rounding import RoundedDown, RoundedUp
from apost.bounds.upper import PARTS, combine
from apost.bounds.verdict import Verdict, reconstruction_bounds
from apost.estimators.search import Reconstructions
from apost.mesh.curved import FLATTENED, why_flattened
from apost.parallel import Array
from apost.problem import Problem
from apost.problem.conversion import as_expression
from apost.reconstruction.approximation import Copies


class ReconstructionNorms(NamedTuple):
    """Norms of the errors of the reconstructions t and s, or bounds on them.

    A reaction, Robin parts and barriers add their shares of the energy, and c p joins div t.

    Attributes:
        flux: The K^-1 norm of sigma - t.
        flux_div: The root of its square plus the squared L2 norm of div(sigma - t).
        potential: The K norm of grad(u - s).
    """

    flux: float
    flux_div: float
    potential: float


class Estimate:
    """A bound on the error, as `estimate` and `certify` return it. Its methods are collective.

    It belongs to the data and the solution as they were when it was made. A format, as in
    ``f"{estimate.bound:.3e}"``, rounds each bound outwards.

    Attributes:
        bound: The upper bound. Its square is the sum over cells of
            (potential + dirichlet)^2 + (flux + source + neumann)^2.
        relative_bound: An upper bound on the error over that norm of the true solution. It is
            infinite if nothing proves the latter to be more than zero.
        lower_bound: The lower bound if it was asked for, or None.
        indicators: Each cell's share (DG0); their squares sum to the bound's.
        subregion_indicators: The same for each subregion, in all its cells.
        parts: The root of the sum of squares of each of the five terms. Where the hypercircle gives
            a smaller bound they are scaled to it; with `effectivity` they are those of finer
            reconstructions than `potential` and `flux`.
        steps: How `potential` and `flux` were found, one sentence a step.
        guaranteed: Whether the hypotheses of the bounds hold.
        reasons: Why they do not.
        flattened: Whether the mesh has lost its curved sides, in `read_mesh` or by remeshing. The
            bounds are then those of the domain with straight sides.
        problem: The problem.
        found, verdict: All that the intervals and the refinement need to know of it.
    """

    def __init__(
        self, problem: Problem, found: Reconstructions, verdict: Verdict, copies: Copies
    ) -> None:
        self.problem, self.found, self.verdict = problem, found, verdict
        self._data, self._copies = found.bound.data, copies
        #: The user's problem and its data, of which `problem` may be a copy on a finer mesh.
        self.source = problem, self._data
        self.bound: float = RoundedUp(verdict.upper)
        self.relative_bound: float = RoundedUp(verdict.relative)
        self.lower_bound: float | None = (
            None if verdict.lower is None else RoundedDown(verdict.lower)
        )
        self.indicators = self._data.spaces.cellwise(combine(verdict.parts), "indicators")
        self.subregion_indicators = self.indicators
        self.parts = {name: RoundedUp(norm(self._data, verdict.parts[name])) for name in PARTS}
        self.steps, self.reasons, self.guaranteed = (
            found.steps,
            verdict.reasons,
            not verdict.reasons,
        )
        self.flattened = bool(why_flattened(self._data.mesh))

    @cached_property
    def potential(self) -> fem.Function:
        """The reconstructed potential s, on the problem's mesh. It is in H1, unless it is yours."""
        return self._copies.for_user(self.found.bound.s.function)

    @cached_property
    def flux(self) -> fem.Function:
        """The equilibrated flux t, on the problem's mesh. It is in H(div), unless it is yours."""
        return self._copies.for_user(self.found.bound.t.function)

    def local_part(self, name: str) -> fem.Function:
        """One of the `parts` on each cell, as a DG0 Function."""
        with checked(self._data.comm, name=name):
            if name not in PARTS:
                raise ValueError(f"Unknown part {name!r}: use one of {list(PARTS)}.")
        return self._data.spaces.cellwise(self.verdict.parts[name], name)

    def reconstruction_bounds(self) -> ReconstructionNorms:
        """Guaranteed bounds on the errors of `flux` and `potential` themselves."""
        return ReconstructionNorms(
            *map(RoundedUp, self._norms(*reconstruction_bounds(self.found.bound)))
        )

    def reconstruction_errors(self, u_exact: Expr | float) -> ReconstructionNorms:
        """What `reconstruction_bounds` bounds, given the exact potential in UFL."""
        data, bound = self._data, self.found.bound
        exact = as_expression(data.mesh, u_exact, "u_exact", ())
        flux = energy_error(data, Field.of(bound.t), exact, bound.accuracy.round_off)
        potential = energy_error(data, bound.field_of_s, exact, bound.accuracy.round_off)
        return self._norms(
            flux, divergence_residual(data, bound.t, bound.accuracy).values, potential
        )

    def _norms(self, flux: Array, divergence: Array, potential: Array) -> ReconstructionNorms:
        local = flux, np.hypot(flux, divergence), potential
        return ReconstructionNorms(*(norm(self._data, values) for values in local))

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("error bound", f"{self.bound:.6e}")]
        rows += [(f"  {name}", f"{value:.6e}") for name, value in self.parts.items()]
        if np.isfinite(self.relative_bound):
            percent = float(f"{RoundedUp(100 * self.relative_bound):.2g}")
            rows.append(("relative", f"at most {percent:g} %"))
        if self.lower_bound is not None:
            rows.append(("lower bound", f"{self.lower_bound:.6e}"))
        if self.flattened:
            rows.append(("domain", FLATTENED))
        return [
            *rows,
            ("guaranteed", "yes" if self.guaranteed else "no: " + "; ".join(self.reasons)),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<13}{value}" for name, value in self._rows())

    def _repr_html_(self) -> str:
        rows = (f"<tr><th>{name}</th><td>{escape(value)}</td></tr>" for name, value in self._rows())
        return f"<table>{''.join(rows)}</table>"
