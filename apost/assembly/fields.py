"""Flux fields made of discrete fluxes and of -K grad of discrete potentials."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.assembly.cells import Chunk, Quadrature, Table, transform
from apost.mesh.functions import degree_of, is_flux
from apost.parallel import Array
from apost.problem import Data
from apost.problem.permeability import inverse


@dataclass(frozen=True)
class Field:
    """A signed sum of Functions, in which a potential u stands for -K grad u."""

    terms: tuple[tuple[int, fem.Function], ...]

    @staticmethod
    def of(function: fem.Function) -> Field:
        """The flux itself, or -K grad of the potential."""
        return Field(((1, function),))

    def __add__(self, other: fem.Function) -> Field:
        return Field((*self.terms, (1, other)))

    def __sub__(self, other: fem.Function) -> Field:
        kept = tuple((sign, f) for sign, f in self.terms if sign < 0 or f is not other)
        return Field(kept if len(kept) < len(self.terms) else (*kept, (-1, other)))

    def __neg__(self) -> Field:
        return Field(tuple((-sign, f) for sign, f in self.terms))

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def degree(self) -> int:
        """The highest power of one coordinate in the reference polynomials."""
        return max(
            degree_of(f) + (1 if is_flux(f) else -f.function_space.mesh.ufl_cell().is_simplex)
            for _, f in self.terms
        )

    def expressions(self, K: Expr) -> tuple[Expr, Expr]:
        """The field sigma and K^-1 sigma in UFL."""
        zero = ufl.zero(self.terms[0][1].function_space.mesh.geometry.dim)
        flux = sum((sign * f for sign, f in self.terms if is_flux(f)), zero)
        gradient = sum((sign * ufl.grad(f) for sign, f in self.terms if not is_flux(f)), zero)
        return flux - K * gradient, inverse(K) * flux - gradient

    def sampler(self, data: Data, rule: Quadrature) -> Callable[[Chunk], tuple[Array, Array]]:
        """A function from a chunk to both `expressions`, of shape (cells, points, dim).

        They are pulled back as a flux and as a gradient, so their product includes |det J|.
        """
        tables = [Table(rule, _tabulate(f, rule.points)) for _, f in self.terms]

        def at(chunk: Chunk) -> tuple[Array, Array]:
            sigma = inverse_K_sigma = np.zeros(())
            for (sign, f), table in zip(self.terms, tables, strict=True):
                values = table(sign * data.spaces.read(f, chunk.cells))
                if is_flux(f):
                    sigma = sigma + values
                    inverse_K_sigma = inverse_K_sigma + transform(chunk.mass, values)
                else:
                    sigma = sigma - transform(chunk.stiffness, values)
                    inverse_K_sigma = inverse_K_sigma - values
            return sigma, inverse_K_sigma

        return at


def _tabulate(function: fem.Function, points: Array) -> Array:
    table = function.ufl_element().basix_element.tabulate(1, points)
    return table[0].mT if is_flux(function) else table[1:, :, :, 0].transpose(1, 0, 2)
