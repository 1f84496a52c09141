"""The terms of the bound, on each cell. `docs/theory.md` states and proves it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from apost.assembly.bases import flux_basis
from apost.assembly.fields import Field
from apost.assembly.integrals import AGREEMENT, inner, norm, round_off, source_misfit, upper_root
from apost.mesh.functions import degree_of
from apost.mesh.quadrature import (
    FACET_RULES,
    Settled,
    sample_sides,
    settle,
    size,
    stack,
)
from apost.parallel import Array, anywhere, total
from apost.problem import Data


class Terms:
    """Evaluates terms, and collects the reasons to doubt them. Its methods are collective.

    Args:
        data: The problem's data.
        potential: The reconstructed potential, whose size sets the round-off.

    Attributes:
        floor: The squared energy, per cell, below which quadrature rules need not agree.
    """

    def __init__(self, data: Data, potential: fem.Function) -> None:
        self.data, self._doubts = data, list[str]()
        self.floor = self.round_off = round_off(data, potential)

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the terms so far may not give a guaranteed bound."""
        return tuple(
            dict.fromkeys([*self.data.topology.reasons, *self.data.doubts.values(), *self._doubts])
        )

    def doubt(self, reason: str) -> None:
        """Give up the guarantee."""
        self._doubts.append(reason)

    def checked(self, name: str, found: Settled) -> Settled:
        """`found`, after noting whether it can be trusted."""
        if not found.agreed:
            self.doubt(f"two quadrature rules disagree on the {name} term: the data is too rough")
        return found

    def distance(self, name: str, field: Field) -> Array:
        """The K^-1 norm of a field. Terms far smaller than it then need less accuracy."""
        squares = self.checked(name, inner(self.data, field, field, self.floor))
        mean = total(self.data.comm, squares.values) / total(self.data.comm, self.data.num_cells)
        self.floor = np.maximum(self.floor, 1e-3 * AGREEMENT * mean)
        return upper_root(squares)

    def divergence(self, flux: fem.Function) -> Array:
        """The L2 norm of f - div t."""
        data = self.data
        floor = self.floor * data.permeability.least / data.geometry.poincare_constants() ** 2
        return upper_root(self.checked("source", source_misfit(data, flux, floor)))

    def source(self, divergence: Array) -> Array:
        """C_P / sqrt(c) |f - div t|, given the `divergence`."""
        data = self.data
        return self._proven(
            divergence * data.geometry.poincare_constants() / np.sqrt(data.permeability.least)
        )

    def neumann(self, flux: fem.Function) -> Array:
        """The sum over the cell's Neumann sides of C_F / sqrt(c) |g_N - t . n|_F."""
        data, result = self.data, np.zeros(self.data.num_cells)
        trace = flux_basis(data.cell, degree_of(flux)).trace
        for sides, value in data.neumann:
            cells, facets = np.nonzero(sides)
            coefficients = data.spaces.read(flux, cells)
            leaks = size(np.matvec(trace[facets], coefficients)) > 1e-13 * size(coefficients)
            no_flow = isinstance(value, fem.Constant) and not value.value
            if no_flow and not anywhere(data.comm, leaks):
                continue
            misfit = (value - ufl.dot(flux, ufl.FacetNormal(data.mesh))) ** 2
            result += np.bincount(cells, self._on_sides(misfit, cells, facets), len(result))
        return self._proven(result)

    def _on_sides(self, misfit: ufl.core.expr.Expr, cells: Array, facets: Array) -> Array:
        data = self.data
        factor = data.geometry.trace_constants(cells, facets) ** 2 / data.permeability.least[cells]

        def evaluate(rules: Sequence[int], rows: Array) -> Array:
            points, weights = stack(data.cell.facet, rules)
            found = sample_sides(data.mesh, misfit, points, (cells[rows], facets[rows]))
            return factor[rows, None] * ((found.values * found.area) @ weights.T)

        found = settle(
            data.comm, evaluate, len(cells), FACET_RULES, rtol=AGREEMENT, floor=self.floor[cells]
        )
        return upper_root(self.checked("Neumann", found))

    def _proven(self, term: Array) -> Array:
        data = self.data
        unproven = 0.0 if data.geometry.affine else norm(data, term * data.geometry.unproven())
        if unproven**2 > total(data.comm, self.round_off):
            self.doubt("some cells are curved or nearly tangled, so not known to be convex")
        return term
