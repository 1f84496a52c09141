"""The result of an estimate."""

from __future__ import annotations

from decimal import ROUND_CEILING, Context
from html import escape
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from apost.bounds.fields import Field
from apost.bounds.integrals import energy_error, norm
from apost.estimators.sharpening import Sharpened
from apost.estimators.upper import PARTS, UpperBound, combine
from apost.mesh.curved import FLATTENED, why_flattened
from apost.parallel import Array
from apost.problem import Problem
from apost.problem.conversion import as_expression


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
        potential: The reconstructed potential s, in H1, on the problem's mesh.
        flux: The equilibrated flux t, in H(div), on the problem's mesh.
        guaranteed: Whether the hypotheses of the bounds hold.
        reasons: Why they do not.
        flattened: Whether the mesh has lost its curved sides, in `read_mesh` or by remeshing. The
            bounds are then those of the domain with straight sides.
        problem: The problem.
        upper: All that the intervals and the refinement need to know of it.
    """

    def __init__(
        self,
        problem: Problem,
        upper: UpperBound,
        lower_bound: float | None,
        sharpened: Sharpened | None = None,
    ) -> None:
        self.problem = problem
        self.upper, self._terms, data = upper, upper.terms, upper.data
        self._local = sharpened.parts if sharpened else upper.scaled_parts()
        local = combine(self._local)
        self.bound, self.lower_bound = norm(data, local), lower_bound
        energy = upper.least_energy()
        self.relative_bound = self.bound / energy if energy else np.inf if self.bound else 0.0
        self.indicators = self.subregion_indicators = data.spaces.cellwise(local, "indicators")
        self.parts = {name: norm(data, self._local[name]) for name in PARTS}
        self.potential, self.flux = upper.s, upper.t.function
        self.reasons = upper.terms.reasons
        self.guaranteed = not self.reasons
        self.flattened = bool(why_flattened(data.mesh))

    def local_part(self, name: str) -> fem.Function:
        """One of the `parts` on each cell, as a DG0 Function."""
        if name not in PARTS:
            raise ValueError(f"Unknown part {name!r}: use one of {list(PARTS)}.")
        return self._terms.data.spaces.cellwise(self._local[name], name)

    def reconstruction_bounds(self) -> ReconstructionNorms:
        """Guaranteed bounds on the errors of `flux` and `potential` themselves."""
        dirichlet, oscillation = self.upper.parts["dirichlet"], self.upper.oscillation
        gap = self._terms.distance(self.upper.gap)
        flux = np.hypot(gap + dirichlet, oscillation)
        potential = np.hypot(gap + oscillation, dirichlet)
        return self._norms(flux, potential)

    def reconstruction_errors(self, u_exact: Expr | float) -> ReconstructionNorms:
        """What `reconstruction_bounds` bounds, given the exact potential in UFL."""
        data, floor = self._terms.data, self._terms.round_off
        exact = as_expression(data.mesh, u_exact, "u_exact", ())
        fields = Field.of(self.upper.t), self.upper.field_of_s
        return self._norms(*(energy_error(data, field, exact, floor) for field in fields))

    def _norms(self, flux: Array, potential: Array) -> ReconstructionNorms:
        with_div = np.hypot(flux, self._terms.divergence(self.upper.t))
        return ReconstructionNorms(
            *(norm(self._terms.data, x) for x in (flux, with_div, potential))
        )

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("error bound", f"{self.bound:.6e}")]
        rows += [(f"  {name}", f"{value:.6e}") for name, value in self.parts.items()]
        if np.isfinite(self.relative_bound):
            percent = Context(2, ROUND_CEILING).create_decimal(100 * self.relative_bound)
            rows.append(("relative", f"at most {float(percent):g} %"))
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
