"""The data of a problem as arrays: moments of f, u_D and g_N, with proven errors."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.quadrature import size
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere, largest, together, total
from apost.problem.boundary import Part
from apost.problem.derivatives import dropped_derivative
from apost.problem.medium import CURE, Equation, Medium
from apost.problem.side_values import ValueRange, from_inside, magnitude_behind, value_range
from apost.proof.continuity import sliver
from apost.proof.integration import Integrals
from apost.proof.translation import NoRule

#: With nothing to fix u, the integrals of f and g_N must be proven to this share of them.
_BALANCED = 1e-9


class Data(Medium):
    """A problem's data, frozen. Creating it, and its methods, are collective.

    Moments are taken against `ReferenceCell.polynomials`, so the first is a plain integral (of f
    and g_N) or a mean (of u_D and u_R). Those on sides have the shape (cells, facets, moments).
    """

    def __init__(
        self,
        topology: Topology,
        equation: Equation,
        quadrature_degree: int | None,
        like: Medium | None = None,
    ) -> None:
        super().__init__(topology, equation, quadrature_degree, like)
        self._moments: dict[str, tuple[int, Integrals]] = {}
        #: The Neumann parts that are not simply without flow, and their sides.
        self.inflows = [part for part in self.neumann if not _is_zero(part.value)]
        self.has_inflow = equation.parts.union(self.inflows)
        self._check_interior_data()

    def unproven(self) -> dict[str, str]:
        """Why the data are not proven to be as the bounds need them, by the name of a datum."""
        for moments in (
            self.source,
            self.dirichlet_moments,
            self.neumann_moments,
            self.robin_moments,
        ):
            moments(0)  # each datum is vetted when it is first integrated
        if self.reaction_totals.obstacle:
            self.reasons.setdefault("reaction", f"reaction {self.reaction_totals.obstacle}: {CURE}")
        if self.floating and not self._is_known_to_balance:
            self.reasons.setdefault("f", f"with no Dirichlet part, f or g_N is too rough: {CURE}")
        return dict(self.reasons)

    @cached_property
    def _is_known_to_balance(self) -> bool:
        """Whether the integrals of f and g_N are close enough to tell that a solution exists."""
        comm, cells = self.comm, self.all_cells
        unsure = total(comm, self.error("f")) + total(comm, self.error("g_N"))
        given = total(comm, abs(self.source(0))) + total(comm, abs(self.neumann_moments(0)))
        if unsure > _BALANCED * given:  # f may cancel within each cell
            points, weights = self.cell.rule(3)
            given += total(comm, cells.sample(abs(self.f) * cells.measure, points) @ weights)
        return unsure <= _BALANCED * given + total(comm, self._source_floor)

    def _check_interior_data(self) -> None:
        """Refuse data on an interior facet that differs between its two sides."""
        named = [("u_D", *part) for part in self.dirichlet] + [("R", *p) for p in self.barriers]
        for sides, alpha, u_R in self.robin:
            named += [("alpha", sides, alpha), ("u_R", sides, u_R)]
        for name, sides, value in named:
            inside = sides & ~self.topology.boundary
            if isinstance(value, fem.Constant) or not anywhere(self.comm, inside):
                continue
            seen, links = value_range(self, [Part(inside, value)]), self.topology.links
            found = self._on_part(
                Part(inside, value - fem.Constant(self.mesh, seen.least)), 3, False, seen
            )
            # The mean and the norm of the moments do not depend on a side's orientation.
            both, error = np.zeros((*inside.shape, 2)), np.zeros(inside.shape)
            both[inside] = np.column_stack(
                [found.values[:, 0], np.linalg.norm(found.values, axis=1)]
            )
            error[inside] = found.error
            jump = np.abs(2 * both - links.combine(both)).max(axis=2)
            allowed = 100 * (links.combine(error) + seen.round_off) + 1e-8 * seen.variation
            if anywhere(self.comm, two_valued := jump > allowed):
                raise ValueError(
                    f"{name} differs between the two sides of an interior facet of "
                    f"{self.all_cells.worst_place(two_valued.any(axis=1))}. Give it one value."
                )

    def source(self, degree: int) -> Array:
        """The moments of f on each cell. If nothing fixes u, they balance g_N exactly."""
        moments = self._cached("f", degree, self._source).values[:, : self.cell.dimension(degree)]
        if self.floating:
            moments = moments.copy()
            moments[:, 0] -= self._imbalance()
        return moments

    def dirichlet_moments(self, degree: int) -> Array:
        """The L2 projection of u_D on each side's reference facet, zero off the Dirichlet part."""
        found = self._cached("u_D", degree, lambda k: self._on_parts("u_D", self.dirichlet, k))
        return self._spread(found.values, self.is_dirichlet, degree)

    def neumann_moments(self, degree: int) -> Array:
        """The moments of g_N on each side, zero off the Neumann part."""
        found = self._cached("g_N", degree, lambda k: self._on_parts("g_N", self.neumann, k))
        return self._spread(found.values, self.is_neumann, degree)

    def robin_moments(self, degree: int) -> Array:
        """The L2 projection of u_R on each side's reference facet, zero off the Robin part."""
        parts = [Part(part.sides, part.value) for part in self.robin]
        found = self._cached("u_R", degree, lambda k: self._on_parts("u_R", parts, k))
        return self._spread(found.values, self.is_robin, degree)

    def error(self, name: str) -> Array:
        """A bound on the error of the moments of "f" (per cell), or of a datum on sides.

        Against a polynomial of a degree that was asked for, they err by at most this times its
        largest magnitude.
        """
        error = self._moments[name][1].error
        if name == "f":
            return error
        return self._spread(error[:, None], self._sides_of(name), 0)[..., 0]

    def _sides_of(self, name: str) -> Array:
        return {"u_D": self.is_dirichlet, "g_N": self.is_neumann, "u_R": self.is_robin}[name]

    def moments(self, density: Expr, degree: int) -> Array:
        """The moments of any scalar on each cell. Only those of f bear on the guarantee."""
        if density == self.f:
            return self.source(degree)
        return self._integrate(self.all_cells, density * self.all_cells.measure, degree).values

    def side_moments(
        self, density: Expr, sides: Array, degree: int, *, weighted: bool = True
    ) -> Array:
        """The moments of any scalar on a mask of sides, and zero on the others.

        Unless `weighted`, they are taken on the reference facet, without the area element.
        """
        for part in self.neumann if weighted else self.dirichlet:
            if part.value == density and not anywhere(self.comm, sides & ~part.sides):
                known = self.neumann_moments if weighted else self.dirichlet_moments
                return known(degree) * sides[..., None]
        found = self._on_part(Part(sides, density), degree, weighted)
        return self._spread(found.values, sides, degree)

    def dirichlet_values(self, points: Array) -> Array:
        """u_D at points of the reference facet: shape (Dirichlet sides, points)."""
        values = np.empty((self.is_dirichlet.sum(), len(points)))
        for mask, value in self.dirichlet:
            rows = mask[self.is_dirichlet]
            if isinstance(value, fem.Constant):
                values[rows] = value.value
            else:
                values[rows] = from_inside(self, Part(mask, value), points)
        self._check_finite("u_D", values, np.nonzero(self.is_dirichlet)[0])
        return values

    @cached_property
    def dirichlet_range(self) -> ValueRange:
        """The range of u_D."""
        return value_range(self, self.dirichlet)

    def _check_finite(self, name: str, values: Array, cells: Array) -> None:
        with together(self.comm):
            if (bad := cells[~np.isfinite(values).all(axis=1)]).size:
                raise ValueError(
                    f"{name} is not finite in the cell at {self.geometry.place(bad[0])}."
                )

    def _spread(self, values: Array, sides: Array, degree: int) -> Array:
        result = np.zeros((*sides.shape, self.cell.facet.dimension(degree)))
        result[sides] = values[:, : result.shape[2]]
        return result

    def _cached(self, name: str, degree: int, compute: Callable[[int], Integrals]) -> Integrals:
        if self._moments.get(name, (-1,))[0] < degree:
            self._moments[name] = degree, compute(degree)
        return self._moments[name][1]

    def _vet(self, name: str, entities: Entities, datum: Expr, found: Integrals) -> None:
        """Refuse a datum that is not finite, and note one whose moments are not proven."""
        self._check_finite(name, found.values, entities.cells)
        if found.obstacle:
            self.reasons.setdefault(name, f"{name} {found.obstacle}: {CURE}")
        elif name not in self._moments:
            with suppress(NoRule):
                if place := sliver(entities, datum):
                    self.reasons[name] = f"{name} has a layer too thin to be integrated in {place}"

    @cached_property
    def _source_floor(self) -> Array:
        """The round-off of the flux through each cell: an f that cancels to zero stays below it."""
        potential = largest(self.comm, np.abs(self.dirichlet_moments(0)))
        outflow = largest(self.comm, np.abs(self.neumann_moments(0)))
        conductance = self.permeability.greatest * self.geometry.diameters ** (self.cell.dim - 2)
        return 1e-14 * (conductance * potential + outflow)

    def _source(self, degree: int) -> Integrals:
        cells = self.all_cells
        if "f" not in self._moments and (reason := dropped_derivative(self.f, cells)):
            self.reasons["f"] = reason
        found = self._integrate(cells, self.f * cells.measure, degree, self._source_floor)
        self._vet("f", cells, self.f, found)
        return found

    def _on_parts(self, name: str, parts: list[Part], degree: int) -> Integrals:
        union = self._sides_of(name)
        values = np.zeros((union.sum(), self.cell.facet.dimension(degree)))
        error = np.zeros(len(values))
        seen = None
        if name != "g_N":
            seen = self.dirichlet_range if name == "u_D" else value_range(self, parts)
        for sides, datum in parts:
            level = 0.0
            if seen and not isinstance(datum, fem.Constant):
                # A potential is integrated above its least value, so that its level hides nothing.
                level = float(seen.least)
                datum = datum - fem.Constant(self.mesh, level)
            found = self._on_part(Part(sides, datum), degree, name == "g_N", seen)
            self._vet(name, self.sides(sides), datum, found)
            found.values[:, 0] += level
            values[sides[union]], error[sides[union]] = found.values, found.error
        return Integrals(values, error)

    def _on_part(
        self, part: Part, degree: int, weighted: bool, seen: ValueRange | None = None
    ) -> Integrals:
        """A datum's moments, to its round-off: by the range `seen`, or by its values nearby."""
        sides = self.sides(part.sides)
        if isinstance(part.value, fem.Constant) and not (weighted and part.value.value):
            values = np.zeros((len(sides), self.cell.facet.dimension(degree)))
            values[:, 0] = part.value.value
            return Integrals(values, np.zeros(len(sides)))
        if seen:
            return self._integrate(sides, part.value, degree, seen.round_off)
        nearby, area = magnitude_behind(sides, part.value)
        floor = self.geometry.resolution[sides.cells] * nearby * area**weighted
        return self._integrate(
            sides, part.value * (sides.measure if weighted else 1), degree, floor
        )

    def _imbalance(self) -> Array:
        """What f must lose in each cell to match the boundary flux: round-off, or an error.

        A cell's share is that of its own data. An even one would swamp the flow where K is small.
        """
        self.neumann_moments(0)
        source, outflow = self._moments["f"][1], self._moments["g_N"][1]
        produced, lost = (total(self.comm, x.values[:, 0]) for x in (source, outflow))
        scale = sum(total(self.comm, size(x.values)) for x in (source, outflow))
        unsure = sum(total(self.comm, x.error) for x in (source, outflow))
        unsure += max(1e-10, 100 * self.geometry.noise) * scale
        unsure += total(self.comm, self._source_floor)
        if abs(produced - lost) > 10 * unsure and not self.reasons.keys() & {"f", "g_N"}:
            raise ValueError(
                f"With no Dirichlet part the sources must match the boundary flux, but f gives "
                f"{produced:.9g} and the outflow is {lost:.9g}: an imbalance of "
                f"{produced - lost:.6g}. Balance them, or fix u on part of the boundary."
                + " The opposite sign would fit: neumann is the outward flux -K grad u . n."
                * (abs(produced + lost) < 1e-3 * abs(lost))
            )
        given = np.abs(source.values[:, 0]) + np.abs(self.neumann_moments(0)).sum(axis=(1, 2))
        return (produced - lost) * given / (total(self.comm, given) or 1.0)


def _is_zero(datum: Expr) -> bool:
    return isinstance(datum, fem.Constant) and not datum.value
