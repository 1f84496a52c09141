"""The best reconstructions that the search has proposed so far, as the checker measures them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from dolfinx import fem

from apost.assembly.errors import remove_mean
from apost.assembly.sampling import rough_norm
from apost.bounds.fields import Field, Flux
from apost.bounds.upper import Potential, UpperBound, upper_bound
from apost.bounds.verdict import least_energy
from apost.hybrid.traces import Conditions
from apost.problem import Data
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.repair import repair

_REPAIRED = "t was repaired, so that it balances the data in each cell."


@dataclass(frozen=True)
class Reconstructions:
    """A potential s and a flux t, with their bound. Its methods are collective.

    Attributes:
        given: What the error is bounded of.
        bound: What the checker says of them.
        potential_steps, flux_steps: How s and t were found, one sentence a step.
        notes: Further such sentences, on both.
    """

    given: Approximation
    bound: UpperBound
    potential_steps: tuple[str, ...]
    flux_steps: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(
        data: Data,
        given: Approximation,
        s: tuple[fem.Function, str],
        t: tuple[Flux, str],
    ) -> Reconstructions:
        """Check a conforming s and a t of the search's own, each with a sentence on its origin."""
        flux, flux_steps = repaired(data, *t, s[0])
        bound = upper_bound(data, given.field(data), Potential.of(centred(data, given, s[0])), flux)
        return Reconstructions(given, bound, (s[1],), flux_steps)

    @property
    def steps(self) -> tuple[str, ...]:
        """All the sentences."""
        return *self.potential_steps, *self.flux_steps, *self.notes

    def noting(self, sentence: str) -> Reconstructions:
        """The same, with one more of the `notes`."""
        return replace(self, notes=(*self.notes, sentence))

    def offer_flux(self, t: Flux, step: str) -> Reconstructions:
        """With this flux, repaired, if that gives a better bound; and otherwise as they are."""
        flux, steps = repaired(self.bound.data, t, step, self.bound.s.conforming)
        bound = self.bound.with_flux(flux)
        return (
            replace(self, bound=bound, flux_steps=steps) if is_better(bound, self.bound) else self
        )

    def offer_potential(self, s: fem.Function, step: str) -> Reconstructions:
        """With this conforming potential, if that gives a better bound."""
        bound = self.bound.with_potential(Potential.of(centred(self.bound.data, self.given, s)))
        better = replace(self, bound=bound, potential_steps=(step,))
        return better if is_better(bound, self.bound) else self

    def relative(self) -> float:
        """The bound as a share of the true flux; 1 at most."""
        value = self.bound.value()
        return value / max(least_energy(self.bound), value) if value else 0.0


def is_better(candidate: UpperBound, present: UpperBound) -> bool:
    """Whether it is lower, and loses no guarantee. Collective."""
    return candidate.value() < present.value() and (bool(present.reasons) or not candidate.reasons)


def repaired(data: Data, t: Flux, step: str, s: fem.Function) -> tuple[Flux, tuple[str, ...]]:
    """The flux with the means of the data, and its steps; s sizes the error. Collective."""
    size = partial(rough_norm, data, Field.of(t) - Field.driven(data, s))
    flux = repair(data, t, Conditions.of(data, 0, 0), size)
    return flux, (step,) if flux is t else (step, _REPAIRED)


def centred(data: Data, given: Approximation, s: fem.Function) -> fem.Function:
    """A potential of the search's own, with zero mean if nothing fixes u. Collective."""
    return s if s is given.primary else remove_mean(data, s)
