"""The boundary value problem."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Integral
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from apost.mesh.submeshes import Restriction
from apost.mesh.topology import Topology
from apost.mesh.transfer import MeshTransfer
from apost.parallel import anywhere, together
from apost.problem.boundary import Boundary, Part, Where
from apost.problem.completions import Completions
from apost.problem.conditions import RobinPart, check_barriers_given, locate_parts
from apost.problem.conversion import Converter, has_vanished
from apost.problem.data import Data
from apost.problem.derivatives import vanished_derivative
from apost.problem.fingerprint import fingerprint
from apost.problem.medium import Equation
from apost.problem.wells import Well

_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


class Problem:
    """The problem div sigma + c u = f, with flux sigma = -K (grad u - g). Collective.

    All data may be numbers, UFL expressions, Constants or Functions, of this mesh or of the one
    that it is a submesh of. Changes to a Constant or a Function are seen by the next `solve` or
    `estimate`. Boundary that no condition names has no flow. With no Dirichlet part, Robin part or
    reaction, u has zero mean.

    `K`, `f`, `reaction` and `gravity` may also be ``{cell tag: value}``, with the key None for all
    other cells. Without that key, `f` and `reaction` are zero there.

    Args:
        mesh: Triangles, quadrilaterals, tetrahedra or hexahedra.
        K: A positive scalar, or a symmetric positive definite matrix.
        f: The source.
        dirichlet: Values of u, as ``{where: value}`` or as one value for all the boundary that
            the others leave. `where` is a tag in `facet_tags`, a tuple of tags, a marker
            ``x -> bool`` that holds at all vertices of a boundary facet, or an `Interior` one.
            A list of DOLFINx's `DirichletBC` fixes the facets all of whose dofs it holds.
        neumann: Values of the outward flux sigma . n on the boundary, given in the same way.
        facet_tags: The tags that `where` refers to.
        quadrature_degree: The degree of the rule that integrates K in the solvers, and of the
            first rule tried on other data. By default it follows the method's degree.
        cell_tags: The tags that the data and `MeanPotential` refer to.
        reaction: The coefficient c, which is zero or more.
        gravity: The vector g.
        robin: Pairs (alpha, u_R), given as `dirichlet` is, for sigma . n = alpha (u - u_R) with
            alpha > 0. On interior facets, that much leaves the domain.
        barriers: ``{where: R}`` for interior facets, across which u drops by R sigma . n along n.
            An R of ``inf`` seals them. Here a plain marker selects interior facets.
        wells: A list of `Well`. They become a part of the attributes `f` and `reaction`.

    Attributes:
        dirichlet, neumann, robin, barriers: ``{where: UFL value}``, or a pair of values; the key
            None stands for the remaining boundary.
    """

    def __init__(
        self,
        mesh: Mesh,
        K: Any = 1.0,
        f: Any = 0.0,
        dirichlet: Any = None,
        neumann: Any = None,
        facet_tags: MeshTags | None = None,
        quadrature_degree: int | None = None,
        *,
        cell_tags: MeshTags | None = None,
        reaction: Any = 0.0,
        gravity: Any = None,
        robin: Any = None,
        barriers: Mapping[Where, Any] | None = None,
        wells: Sequence[Well] = (),
    ) -> None:
        _check_mesh(mesh)
        check_barriers_given(mesh, barriers)
        dim = mesh.topology.dim
        self.mesh = mesh
        self.facet_tags = _check_tags(mesh, facet_tags, dim - 1, "facet_tags")
        self.cell_tags = _check_tags(mesh, cell_tags, dim, "cell_tags")
        if quadrature_degree is not None:
            check_integer("quadrature_degree", quadrature_degree, 0, 128)
        self.quadrature_degree = quadrature_degree

        topology = Topology(mesh)
        for reason in topology.reasons:
            warnings.warn(f"No bound on this mesh is guaranteed: {reason}.", stacklevel=2)
        given = Converter(topology, self.cell_tags)
        self.K = given.in_cells(K, "K", (), (dim, dim))
        self.f, self._f_vanished = given.in_cells(f, "f", (), rest=0.0), has_vanished(f)
        self.reaction = given.in_cells(reaction, "reaction", (), rest=0.0)
        self.gravity = None if gravity is None else given.in_cells(gravity, "gravity", (dim,))
        self.dirichlet = given.conditions(dirichlet, "dirichlet")
        self.neumann = given.conditions(neumann, "neumann")
        self.robin, self.barriers = given.robin(robin), given.barriers(barriers)
        self._restriction = given.restriction
        self.boundary = Boundary(topology, self.facet_tags)
        conditions = self.dirichlet, self.neumann, self.robin, self.barriers
        self._parts = locate_parts(topology, self.boundary, *conditions)
        self.topology, self._walls = self._parts.cut(topology), self._parts.walls
        self.completions = Completions(topology, self.K, self.gravity, wells)
        self.f, self.reaction = self.completions.added_to(self.f, self.reaction)
        self.wells, self._fingerprint = self.completions.wells, b""
        self.data()

    @property
    def _equation(self) -> Equation:
        return Equation(self.K, self.f, self.reaction, self.gravity, self._parts)

    def transferred(self, transfer: MeshTransfer) -> Problem:
        """This problem on a new mesh, whose facets keep their parents' conditions. Collective."""
        if not all(transfer.follows(part.sides) for part in self._parts.all):
            raise ValueError("The new mesh follows the boundary parts of another problem.")
        self._restriction.update()
        old = self._equation.expressions
        moved = dict(zip(map(id, old), transfer.expressions(old), strict=True))
        new = copy(self)
        new.mesh, new._restriction = transfer.mesh, Restriction(transfer.mesh)
        new.K, new.f, new.reaction = (moved[id(x)] for x in (self.K, self.f, self.reaction))
        new.gravity = None if self.gravity is None else moved[id(self.gravity)]
        new.dirichlet = {where: moved[id(value)] for where, value in self.dirichlet.items()}
        new.neumann = {where: moved[id(value)] for where, value in self.neumann.items()}
        new.robin = {w: (moved[id(a)], moved[id(b)]) for w, (a, b) in self.robin.items()}
        new.barriers = {where: moved[id(R)] for where, R in self.barriers.items()}
        new.completions = self.completions.transferred(transfer, new.gravity)
        new.facet_tags, new.cell_tags = (
            None if tags is None else transfer.tags(tags)
            for tags in (self.facet_tags, self.cell_tags)
        )
        topology = Topology(new.mesh)
        new.boundary = self.boundary.transferred(transfer, topology, new.facet_tags)
        new._parts = self._parts.mapped(transfer.side_values, lambda datum: moved[id(datum)])
        new.topology, new._walls, new._fingerprint = new._parts.cut(topology), new._parts.walls, b""
        new.data()
        return new

    def adjoint(self, f: Expr, weight: Part) -> Problem:
        """The problem with this one's operator, the source `f`, and no gravity or Neumann flux.

        Its u_D and u_R are the `weight`'s value on the weight's sides, and zero on the others.
        """
        parts, other, zero = self._parts, copy(self), fem.Constant(self.mesh, 0.0)
        fixed, pieces = parts.union(parts.dirichlet), (weight, Part(~weight.sides, zero))
        robin = [RobinPart(p.sides & m, p.alpha, z) for p in parts.robin for m, z in pieces]
        other._parts = parts._replace(
            dirichlet=[Part(fixed & sides, z) for sides, z in pieces],
            neumann=[Part(parts.union(parts.neumann), zero)],
            robin=[part for part in robin if anywhere(self.mesh.comm, part.sides)],
        )
        other.f, other.gravity, other._f_vanished = f, None, False
        other.dirichlet, other.neumann, other.robin = {}, {}, {}
        other._data = Data(self.topology, other._equation, self.quadrature_degree, self.data())
        other._fingerprint = fingerprint(self.mesh, other._equation.expressions)
        return other

    def data(self) -> Data:
        """The data as it is now. It is sampled anew only if a value has changed. Collective."""
        self._restriction.update()
        self.completions.update()
        now = fingerprint(self.mesh, self._equation.expressions)
        if anywhere(self.mesh.comm, now != self._fingerprint):
            if anywhere(self.mesh.comm, self._walls != self._parts.walls):
                self.topology, self._walls = self._parts.cut(self.topology), self._parts.walls
            self._data = Data(self.topology, self._equation, self.quadrature_degree)
            if self._f_vanished and (reason := vanished_derivative(self.K)):
                self._data.reasons["f"] = reason
            _check_connected(self._data)
            self._fingerprint = now
        return self._data


