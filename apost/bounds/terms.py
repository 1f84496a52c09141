"""The terms of the bound, on each cell, in UFL. `docs/theory.md` states and proves it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.bounds.constants import Constants, log_affine_weight
from apost.bounds.fields import Field, Flux
from apost.bounds.integrals import (
    ACCURACY,
    divergence,
    energy_in_cells,
    norm,
    on_sides,
    over_cells,
    round_off,
    squared_norm,
    upper_root,
)
from apost.bounds.outflows import outflows
from apost.hybrid.traces import Conditions
from apost.mesh.functions import degree_of
from apost.mesh.quadrature import size
from apost.parallel import Array, anywhere, largest, total
from apost.problem import Data
from apost.problem.medium import CURE
from apost.proof.integration import Integrals, integrate
from apost.reconstruction.flux.closest import closest_flux
from apost.reconstruction.flux.repair import repair, series_resistance
from apost.spaces.bases import flux_basis

#: The errors in the means of the data are not worth a solve below the first share of the bound,
#: and count as round-off below the second.
_NEGLIGIBLE, _LOST_IN_ROUND_OFF = 1e-4, 1e-6
#: With no Dirichlet part they must stay below this share of the data.
_ROUND_OFF = 1e-9


class Terms:
    """Evaluates terms, and collects the reasons to doubt them. Its methods are collective.

    Args:
        data: The problem's data.
        potential: The reconstructed potential, whose size sets the round-off.
        best_constants: As for `Constants`.

    Attributes:
        floor: The squared energy, per cell, below which the error of an integral does not matter.
    """

    def __init__(self, data: Data, potential: fem.Function, *, best_constants: bool = True) -> None:
        self.data, self._reasons = data, dict[str, str]()
        self._constants = Constants(data.geometry, data.permeability, best=best_constants)
        self._best = best_constants
        self.floor = self.round_off = round_off(data, potential)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the terms so far may not give a guaranteed bound: one reason for each datum."""
        return (*self.data.topology.reasons, *(self._reasons | self.data.reasons).values())

    def doubt(self, subject: str, reason: str) -> None:
        """Give up the guarantee, because of this datum or other subject."""
        self._reasons.setdefault(subject, reason)

    def checked(self, datum: str, found: Integrals) -> Integrals:
        """`found`, after noting if this datum kept its error from being proven."""
        if found.obstacle:
            self.doubt(datum, f"{datum} {found.obstacle}: {CURE}")
        return found

    def checked_energy(self, found: Integrals) -> Integrals:
        """The same for an integral that holds no source or Dirichlet or Neumann data."""
        data = self.data
        if data.lower_order or data.gravity is not None:
            return self.checked("K, or a datum of the other terms,", found)
        return self.checked("the cell's map" if data.permeability.constant else "K", found)

    def distance(self, field: Field) -> Array:
        """The norm of an extended flux. Terms far smaller than it then need less accuracy."""
        return self._root(squared_norm(self.data, field, self.floor))

    def _root(self, squares: Integrals) -> Array:
        self.checked_energy(squares)
        mean = total(self.data.comm, squares.values) / total(self.data.comm, self.data.num_cells)
        self.floor = np.maximum(self.floor, 1e-3 * ACCURACY * mean)
        return upper_root(squares)

    def flux(self, misfit: Field) -> tuple[Array, Array]:
        """The flux term of sigma_h - t; and what its Robin sides pass on to the Neumann term.

        The misfit m of the leak counts as |m / alpha^1/2|_F in the first. Where alpha is small,
        only its mean does, and C_F |m|_F counts in the second.
        """
        data = self.data
        in_cells = energy_in_cells(data, misfit, self.floor)
        found = self.checked_energy(on_sides(data, [misfit], self.floor))
        on_facets, passed = upper_root(found), np.zeros(data.is_robin.shape)
        for mask, _, (leak,), degree in outflows(data, misfit):
            if isinstance(leak, ufl.classes.Zero) or anywhere(data.comm, mask & data.is_barrier):
                continue
            sides, share = data.sides(mask), np.where(data.topology.boundary, 1, 0.5)[mask]
            least, greatest = (share * alpha[mask] for alpha in data.facet_range[:2])
            rest = self._constants.trace(*np.nonzero(mask)) * np.sqrt(greatest) * on_facets[mask]
            if not anywhere(data.comm, rest < on_facets[mask] / 2):
                continue
            pair = ufl.as_vector([leak, 1]) * sides.measure
            sums = self.checked_energy(integrate(sides, pair, degree + 6, rtol=1e-11))
            (flow, area), (flow_error, area_error) = sums.values.T, sums.error.T
            with np.errstate(divide="ignore", invalid="ignore"):
                mean = (np.abs(flow) + flow_error) / np.sqrt(least * (area - area_error))
            pays = mean + rest < on_facets[mask] / 2
            passed[mask] = np.where(pays, rest, 0)
            on_facets[mask] = np.where(pays, mean, on_facets[mask])
        squares = in_cells._replace(values=in_cells.values + (on_facets**2).sum(axis=1))
        return self._root(squares), self._proven(passed.sum(axis=1))

    def divergence(self, t: Flux, *, of_source: bool = True) -> Array:
        """The L2 norm of f - div t - c p; or, unless `of_source`, of div t + c p."""
        return self._misfit(t, 1, self._source_constant, of_source=of_source)

    def oscillation(self, tau: Flux) -> Array:
        """As `source`, for a flux that balances the source zero."""
        return self._proven(self._source_constant * self.divergence(tau, of_source=False))

    @cached_property
    def _source_constant(self) -> Array:
        """The lesser of C_T and 1 / c^1/2."""
        constant = self._constants.poincare()
        return constant / np.maximum(1, constant * np.sqrt(self.data.reaction_range.least))

    def source(self, t: Flux) -> Array:
        """C |f - div t - c p|; or, where that is less, the same with a weight that follows K."""
        term = self._source_constant * self.divergence(t)
        if (
            self._best
            and anywhere(self.data.comm, term**2 > self.floor)
            and self._weight is not None
        ):
            constant = self._constants.poincare(weighted=True)
            term = np.fmin(term, constant * self._misfit(t, self._weight, constant))
        return self._proven(term)

    @cached_property
    def _weight(self) -> Expr | None:
        return log_affine_weight(self.data)

    def _misfit(
        self, t: Flux, weight: Expr | float, constant: Array, *, of_source: bool = True
    ) -> Array:
        data, leading = self.data, degree_of(t.function) + 2 + self.data.cell.is_simplex
        residual = (data.f if of_source else 0) - divergence(data, t.function)
        if t.potential is not None:
            residual -= data.reaction * t.potential
        integrand = residual**2 / weight
        # The literature tabulates this term, however small it is beside the others.
        floor, rtol = (self.floor, ACCURACY) if self._best else (self.round_off, ACCURACY / 4)
        squares = over_cells(data, integrand, leading, floor / constant**2, rtol=rtol)
        return upper_root(self.checked("f", squares))

    def neumann(self, t: fem.Function) -> Array:
        """The sum over the cell's Neumann sides of C_F |g_N - t . n|_F."""
        data, result = self.data, np.zeros(self.data.num_cells)
        trace, n = flux_basis(data.cell, degree_of(t)).trace, ufl.FacetNormal(data.mesh)
        for mask, g_N in data.neumann:
            cells, facets = np.nonzero(mask)
            coefficients = data.spaces.read(t, cells)
            leaks = size(np.matvec(trace[facets], coefficients)) > 1e-13 * size(coefficients)
            no_flow = isinstance(g_N, fem.Constant) and not g_N.value
            if no_flow and not anywhere(data.comm, leaks):
                continue
            sides = data.sides(mask)
            weight = self._constants.trace(cells, facets)
            squares = integrate(
                sides,
                (g_N - ufl.dot(t, n)) ** 2 * sides.measure,
                degree_of(t) + 4,
                rtol=ACCURACY,
                floor=self.floor[cells] / weight**2,
                divisors=[ufl.JacobianDeterminant(data.mesh)],
            )
            misfit = upper_root(self.checked("g_N", squares))
            result += np.bincount(cells, weight * misfit, len(result))
        return self._proven(result)

    def unknown_means(self, source: Array, inflow: Array, bound: float) -> Array:
        """What errors in the integrals over cells, and over Neumann sides, add to the source term.

        t balances the computed integrals. What the true ones differ by acts on |v| no more than
        sources of the size of their errors do, and any flux that carries those away bounds that.
        """
        data, comm, volumes = self.data, self.data.comm, self.data.geometry.volumes
        lost, least = source + inflow.sum(axis=1), -largest(comm, -data.permeability.least)
        rough = data.extent * lost / np.sqrt(volumes * least)  # as by Friedrichs' inequality
        rough += np.sqrt(lost * total(comm, lost) * series_resistance(data))
        effect = norm(data, rough)
        if effect <= _NEGLIGIBLE * bound + np.sqrt(total(comm, self.round_off)):
            return rough * (effect > _LOST_IN_ROUND_OFF * bound)
        if data.floating:  # such sources have nowhere to go
            given = total(comm, abs(data.source(0))) + total(comm, abs(data.neumann_moments(0)))
            if total(comm, lost) > _ROUND_OFF * given:
                self.doubt("f", f"with no Dirichlet part, f or g_N is too rough: {CURE}")
            return rough
        errors = Conditions(source[:, None], 0 * inflow[..., None], -inflow[..., None])
        carrier = repair(data, closest_flux(data, 0, errors), errors, effect)
        # Neither is the carrier's divergence quite constant on a cell that is not affine, nor is
        # its uptake where c varies.
        least_c, greatest_c, _ = data.reaction_range
        factor = 1 + self._source_constant * np.sqrt(greatest_c) * (greatest_c > least_c)
        factor *= 1 if data.geometry.affine else 2**data.cell.dim
        return factor * self.distance(Field.of(carrier))

    def _proven(self, term: Array) -> Array:
        data = self.data
        unproven = 0.0 if data.geometry.affine else norm(data, term * self._constants.unproven)
        if unproven**2 > total(data.comm, self.round_off):
            self.doubt("mesh", "some cells are nearly tangled, so their constants are not proven")
        return term
