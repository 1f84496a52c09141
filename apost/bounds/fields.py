"""Extended fluxes, made of discrete fluxes and potentials.

An extended flux has four components: the flux in the cells, what the reaction takes up there, what
leaks through Robin facets, and what passes barriers. Each summand gives

    a potential v                 (-K grad v,  c v,  alpha v,     [v] / R)
    a flux t, with a potential p  (t,          c p,  t . n,       t . n)
    the drive of a problem        (K g,        0,    -alpha u_R,  0)

The true one is that of u plus the drive, and also that of sigma with u. `bounds.outflows` has the
last two components.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.mesh.functions import degree_of, is_flux
from apost.problem import Data
from apost.problem.permeability import inverse

_Summand = TypeVar("_Summand")


class Flux(NamedTuple):
    """A flux t, and the potential p with which it balances the source: div t + c p = f.

    Attributes:
        function: t.
        potential: p; None where there is no reaction.
    """

    function: fem.Function
    potential: fem.Function | None = None


@dataclass(frozen=True)
class Field:
    """An extended flux, as a sum with integer factors.

    Attributes:
        terms: The fluxes and the potentials.
        uptakes: The potentials p that go with the fluxes.
        drives: The problems whose drive it holds.
    """

    terms: tuple[tuple[int, fem.Function], ...] = ()
    uptakes: tuple[tuple[int, fem.Function], ...] = ()
    drives: tuple[tuple[int, Data], ...] = ()

    @staticmethod
    def of(summand: Field | Flux | fem.Function) -> Field:
        """That of a flux or of a potential alone, which is linear in it."""
        if isinstance(summand, Flux):
            p = summand.potential
            return Field(((1, summand.function),), () if p is None else ((1, p),))
        return summand if isinstance(summand, Field) else Field(((1, summand),))

    @staticmethod
    def drive(data: Data) -> Field:
        """That of the potential zero in this problem."""
        return Field(drives=((1, data),) if data.robin or data.gravity is not None else ())

    @staticmethod
    def driven(data: Data, potential: fem.Function) -> Field:
        """That which a potential causes in this problem."""
        return Field.of(potential) + Field.drive(data)

    def __add__(self, summand: Field | Flux | fem.Function) -> Field:
        other = Field.of(summand)
        return Field(
            _collected(self.terms + other.terms),
            _collected(self.uptakes + other.uptakes),
            _collected(self.drives + other.drives),
        )

    def __sub__(self, summand: Field | Flux | fem.Function) -> Field:
        return self + -Field.of(summand)

    def __neg__(self) -> Field:
        return Field(_negated(self.terms), _negated(self.uptakes), _negated(self.drives))

    def __bool__(self) -> bool:
        return bool(self.terms or self.uptakes or self.drives)

    @property
    def degree(self) -> int:
        """The highest power of one coordinate in the reference polynomials of the flux."""
        degrees = (
            degree_of(f) + (1 if is_flux(f) else -f.function_space.mesh.ufl_cell().is_simplex)
            for _, f in self.terms
        )
        return max(degrees, default=0)

    @property
    def fluxes(self) -> list[tuple[int, fem.Function]]:
        """The `terms` that are fluxes."""
        return [(sign, f) for sign, f in self.terms if is_flux(f)]

    @property
    def potentials(self) -> list[tuple[int, fem.Function]]:
        """The `terms` that are potentials."""
        return [(sign, f) for sign, f in self.terms if not is_flux(f)]

    @property
    def reacting(self) -> list[tuple[int, fem.Function]]:
        """The potentials whose sum, times c, is what the reaction takes up."""
        return list(_collected((*self.potentials, *self.uptakes)))

    @property
    def gravity(self) -> Expr | None:
        """The sum of the drives' vectors g; None if they have none."""
        pulls = [(sign, data.gravity) for sign, data in self.drives if data.gravity is not None]
        return summed(pulls) if pulls else None

    def expressions(self, K: Expr) -> tuple[Expr, Expr]:
        """The flux sigma in the cells, and K^-1 sigma, in UFL."""
        zero = ufl.zero(ufl.domain.extract_unique_domain(K).geometric_dimension)
        flux = sum((sign * f for sign, f in self.fluxes), zero)
        gradient = sum((sign * ufl.grad(f) for sign, f in self.potentials), zero)
        if (g := self.gravity) is not None:
            gradient -= g
        return flux - K * gradient, inverse(K) * flux - gradient


def summed(terms: list[tuple[int, Expr]]) -> Expr:
    """The sum with these factors, in UFL; a scalar zero if there are no terms."""
    return ufl.as_ufl(sum(sign * term for sign, term in terms))


def _collected(terms: tuple[tuple[int, _Summand], ...]) -> tuple[tuple[int, _Summand], ...]:
    """The terms with each object once, and without those that cancel."""
    factors: dict[int, tuple[int, _Summand]] = {}
    for sign, summand in terms:
        factors[id(summand)] = sign + factors.get(id(summand), (0,))[0], summand
    return tuple(term for term in factors.values() if term[0])


def _negated(terms: tuple[tuple[int, _Summand], ...]) -> tuple[tuple[int, _Summand], ...]:
    return tuple((-sign, summand) for sign, summand in terms)