def check_integer(name: str, value: Any, low: int, high: int) -> None:
    """Raise unless `value` is an integer from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {value}.")


def _check_mesh(mesh: Mesh) -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(
            f"apost needs PETSc with real double precision, not {np.dtype(PETSc.ScalarType)}. "
            "Use the real build of DOLFINx."
        )
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    names = [cell.name for cell in mesh.topology.entity_types[-1]]
    if len(names) > 1 or names[0] not in _CELLS:
        raise ValueError(f"Unsupported cell: {', '.join(names)}. Use one of {', '.join(_CELLS)}.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError("Unsupported mesh: a surface in space. Create a plane mesh with gdim=2.")
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError("The mesh must have float64 coordinates.")


def _check_tags(mesh: Mesh, tags: MeshTags | None, dim: int, name: str) -> MeshTags | None:
    if tags is not None and not isinstance(tags, MeshTags):
        raise TypeError(f"{name} must be MeshTags, not {type(tags).__name__}.")
    if tags is not None and (tags.dim != dim or tags.topology is not mesh.topology._cpp_object):
        raise ValueError(
            f"{name} must tag entities of dimension {dim} of this mesh. A submesh gets its "
            "parent's tags from dolfinx.mesh.transfer_meshtags_to_submesh."
        )
    return tags


def _check_connected(data: Data) -> None:
    """Refuse a piece of the mesh whose potential nothing fixes, unless it is the only piece."""
    pieces = data.topology.pieces
    if data.floating and pieces.global_size == 1:
        return
    fixed = (data.is_dirichlet | data.is_robin).any(axis=1) | (data.reaction_totals.values > 0)
    floating = pieces.combine(fixed) == 0
    with together(data.comm):
        if floating.any():
            place = data.geometry.place(floating.argmax())
            raise ValueError(
                f"The mesh is disconnected, or cut by seals, and its piece at {place} has no "
                "Dirichlet facet. Remove that piece, or give it a Dirichlet or Robin condition "
                "or a reaction."
            )
