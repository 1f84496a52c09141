"""The left-hand side of a problem: its cells, coefficients and kinds of sides, checked."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.functions import FunctionSpaces
from apost.mesh.geometry import Geometry, adjugate, det
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere, largest, total
from apost.problem.boundary import Part
from apost.problem.coefficients import Range, positive_range
from apost.problem.conditions import Parts
from apost.problem.derivatives import vanished_derivative
from apost.problem.permeability import Permeability
from apost.problem.snapshot import Snapshot
from apost.proof.integration import Integrals, integrate

CURE = "fit the mesh to it, or interpolate it"


class Bores(NamedTuple):
    """The wells of given potential, which take `index` times (u - `potential`) from a unit volume.

    Attributes:
        index, potential: Those two. The problem's c and f hold their terms.
        other_reaction: What c is without them.
    """

    index: Expr
    potential: Expr
    other_reaction: Expr


class Equation(NamedTuple):
    """div sigma + c u = f with sigma = -K (grad u - g), and the conditions on facets, in UFL.

    Attributes:
        f_vanished: Whether UFL has simplified the source that was given to zero.
    """

    K: Expr
    f: Expr
    reaction: Expr
    gravity: Expr | None
    parts: Parts
    bores: Bores | None = None
    f_vanished: bool = False

    @property
    def expressions(self) -> list[Expr]:
        """All the data."""
        gravity = [] if self.gravity is None else [self.gravity]
        return [self.K, self.f, self.reaction, *gravity, *self.parts.expressions]

    def mapped(self, sides: Callable[[Array], Array], datum: Callable[[Expr], Expr]) -> Equation:
        """The same equation, with one function applied to each mask and another to each datum."""
        return Equation(
            datum(self.K),
            datum(self.f),
            datum(self.reaction),
            None if self.gravity is None else datum(self.gravity),
            self.parts.mapped(sides, datum),
            self.bores and Bores(*map(datum, self.bores)),
            self.f_vanished,
        )


class Medium:
    """All that the operator depends on, frozen. Creating it, and its methods, are collective.

    Its expressions hold copies of the user's Constants and Functions, and its geometry a copy of
    the coordinates. So whatever is proven of it stays true.

    Attributes:
        snapshot: Those copies.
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
        like: Medium | None = None,
    ) -> None:
        """It shares what follows from the mesh and K alone with one `like` it, if given."""
        self.topology, self.mesh, self.comm = topology, topology.mesh, topology.comm
        self.cell, self.num_cells = topology.cell, topology.num_cells
        self.snapshot: Snapshot = Snapshot(
            self.comm, equation.expressions, like.snapshot if like else None
        )
        equation = equation.mapped(lambda sides: sides, self.snapshot.frozen)
        self.K, self.f, self.gravity = equation.K, equation.f, equation.gravity
        self.bores, reaction, parts = equation.bores, equation.reaction, equation.parts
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

        self.permeability: Permeability = (
            like.permeability if like else Permeability(self.K, self.all_cells)
        )
        self.reasons = {"K": self.permeability.reason} if self.permeability.reason else {}
        if equation.f_vanished and (reason := vanished_derivative(self.K)):
            self.reasons["f"] = reason
        #: Whether the metric is constant in each cell, so that polynomial rules are exact.
        self.uniform = self.geometry.affine and self.permeability.constant

        self.reaction_range = Range(*np.zeros((2, self.num_cells)))
        if not (isinstance(reaction, fem.Constant) and not reaction.value):
            # Beside diffusion over the whole domain, a reaction of this size is of no account.
            zero = -1e-9 * largest(self.comm, -self.permeability.least) / self.extent**2
            self.reaction_range = self._range("reaction", self.all_cells, reaction, zero)
        reacts = anywhere(self.comm, self.reaction_range.greatest > 0)
        self.reaction = reaction if reacts else None
        self.facet_range = self._facet_range()
        leaks, blocks = anywhere(self.comm, self.is_robin), anywhere(self.comm, self.is_barrier)
        self.lower_order = reacts or leaks or blocks
        self.floating = not (reacts or leaks or anywhere(self.comm, self.is_dirichlet))

    def _range(
        self, name: str, entities: Entities, coefficient: Expr, zero: float | None = None
    ) -> Range:
        found = positive_range(name, entities, coefficient, zero=zero)
        if found.reason:
            self.reasons.setdefault(name, found.reason)
        return found

    def _facet_range(self) -> Range:
        least, greatest = np.zeros((2, *self.is_robin.shape))
        named = [("alpha", part.sides, part.alpha) for part in self.robin]
        for name, sides, value in [*named, *(("R", *part) for part in self.barriers)]:
            least[sides], greatest[sides], _ = self._range(name, self.sides(sides), value)
        return Range(least, greatest)

    @cached_property
    def extent(self) -> float:
        """The sum of the sides of the domain's bounding box."""
        return float((self.geometry.frame.high - self.geometry.frame.low).sum())

    @cached_property
    def volume(self) -> float:
        """That of the domain."""
        return total(self.comm, self.geometry.volumes)

    @cached_property
    def noise(self) -> Array:
        """Each cell's relative round-off: of positions if the data read them, else of shapes."""
        if any(ufl.algorithms.extract_type(e, ufl.SpatialCoordinate) for e in self.expressions):
            return np.maximum(self.geometry.resolution, self.geometry.shape_noise)
        return self.geometry.shape_noise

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

    def uptake(self, potential: Expr, degree: int) -> Integrals:
        """The moments of c times a potential on each cell."""
        cells = self.all_cells
        return self._integrate(cells, self.reaction * potential * cells.measure, degree)

    def _integrate(
        self, entities: Entities, integrand: Expr, degree: int, floor: Array | float = 0.0
    ) -> Integrals:
        # A high degree makes for a small bound, which the errors of the moments must not disturb.
        digits = 10 + degree if self.cell.dim == 2 else 9 + degree
        rtol = 10.0 ** -min(max(digits, 11), 14)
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
