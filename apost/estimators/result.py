"""The result of an estimate."""

from __future__ import annotations

from html import escape
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from apost.assembly.fields import Field
from apost.assembly.integrals import energy_error, norm
from apost.estimators.terms import Terms
from apost.parallel import Array
from apost.problem.problem import as_expression

PARTS = ("potential", "flux", "source", "dirichlet", "neumann")


class ReconstructionNorms(NamedTuple):
    """Norms of the errors of the reconstructions t and s, or bounds on them.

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
        lower_bound: The lower bound if it was asked for, or None.
        indicators: Each cell's share (DG0); their squares sum to the bound's.
        subregion_indicators: The same for each subregion, in all its cells.
        parts: The root of the sum of squares of each of the five terms.
        potential: The reconstructed potential s, in H1.
        flux: The equilibrated flux t, in H(div).
        guaranteed: Whether the hypotheses of the bounds hold.
        reasons: Why they do not.
    """

    def __init__(
        self,
        terms: Terms,
        parts: dict[str, Array],
        potential: fem.Function,
        flux: fem.Function,
        lower_bound: float | None,
    ) -> None:
        self._terms, self._local, data = terms, parts, terms.data
        self._oscillation = parts["source"] + parts["neumann"]
        local = np.hypot(parts["potential"] + parts["dirichlet"], parts["flux"] + self._oscillation)
        self.bound, self.lower_bound = norm(data, local), lower_bound
        self.indicators = self.subregion_indicators = data.spaces.cellwise(local, "indicators")
        self.parts = {name: norm(data, parts[name]) for name in PARTS}
        self.potential, self.flux = potential, flux
        self.reasons = terms.reasons
        self.guaranteed = not self.reasons

    def local_part(self, name: str) -> fem.Function:
        """One of the `parts` on each cell, as a DG0 Function."""
        if name not in PARTS:
            raise ValueError(f"Unknown part {name!r}: use one of {list(PARTS)}.")
        return self._terms.data.spaces.cellwise(self._local[name], name)

    def reconstruction_bounds(self) -> ReconstructionNorms:
        """Guaranteed bounds on the errors of `flux` and `potential` themselves."""
        dirichlet = self._local["dirichlet"]
        gap = self._terms.distance(Field.of(self.flux) - self.potential)
        flux = np.hypot(gap + dirichlet, self._oscillation)
        potential = np.hypot(gap + self._oscillation, dirichlet)
        return self._norms(flux, potential)

    def reconstruction_errors(self, u_exact: Any) -> ReconstructionNorms:
        """What `reconstruction_bounds` bounds, given the exact potential in UFL."""
        data, floor = self._terms.data, self._terms.round_off
        exact = as_expression(data.mesh, u_exact, "u_exact", ())
        errors = (
            energy_error(data, Field.of(f), exact, floor) for f in (self.flux, self.potential)
        )
        return self._norms(*errors)

    def _norms(self, flux: Array, potential: Array) -> ReconstructionNorms:
        with_div = np.hypot(flux, self._terms.divergence(self.flux))
        return ReconstructionNorms(
            *(norm(self._terms.data, x) for x in (flux, with_div, potential))
        )

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("error bound", f"{self.bound:.6e}")]
        if self.lower_bound is not None:
            rows.append(("lower bound", f"{self.lower_bound:.6e}"))
        rows += [(f"  {name}", f"{value:.6e}") for name, value in self.parts.items()]
        return [
            *rows,
            ("guaranteed", "yes" if self.guaranteed else "no: " + "; ".join(self.reasons)),
        ]

    def __repr__(self) -> str:
        return "\n".join(f"{name:<13}{value}" for name, value in self._rows())

    def _repr_html_(self) -> str:
        rows = (f"<tr><th>{name}</th><td>{escape(value)}</td></tr>" for name, value in self._rows())
        return f"<table>{''.join(rows)}</table>"
