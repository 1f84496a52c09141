"""The data of a problem as arrays: moments of f, u_D and g_N, integrated until they settle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.mesh.functions import FunctionSpaces
from apost.mesh.geometry import EPSILON, Geometry
from apost.mesh.quadrature import (
    FACET_RULES,
    Settled,
    is_cellwise_constant,
    ladder,
    sample,
    sample_sides,
    settle,
    size,
    stack,
)
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere, largest, together, total
from apost.problem.boundary import Part
from apost.problem.permeability import Permeability
from apost.problem.probing import conditions, probe

_CURE = "fit the mesh to it, or interpolate it"


class Data:
    """A snapshot of a problem's data. Creating it, and its methods, are collective.

    Moments are taken against `ReferenceCell.polynomials`, so the first is a plain integral (of f
    and g_N) or a mean (of u_D).

    Attributes:
        is_dirichlet, is_neumann: Masks of sides; no flow counts as Neumann.
        floating: Whether there is no Dirichlet side on any rank.
        doubts: Why the data sampled so far may not support a guarantee, by name.
    """

    def __init__(
        self,
        topology: Topology,
        K: Expr,
        f: Expr,
        dirichlet: list[Part],
        neumann: list[Part],
        quadrature_degree: int | None,
    ) -> None:
        self.topology, self.mesh, self.comm = topology, topology.mesh, topology.comm
        self.cell, self.num_cells = topology.cell, topology.num_cells
        self.K, self.f, self.dirichlet, self.neumann = K, f, dirichlet, neumann
        self.quadrature_degree = quadrature_degree
        self.cells = np.arange(self.num_cells, dtype=np.int32)
        self.geometry = Geometry(topology)
        self.spaces = FunctionSpaces(topology, self.geometry)
        self.is_dirichlet = topology.boundary & np.any([p.sides for p in dirichlet], axis=0)
        self.is_neumann = topology.boundary & ~self.is_dirichlet
        self.floating = not anywhere(self.comm, self.is_dirichlet)
        self.doubts: dict[str, str] = {}
        self._rtol = max(1e-10, 100 * self.geometry.noise)
        self._moments: dict[str, tuple[int, Settled]] = {}

        self.suspect_K = self._probe("K", K, np.zeros(self.num_cells))
        self.permeability = Permeability(K, topology, self.geometry, self.suspect_K)
        self._doubt("K", self.permeability.agreed)
        #: Whether the metric is constant in each cell, so that polynomial rules are exact.
        self.uniform = self.geometry.affine and self.permeability.constant

    @cached_property
    def suspect(self) -> Array:
        """The cells in which K or f has a feature that a coarse rule misses."""
        return self.suspect_K | self._probe("f", self.f, self._source_floor / self.geometry.volumes)

    @cached_property
    def _source_floor(self) -> Array:
        """The round-off of the flux through each cell: an f that cancels to zero stays below it."""
        potential = largest(self.comm, np.abs(self.dirichlet_moments(0)))
        outflow = largest(self.comm, np.abs(self.neumann_moments(0)))
        conductance = self.permeability.greatest * self.geometry.diameters ** (self.cell.dim - 2)
        return 1e-14 * (conductance * potential + outflow)

    def points_per_axis(self, needed: int) -> int:
        """`needed`, or more if the user's quadrature degree asks for more."""
        return max(needed, (self.quadrature_degree or 0) // 2 + 1)

    def source(self, degree: int) -> Array:
        """The moments of f on each cell. With no Dirichlet part, they balance g_N exactly."""
        moments = self._cached("f", degree, self._source).values[:, : self.cell.dimension(degree)]
        if self.floating:
            moments = moments.copy()
            moments[:, 0] -= self._imbalance() * self.geometry.volumes
        return moments

    def moments(self, density: Expr, degree: int) -> Array:
        """The moments of any scalar on each cell. Only those of f bear on the guarantee."""
        if density is self.f:
            return self.source(degree)
        return self._source(degree, density).values

    def side_moments(
        self, density: Expr, sides: Array, degree: int, *, weighted: bool = True
    ) -> Array:
        """The moments of any scalar on a mask of sides: shape (cells, facets, moments).

        Unless `weighted`, they are taken on the reference facet, without the area element.
        """
        found = self._on_part(Part(sides, density), degree, weighted)
        return self._spread(found.values, sides, degree)

    def dirichlet_moments(self, degree: int) -> Array:
        """The L2 projection of u_D on each side's reference facet, zero off the Dirichlet part."""
        found = self._cached("u_D", degree, lambda k: self._on_sides(self.dirichlet, k, False))
        return self._spread(found.values, self.is_dirichlet, degree)

    def neumann_moments(self, degree: int) -> Array:
        """The moments of g_N on each side, zero off the Neumann part."""
        found = self._cached("g_N", degree, lambda k: self._on_sides(self.neumann, k, True))
        return self._spread(found.values, self.is_neumann, degree)

    def dirichlet_values(self, points: Array) -> tuple[Array, Array]:
        """u_D at points of the reference facet, on each Dirichlet side; and its round-off."""
        values = np.empty((self.is_dirichlet.sum(), len(points)))
        nearby = np.zeros(len(values))
        for sides, value in self.dirichlet:
            rows = sides[self.is_dirichlet]
            if isinstance(value, fem.Constant):
                values[rows] = value.value
            else:
                values[rows], _, nearby[rows] = sample_sides(
                    self.mesh, value, points, np.nonzero(sides)
                )
        self._check_finite("u_D", values, np.nonzero(self.is_dirichlet)[0])
        return values, self.geometry.noise * nearby + EPSILON * size(values)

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

    def _cached(self, name: str, degree: int, compute: Callable[[int], Settled]) -> Settled:
        if self._moments.get(name, (-1,))[0] < degree:
            found = compute(degree)
            sides = {"u_D": self.is_dirichlet, "g_N": self.is_neumann}.get(name)
            cells = self.cells if sides is None else np.nonzero(sides)[0]
            self._check_finite(name, found.values, cells)
            self._doubt(name, found.agreed)
            self._moments[name] = degree, found
        return self._moments[name][1]

    def _doubt(self, name: str, agreed: bool) -> None:
        if not agreed:
            self.doubts.setdefault(name, f"two quadrature rules disagree on {name}: {_CURE}")

    def _doubt_jump(self, name: str, cells: Array) -> None:
        places = self.comm.allgather([self.geometry.place(cell) for cell in cells[:1]])
        if place := next(filter(None, places), None):
            self.doubts[name] = f"a condition in {name} changes in the cell at {place[0]}: {_CURE}"

    def _source(self, degree: int, f: Expr | None = None) -> Settled:
        f = self.f if f is None else f
        density = f * abs(ufl.JacobianDeterminant(self.mesh)) * self.cell.volume
        floor = np.zeros(self.num_cells)

        def evaluate(rules: Sequence[int], cells: Array) -> Array:
            points, weights = stack(self.cell, rules)
            table = weights[..., None] * self.cell.polynomials(degree, points)

            def digest(values: Array) -> Array:
                return np.column_stack([size(values), values @ np.hstack(list(table))])

            found = sample(self.mesh, density, points, cells, digest)
            floor[cells] = self._source_floor[cells] + 1e-14 * found[:, 0]  # moments may cancel
            return found[:, 1:].reshape(len(cells), len(rules), table.shape[2])

        rules = ladder(self.points_per_axis(max(degree + 2, 3)), self.cell.dim)
        if is_cellwise_constant(f):
            rules = rules[:1]
        found = settle(
            self.comm, evaluate, self.num_cells, rules,
            rtol=self._rtol, floor=floor, suspect=self.suspect, slack=1e3,
        )  # fmt: skip
        return found._replace(change=found.change + floor)

    def _on_sides(self, parts: list[Part], degree: int, weighted: bool) -> Settled:
        union = self.is_neumann if weighted else self.is_dirichlet
        values = np.zeros((union.sum(), self.cell.facet.dimension(degree)))
        change, agreed = np.zeros(len(values)), True
        for part in parts:
            rows = part.sides[union]
            if isinstance(part.value, fem.Constant) and not (weighted and part.value.value):
                values[rows, 0] = part.value.value
            else:
                values[rows], change[rows], settled = self._on_part(part, degree, weighted)
                agreed &= settled
        return Settled(values, change, agreed)

    def _on_part(self, part: Part, degree: int, weighted: bool) -> Settled:
        facet, (cells, facets) = self.cell.facet, np.nonzero(part.sides)
        floor = np.zeros(len(cells))

        def evaluate(rules: Sequence[int], rows: Array) -> Array:
            points, weights = stack(facet, rules)
            found = sample_sides(self.mesh, part.value, points, (cells[rows], facets[rows]))
            area = found.area if weighted else np.ones_like(found.area)
            floor[rows] = 100 * self.geometry.noise * found.nearby * (area @ weights[0])
            table = weights[..., None] * facet.polynomials(degree, points)
            return np.tensordot(found.values * area, table, axes=(1, 1))

        if conditions(part.value):
            self._probe_sides("g_N" if weighted else "u_D", part)
        return settle(
            self.comm, evaluate, len(cells), FACET_RULES, rtol=self._rtol, floor=floor, slack=1e3
        )

    def _probe(self, name: str, expression: Expr, floor: Array) -> Array:
        """The cells on which a dense rule sees more of the expression than a sparse one."""

        def sampler(e: Expr, points: Array, cells: Array, digest: Callable) -> Array:
            points = self.cell.inside(points, self.geometry.margin)
            return sample(self.mesh, e, points, cells, digest)

        hidden, cut = probe(self.cell, sampler, expression, self._rtol, floor)
        self._doubt_jump(name, self.cells[cut])
        return hidden

    def _probe_sides(self, name: str, part: Part) -> None:
        cells, facets = np.nonzero(part.sides)

        def sampler(e: Expr, points: Array, rows: Array, digest: Callable) -> Array:
            sides = cells[rows], facets[rows]
            return digest(sample_sides(self.mesh, e, points, sides, self.geometry.margin).values)

        _, cut = probe(self.cell.facet, sampler, part.value, self._rtol, np.zeros(len(cells)))
        self._doubt_jump(name, cells[cut])

    def _imbalance(self) -> float:
        """What f must lose, per unit volume, to match the boundary flux: round-off, or an error."""
        self.neumann_moments(0)
        source, outflow = self._moments["f"][1], self._moments["g_N"][1]
        produced, lost = (total(self.comm, x.values[:, 0]) for x in (source, outflow))
        scale = sum(total(self.comm, size(x.values)) for x in (source, outflow))
        unsure = sum(total(self.comm, x.change) for x in (source, outflow))
        unsure += self._rtol * scale
        if abs(produced - lost) > 10 * unsure:
            raise ValueError(
                f"With no Dirichlet part the sources must match the boundary flux, but f gives "
                f"{produced:.9g} and the outflow is {lost:.9g}: an imbalance of "
                f"{produced - lost:.6g}. Balance them, or fix u on part of the boundary."
            )
        return (produced - lost) / total(self.comm, self.geometry.volumes)
