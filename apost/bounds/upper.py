"""The upper bound that any potential s and any flux t give.

    error^2 <= the sum over cells of (potential + dirichlet)^2 + (flux + source + neumann)^2

`docs/theory.md` defines the terms, and proves this.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from apost.bounds.conformity import check_potential, check_tiling
from apost.bounds.dirichlet import dirichlet_term
from apost.bounds.fields import Field, Flux
from apost.bounds.hypercircle import Hypercircle, hypercircle
from apost.bounds.integrals import norm
from apost.bounds.norms import Accuracy, Checked, Reasons, energy_norm, joined
from apost.bounds.residual import flux_term, oscillation
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.spaces.memo import memoised

PARTS = ("potential", "flux", "source", "dirichlet", "neumann")


class Potential(NamedTuple):
    """A potential that is proposed as s.

    Attributes:
        function: Any scalar Function.
        conforming: One that is continuous, and equals u_D at the Dirichlet vertices; the same one,
            if that does. The distance between the two is charged to the Dirichlet term.
    """

    function: fem.Function
    conforming: fem.Function

    @staticmethod
    def of(function: fem.Function) -> Potential:
        """A potential that is claimed to conform itself."""
        return Potential(function, function)


@dataclass(frozen=True, eq=False)
class UpperBound:
    """The terms that `upper_bound` has measured. Its methods and properties are collective.

    Attributes:
        data: The problem's data.
        field: The extended flux Sigma_h, whose error is bounded.
        s, t: The reconstructions.
        terms: The five terms, by their names in `PARTS`.
        imbalance: A bound on all that t misses of the data in the mean.
        accuracy: How closely further terms need to be integrated.
        best_constants: As for `Constants`.
        hypercircle: None unless it was asked for.
    """

    data: Data
    field: Field
    s: Potential
    t: Flux
    terms: Mapping[str, Checked]
    imbalance: float
    accuracy: Accuracy
    best_constants: bool
    hypercircle: Hypercircle | None = None

    @cached_property
    def parts(self) -> dict[str, Array]:
        """The values of the terms on each cell."""
        return {name: self.terms[name].values for name in PARTS}

    @property
    def reasons(self) -> Reasons:
        """The hypotheses that fail: on the mesh, on the data, and on s and t."""
        of_terms = [self.terms[name].reasons for name in PARTS]
        of_sphere = self.hypercircle.reasons if self.hypercircle else {}
        return joined(_tiling(self.data), self.data.unproven(), *of_terms, of_sphere)

    @property
    def field_of_s(self) -> Field:
        """S(s), the extended flux that s causes."""
        return Field.driven(self.data, self.s.function)

    @property
    def gap(self) -> Field:
        """T - S(s), which is t + K grad s for Darcy's law alone."""
        return Field.of(self.t) - self.field_of_s

    @cached_property
    def gap_norms(self) -> Checked:
        """The norm of the `gap` on each cell. It is the potential term, if T is Sigma_h."""
        if self.field - self.t:
            return energy_norm(self.data, self.gap, self.accuracy)
        return self.terms["potential"]

    @property
    def oscillation(self) -> Array:
        """The terms for what t misses of f and g_N, on each cell."""
        return self.parts["source"] + self.parts["neumann"]

    @property
    def mismatch(self) -> Array:
        """The terms of the data together, on each cell."""
        return np.hypot(self.parts["dirichlet"], self.oscillation)

    def value(self, *without: str) -> float:
        """The bound from the terms, or what it would be without some."""
        return norm(self.data, combine(self.parts | dict.fromkeys(without, np.zeros(()))))

    def scaled_parts(self) -> dict[str, Array]:
        """The terms; if the hypercircle gives less, scaled by one factor to add up to that."""
        if self.hypercircle is None or not self.hypercircle.upper < self.value():
            return self.parts
        factor = self.hypercircle.upper / self.value()
        return {name: factor * part for name, part in self.parts.items()}

    def with_flux(self, t: Flux) -> UpperBound:
        """The bound of the same s, and another t."""
        potential, best = self.terms["potential"], self.best_constants
        terms, imbalance, accuracy = _flux_terms(
            self.data, self.field, t, potential, self.accuracy, best
        )
        return replace(
            self,
            t=t,
            terms={**self.terms, **terms},
            imbalance=imbalance,
            accuracy=accuracy,
            hypercircle=None,
        )

    def with_potential(self, s: Potential) -> UpperBound:
        """The bound of the same t, and another s."""
        potential = _potential_term(self.data, self.field, s, self.accuracy)
        dirichlet = _dirichlet_term(self.data, s, self.accuracy.beside(self.data, potential))
        terms = {**self.terms, "potential": potential, "dirichlet": dirichlet}
        return replace(self, s=s, terms=terms, hypercircle=None)

    def with_hypercircle(self) -> UpperBound:
        """The same bound, with the hypercircle of s and t measured."""
        ends = self.field_of_s, Field.of(self.t)
        sphere = hypercircle(self.data, self.field, *ends, self.mismatch, self.accuracy)
        return replace(self, hypercircle=sphere)

    def conforming(self) -> UpperBound:
        """The bound of the conforming potential, which the lower bound and the intervals need."""
        if self.s.function is self.s.conforming:
            return self
        return self.with_potential(Potential.of(self.s.conforming))


