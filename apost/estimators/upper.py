"""The upper bound that a potential s and a flux t give. `docs/theory.md` states and proves it."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.bounds.dirichlet import dirichlet_term
from apost.bounds.fields import Field, Flux
from apost.bounds.hypercircle import Hypercircle
from apost.bounds.integrals import norm, remove_mean, squared_norm
from apost.bounds.pairings import pair_gradient
from apost.bounds.terms import Terms
from apost.hybrid.traces import Conditions
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.repair import repair

PARTS = ("potential", "flux", "source", "dirichlet", "neumann")


def combine(parts: dict[str, Array]) -> Array:
    """The root of (potential + dirichlet)^2 + (flux + source + neumann)^2 on each cell."""
    return np.hypot(
        parts["potential"] + parts["dirichlet"], parts["flux"] + parts["source"] + parts["neumann"]
    )


class UpperBound:
    """The best reconstructions so far, and their terms. It and its methods are collective.

    Args:
        data: The problem's data.
        given: What the error is bounded of.
        s: A continuous potential that equals u_D at the Dirichlet vertices.
        t: A flux in H(div). It is repaired if it does not balance the data.
        best_constants: As for `Constants`.

    Attributes:
        primary: Its flux or potential.
        field: Its extended flux sigma_h.
        parts: The terms on each cell, by their names in `PARTS`.
        hypercircle: None until it is drawn.
    """

    def __init__(
        self,
        data: Data,
        given: Approximation,
        s: fem.Function,
        t: Flux,
        *,
        best_constants: bool = True,
    ) -> None:
        self.data, self.given = data, given
        self.primary, self.field = given.primary, given.field(data)
        self.hypercircle: Hypercircle | None = None
        self.s = s if s is given.primary else remove_mean(data, s)
        self.terms = Terms(data, s, best_constants=best_constants)
        self.parts = {"potential": self.terms.distance(self.field - self.field_of_s)}
        self.t, balance = self._flux_terms(t)
        self.parts |= balance | {"dirichlet": dirichlet_term(self.terms, s)}
        if anywhere(data.comm, ~np.isfinite(combine(self.parts))):
            raise ValueError("The bound is not finite: check that the data and the solution are.")

    @property
    def field_of_s(self) -> Field:
        """The extended flux that s causes."""
        return Field.driven(self.data, self.s)

    @property
    def gap(self) -> Field:
        """The extended flux of t less that of s: t + K grad s, for Darcy's law alone."""
        return Field.of(self.t) - self.field_of_s

    def gap_sizes(self) -> Array:
        """The norm of the `gap` on each cell. It is the potential term, if t is sigma_h."""
        return self.terms.distance(self.gap) if self.field - self.t else self.parts["potential"]

    def value(self, *without: str) -> float:
        """The bound from the terms, or what it would be without some."""
        return norm(self.data, combine(self.parts | dict.fromkeys(without, np.zeros(()))))

    @property
    def oscillation(self) -> Array:
        """The terms for what t misses of f and g_N, on each cell."""
        return self.parts["source"] + self.parts["neumann"]

    def scaled_parts(self) -> dict[str, Array]:
        """The terms; if the hypercircle gives less, scaled by one factor to add up to that."""
        if self.hypercircle is None or not self.hypercircle.upper < self.value():
            return self.parts
        factor = self.hypercircle.upper / self.value()
        return {name: factor * part for name, part in self.parts.items()}

    def draw_hypercircle(self) -> Hypercircle:
        """Measure the hypercircle of the present s and t."""
        mismatch = np.hypot(self.parts["dirichlet"], self.oscillation)
        self.hypercircle = Hypercircle(self.terms, self.field, self.field_of_s, self.t, mismatch)
        return self.hypercircle

    def offer_flux(self, t: Flux) -> None:
        """Take this flux if that lowers the bound."""
        repaired, parts = self._flux_terms(t)
        if self._lowers(parts):
            self.t = repaired

    def offer_potential(self, s: fem.Function) -> None:
        """Take this potential if that lowers the bound."""
        field = Field.driven(self.data, remove_mean(self.data, s))
        distance = self.terms.distance(self.field - field)
        if self._lowers({"potential": distance, "dirichlet": dirichlet_term(self.terms, s)}):
            self.s = s

    def _lowers(self, parts: dict[str, Array]) -> bool:
        if lower := norm(self.data, combine(self.parts | parts)) < self.value():
            self.parts, self.hypercircle = self.parts | parts, None
        return lower

    def _flux_terms(self, candidate: Flux) -> tuple[Flux, dict[str, Array]]:
        data, terms = self.data, self.terms
        flux, leak = terms.flux(self.field - candidate)
        size = norm(data, self.parts["potential"]) + norm(data, flux)
        t = repair(data, candidate, Conditions.of(data, 0, 0), size)
        if t.function is not candidate.function:
            flux, leak = terms.flux(self.field - t)
        source, neumann = terms.source(t), terms.neumann(t.function) + leak
        size += norm(data, source + neumann)
        source += terms.unknown_means(data.error("f") + t.imbalance, data.error("g_N"), size)
        return t, {"flux": flux, "source": source, "neumann": neumann}

    def relative(self) -> float:
        """The bound as a share of the true flux; 1 at most."""
        return self.value() / max(self.least_energy(), self.value()) if self.value() else 0.0

    def least_energy(self) -> float:
        """A lower bound on the norm of the true extended flux.

        It lies on the hypercircle, the square of whose centre is -(t, grad s) + radius^2 if Darcy's
        law is all there is. Otherwise it is taken to lie within the bound of sigma_h.
        """
        data, parts = self.data, self.parts
        if data.lower_order or data.gravity is not None:
            own = self.terms.checked_energy(squared_norm(data, self.field, self.terms.floor))
            return max(norm(data, np.sqrt((own.values - own.error).clip(min=0))) - self.value(), 0)
        radius = norm(data, parts["potential"] + parts["flux"]) / 2
        product = max(-pair_gradient(data, self.t.function, self.s), 0)
        mismatch = norm(data, np.hypot(parts["dirichlet"], self.oscillation))
        return max(float(np.sqrt(product + radius**2)) - radius - mismatch, 0)
