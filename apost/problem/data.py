"""The data of a problem as arrays: moments of f, u_D and g_N, with proven errors."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Conditional
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.functions import FunctionSpaces
from apost.mesh.geometry import EPSILON, Geometry, adjugate, det
from apost.mesh.quadrature import size
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere, largest, together, total
from apost.problem.boundary import Part
from apost.problem.coefficients import Range, positive_range
from apost.problem.conditions import Parts
from apost.problem.derivatives import dropped_derivative
from apost.problem.permeability import Permeability
from apost.problem.proof.continuity import sliver
from apost.problem.proof.evaluation import margin_of
from apost.problem.proof.integration import Integrals, integrate
from apost.problem.proof.translation import NoRule

CURE = "fit the mesh to it, or interpolate it"


class Equation(NamedTuple):
    """div sigma + c u = f with sigma = -K (grad u - g), and the conditions on facets, in UFL."""

    K: Expr
    f: Expr
    reaction: Expr
    gravity: Expr | None
    parts: Parts

    @property
    def expressions(self) -> list[Expr]:
        """All the data."""
        gravity = [] if self.gravity is None else [self.gravity]
        return [self.K, self.f, self.reaction, *gravity, *self.parts.expressions]


class Data:
    """A snapshot of a problem's data. Creating it, and its methods, are collective.

    Moments are taken against `ReferenceCell.polynomials`, so the first is a plain integral (of f
    and g_N) or a mean (of u_D). Those on sides have the shape (cells, facets, moments).

    Attributes:
        all_cells: The owned cells, as `Entities`.
        reaction, gravity: c and g; None if there is none.
        reaction_range: The range of c on each cell.
        is_dirichlet, is_neumann, is_robin, is_barrier: Masks of sides; no flow counts as Neumann.
        facet_range: That of alpha on each Robin side, and of R on each side of a barrier.
        lower_order: Whether there is a reaction, a Robin part or a barrier.
        floating: Whether nothing fixes u: no Dirichlet part, Robin part or reaction.
        reasons: Why the data integrated so far does not support a guarantee, by its name.
    """

    def __init__(
        self,
        topology: Topology,
        equation: Equation,
        quadrature_degree: int | None,
        like: Data | None = None,
    ) -> None:
        """It shares what follows from the mesh and K alone with data `like` it, if given."""
        self.topology, self.mesh, self.comm = topology, topology.mesh, topology.comm
        self.cell, self.num_cells = topology.cell, topology.num_cells
        self.K, self.f, reaction, self.gravity, parts = equation
        self.dirichlet, self.neumann, self.robin = parts.dirichlet, parts.neumann, parts.robin
        self.barriers = parts.barriers_that_are("finite")
        self.expressions = equation.expressions
        self.quadrature_degree = quadrature_degree
        self.cells = np.arange(self.num_cells, dtype=np.int32)
        self.geometry: Geometry = like.geometry if like else Geometry(topology)
        self.all_cells = Entities.of_cells(topology, self.geometry)
        self.spaces: FunctionSpaces = (
            like.spaces if like else FunctionSpaces(topology, self.geometry)
        )
        self.is_dirichlet, self.is_robin = parts.union(self.dirichlet), parts.union(self.robin)
        self.is_barrier = parts.union(self.barriers)
        self.is_neumann = topology.boundary & ~self.is_dirichlet & ~self.is_robin
        if anywhere(self.comm, topology.sealed):
            self.neumann = [*self.neumann, Part(topology.sealed, fem.Constant(self.mesh, 0.0))]
        self._moments: dict[str, tuple[int, Integrals]] = {}

        self.permeability: Permeability = (
            like.permeability if like else Permeability(self.K, self.all_cells)
        )
        self.reasons = {"K": self.permeability.reason} if self.permeability.reason else {}
        if anywhere(self.comm, folded := self.geometry.folded(topology)):
            self.reasons["mesh"] = f"the mesh folds over in {self.all_cells.worst_place(folded)}"
        #: Whether the metric is constant in each cell, so that polynomial rules are exact.
        self.uniform = self.geometry.affine and self.permeability.constant

        self.reaction_range = Range(*np.zeros((2, self.num_cells)))
        if not (isinstance(reaction, fem.Constant) and not reaction.value):
            self.reaction_range = self._range("reaction", self.all_cells, reaction)
        reacts = anywhere(self.comm, self.reaction_range.greatest > 0)
        self.reaction = reaction if reacts else None
        self.facet_range = self._facet_range()
        leaks, blocks = anywhere(self.comm, self.is_robin), anywhere(self.comm, self.is_barrier)
        self.lower_order = reacts or leaks or blocks
        self.floating = not (reacts or leaks or anywhere(self.comm, self.is_dirichlet))
        self._check_interior_data()

    def _range(self, name: str, entities: Entities, coefficient: Expr) -> Range:
        found = positive_range(name, entities, coefficient, or_zero=entities is self.all_cells)
        if found.reason:
            self.reasons.setdefault(name, found.reason)
        return found

    def _facet_range(self) -> Range:
        least, greatest = np.zeros((2, *self.is_robin.shape))
        named = [("alpha", part.sides, part.alpha) for part in self.robin]
        for name, sides, value in [*named, *(("R", *part) for part in self.barriers)]:
            least[sides], greatest[sides], _ = self._range(name, self.sides(sides), value)
        return Range(least, greatest)

    def _check_interior_data(self) -> None:
        """Refuse data on an interior facet that has another mean from each side."""
        named = [("u_D", *part) for part in self.dirichlet] + [("R", *p) for p in self.barriers]
        for sides, alpha, u_R in self.robin:
            named += [("alpha", sides, alpha), ("u_R", sides, u_R)]
        for name, sides, value in named:
            inside = sides & ~self.topology.boundary
            if isinstance(value, fem.Constant) or not anywhere(self.comm, inside):
                continue
            found = self._on_part(Part(inside, value), 0, weighted=False)
            mean, error = (self._spread(x.reshape(-1, 1), inside, 0)[..., 0] for x in found[:2])
            jump, links = np.abs(2 * mean - self.topology.links.combine(mean)), self.topology.links
            allowed = 2 * links.combine(error) + 1e-8 * largest(self.comm, np.abs(mean))
            if anywhere(self.comm, two_valued := jump > allowed):
                raise ValueError(
                    f"{name} differs between the two sides of an interior facet of "
                    f"{self.all_cells.worst_place(two_valued.any(axis=1))}. Give it one value."
                )

    @cached_property
    def centre_metric(self) -> Array:
        """|det J| J^-1 K J^-T at the centre of each cell: shape (cells, dim, dim)."""
        J, K = self.geometry.jacobian(self.cell.centre), self.permeability.centre
        rows = adjugate(J)
        weighted = rows * K if K.shape[1] == 1 else rows @ K
        return np.einsum("cik,cjk->cij", weighted, rows) / np.abs(det(J))[:, None, None]

    @cached_property
    def conductances(self) -> Array:
        """Roughly, what a unit potential drives through each side, and last into the reaction.

        The shape is (cells, facets + 1). Sides that are neither Robin nor barriers have zero.
        """
        found = np.zeros((self.num_cells, len(self.cell.facets) + 1))
        value = np.where(np.isfinite(self.facet_range.greatest), self.facet_range.greatest, 0)
        cells, facets = np.nonzero(value)
        share = np.where(self.topology.boundary, 1, 0.5)[cells, facets] * value[cells, facets]
        areas = np.linalg.norm(self.geometry.area_vectors(cells, facets), axis=1)
        found[cells, facets] = areas * np.where(self.is_robin[cells, facets], share, 1 / share)
        found[:, -1] = self.reaction_totals.values
        return found

    @cached_property
    def reaction_totals(self) -> Integrals:
        """The integral of c over each cell."""
        if self.reaction is None:
            return Integrals(*np.zeros((2, self.num_cells)))
        found = self.uptake(ufl.as_ufl(1), 0)
        return found._replace(values=found.values[:, 0].clip(min=0))

    def sides(self, mask: Array) -> Entities:
        """The sides in a mask of shape (cells, facets)."""
        return Entities.of_sides(self.topology, self.geometry, mask)

    def points_per_axis(self, needed: int) -> int:
        """`needed`, or more if the user's quadrature degree asks for more."""
        return max(needed, (self.quadrature_degree or 0) // 2 + 1)

    def source(self, degree: int) -> Array:
        """The moments of f on each cell. If nothing fixes u, they balance g_N exactly."""
        moments = self._cached("f", degree, self._source).values[:, : self.cell.dimension(degree)]
        if self.floating:
            moments = moments.copy()
            moments[:, 0] -= self._imbalance() * self.geometry.volumes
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

    def uptake(self, potential: Expr, degree: int) -> Integrals:
        """The moments of c times a potential on each cell."""
        cells = self.all_cells
        found = self._integrate(cells, self.reaction * potential * cells.measure, degree)
        if found.obstacle:
            self.reasons.setdefault("reaction", f"reaction {found.obstacle}: {CURE}")
        return found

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

    def dirichlet_values(self, points: Array) -> tuple[Array, Array]:
        """u_D at points of the reference facet, on each Dirichlet side; and its round-off."""
        values = np.empty((self.is_dirichlet.sum(), len(points)))
        nearby = np.zeros(len(values))
        for mask, value in self.dirichlet:
            rows, sides = mask[self.is_dirichlet], self.sides(mask)
            if isinstance(value, fem.Constant):
                values[rows] = value.value
            else:
                values[rows] = self._from_inside(sides, value, points)
                nearby[rows] = self._nearby(sides, value)[0] + size(values[rows])
        self._check_finite("u_D", values, np.nonzero(self.is_dirichlet)[0])
        return values, self.geometry.noise * nearby + EPSILON * size(values)

    def _from_inside(self, sides: Entities, value: Expr, points: Array) -> Array:
        """The values at points of the sides; or limits, if a `conditional` may switch at a wall."""
        if not (self.topology.has_walls and ufl.algorithms.extract_type(value, Conditional)):
            return self._on_sides(sides, value, points)[0]
        step = 4 * margin_of(self.geometry)
        near, far = (self._on_sides(sides, value, points, k * step)[0] for k in (1, 2))
        return 2 * near - far

    @staticmethod
    def _on_sides(sides: Entities, value: Expr, points: Array, margin: float = 0.0) -> Array:
        """The value and the area element: shape (2, sides, points)."""
        pair = ufl.as_vector([value, sides.measure])
        return sides.sample(pair, points, margin=margin).transpose(2, 0, 1)

    def _nearby(self, sides: Entities, value: Expr) -> tuple[Array, Array]:
        """The magnitude of a datum behind each side, which scales its round-off; and the area."""
        behind, area = self._on_sides(sides, value, sides.shape.rule(2)[0], margin=0.5)
        return size(np.nan_to_num(behind, posinf=0, neginf=0)), area[:, 0]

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

    def _integrate(
        self, entities: Entities, integrand: Expr, degree: int, floor: Array | float = 0.0
    ) -> Integrals:
        # A high degree makes for a small bound, which the errors of the moments must not disturb.
        rtol = max(
            10.0 ** -np.clip(10 + degree - (self.cell.dim == 3), 11, 14), 10 * self.geometry.noise
        )
        # Rules of simplices are cheap, and boundary facets are few.
        n = degree // 2 + (4 + self.cell.is_simplex if entities is self.all_cells else 8)
        return integrate(
            entities,
            integrand,
            self.points_per_axis(n),
            rtol=rtol,
            floor=floor,
            degree=degree,
        )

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
        for part in parts:
            found, rows = self._on_part(part, degree, name == "g_N"), part.sides[union]
            self._vet(name, self.sides(part.sides), part.value, found)
            values[rows], error[rows] = found.values, found.error
        return Integrals(values, error)

    def _on_part(self, part: Part, degree: int, weighted: bool) -> Integrals:
        sides = self.sides(part.sides)
        if isinstance(part.value, fem.Constant) and not (weighted and part.value.value):
            values = np.zeros((len(sides), self.cell.facet.dimension(degree)))
            values[:, 0] = part.value.value
            return Integrals(values, np.zeros(len(sides)))
        integrand = part.value * (sides.measure if weighted else 1)
        nearby, area = self._nearby(sides, part.value)
        floor = self.geometry.noise * nearby * area**weighted
        return self._integrate(sides, integrand, degree, floor)

    def _imbalance(self) -> float:
        """What f must lose, per unit volume, to match the boundary flux: round-off, or an error."""
        self.neumann_moments(0)
        source, outflow = self._moments["f"][1], self._moments["g_N"][1]
        produced, lost = (total(self.comm, x.values[:, 0]) for x in (source, outflow))
        scale = sum(total(self.comm, size(x.values)) for x in (source, outflow))
        unsure = sum(total(self.comm, x.error) for x in (source, outflow))
        unsure += max(1e-10, 100 * self.geometry.noise) * scale + total(
            self.comm, self._source_floor
        )
        if abs(produced - lost) > 10 * unsure and not self.reasons.keys() & {"f", "g_N"}:
            raise ValueError(
                f"With no Dirichlet part the sources must match the boundary flux, but f gives "
                f"{produced:.9g} and the outflow is {lost:.9g}: an imbalance of "
                f"{produced - lost:.6g}. Balance them, or fix u on part of the boundary."
                + " The opposite sign would fit: neumann is the outward flux -K grad u . n."
                * (abs(produced + lost) < 1e-3 * abs(lost))
            )
        return (produced - lost) / total(self.comm, self.geometry.volumes)