def upper_bound(
    data: Data, field: Field, s: Potential, t: Flux, *, best_constants: bool = True
) -> UpperBound:
    """Measure the terms of the bound on the error of an extended flux. Collective.

    Args:
        data: The problem's data.
        field: Sigma_h.
        s: Any potential.
        t: Any Raviart-Thomas flux, broken or not; with a reaction, with its potential.
        best_constants: As for `Constants`.

    Raises:
        ValueError: The bound is not finite.
    """
    accuracy = Accuracy.of(data, s.conforming)
    potential = _potential_term(data, field, s, accuracy)
    accuracy = accuracy.beside(data, potential)
    terms, imbalance, accuracy = _flux_terms(data, field, t, potential, accuracy, best_constants)
    terms |= {"potential": potential, "dirichlet": _dirichlet_term(data, s, accuracy)}
    bound = UpperBound(data, field, s, t, terms, imbalance, accuracy, best_constants)
    if anywhere(data.comm, ~np.isfinite(combine(bound.parts))):
        raise ValueError("The bound is not finite: check that the data and the solution are.")
    return bound


def combine(parts: Mapping[str, Array]) -> Array:
    """The root of (potential + dirichlet)^2 + (flux + source + neumann)^2 on each cell."""
    return np.hypot(
        parts["potential"] + parts["dirichlet"], parts["flux"] + parts["source"] + parts["neumann"]
    )


_tiling = memoised(check_tiling)


def _potential_term(data: Data, field: Field, s: Potential, accuracy: Accuracy) -> Checked:
    return energy_norm(data, field - Field.driven(data, s.function), accuracy)


def _dirichlet_term(data: Data, s: Potential, accuracy: Accuracy) -> Checked:
    """The norm of a w that makes s + w continuous, and u_D on the Dirichlet part."""
    to_conforming = energy_norm(data, Field.of(s.conforming) - s.function, accuracy)
    term = dirichlet_term(data, s.conforming, accuracy).plus(to_conforming)
    return term._replace(reasons=joined(term.reasons, check_potential(data, s.conforming, "s")))


def _flux_terms(
    data: Data, field: Field, t: Flux, potential: Checked, accuracy: Accuracy, best: bool
) -> tuple[dict[str, Checked], float, Accuracy]:
    """The three terms of t; its imbalance; and the accuracy that will do beside them."""
    flux, passed = flux_term(data, field - t, accuracy, best=best)
    accuracy = accuracy.beside(data, flux)
    others = norm(data, np.hypot(potential.values, flux.values))
    missed = oscillation(data, t, accuracy, others, best=best)
    terms = {"flux": flux, "source": missed.source, "neumann": missed.neumann.plus(passed)}
    return terms, missed.imbalance, accuracy
