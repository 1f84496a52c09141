"""The boundary value problem."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from copy import copy
from hashlib import blake2b
from itertools import combinations
from numbers import Integral
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from apost.mesh.topology import Topology
from apost.mesh.transfer import MeshTransfer
from apost.parallel import Array, Numbering, anywhere, components, largest, together
from apost.problem.boundary import Boundary, Part, Where, describe
from apost.problem.data import Data
from apost.problem.derivatives import vanished_derivative

_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


class Problem:
    """The problem -div(K grad u) = f, with flux sigma = -K grad u. Collective.

    `K`, `f` and boundary values may be numbers, UFL expressions, Constants or Functions. Changes
    to a Constant or a Function are seen by the next `solve` or `estimate`. Boundary that neither
    `dirichlet` nor `neumann` names has no flow. With no Dirichlet part, u has zero mean.

    Args:
        mesh: Triangles, quadrilaterals, tetrahedra or hexahedra.
        K: A positive scalar, or a symmetric positive definite matrix.
        f: The source.
        dirichlet: Values of u, as ``{where: value}`` or as one value for all the boundary that
            `neumann` leaves. `where` is a tag in `facet_tags`, a tuple of tags, or a marker
            ``x -> bool`` that holds at all vertices of a facet.
        neumann: Values of the outward flux sigma . n, given in the same way.
        facet_tags: The tags that `where` refers to.
        quadrature_degree: The degree of the rule that integrates K in the solvers, and of the
            first rule tried on other data. By default it follows the method's degree.
        cell_tags: The tags that `MeanPotential` refers to.

    Attributes:
        dirichlet, neumann: ``{where: UFL value}``; the key None stands for the remaining boundary.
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
    ) -> None:
        _check_mesh(mesh)
        dim = mesh.topology.dim
        self.mesh = mesh
        self.K = as_expression(mesh, K, "K", (), (dim, dim))
        self.f = as_expression(mesh, f, "f", ())
        self._f_vanished = isinstance(f, ufl.classes.Zero)
        self.dirichlet = _conditions(mesh, dirichlet, "dirichlet")
        self.neumann = _conditions(mesh, neumann, "neumann")
        self.facet_tags = _check_tags(mesh, facet_tags, dim - 1, "facet_tags")
        self.cell_tags = _check_tags(mesh, cell_tags, dim, "cell_tags")
        if quadrature_degree is not None:
            check_integer("quadrature_degree", quadrature_degree, 0, 128)
        self.quadrature_degree = quadrature_degree

        self.topology = Topology(mesh)
        for reason in self.topology.reasons:
            warnings.warn(f"No bound on this mesh is guaranteed: {reason}.", stacklevel=2)
        self.boundary = Boundary(self.topology, self.facet_tags)
        self._parts = self._split_boundary()
        self._fingerprint = b""
        _check_connected(self.data())

    def _split_boundary(self) -> tuple[list[Part], list[Part]]:
        if None in self.dirichlet and None in self.neumann:
            raise ValueError(
                "dirichlet and neumann overlap: both claim the whole boundary. "
                "Give one of them as {where: value}."
            )
        named = [
            (where, self.boundary.sides(where))
            for where in (*self.dirichlet, *self.neumann)
            if where is not None
        ]
        for where, _ in named:
            if callable(where):
                self.boundary.warn_of_interior(where)
        for (first, a), (second, b) in combinations(named, 2):
            if anywhere(self.mesh.comm, a & b):
                raise ValueError(
                    f"The boundary parts of {describe(first)} and {describe(second)} overlap. "
                    "Give each facet one condition."
                )
        rest = self.topology.boundary & ~np.any([found for _, found in named], axis=0)
        sides: dict[Where | None, Any] = {**dict(named), None: rest}
        neumann = dict(self.neumann)
        if None not in self.dirichlet:
            neumann.setdefault(None, fem.Constant(self.mesh, 0.0))
        return (
            [Part(sides[where], value) for where, value in self.dirichlet.items()],
            [Part(sides[where], value) for where, value in neumann.items()],
        )

    def transferred(self, transfer: MeshTransfer) -> Problem:
        """This problem on a new mesh, whose facets keep their parents' conditions. Collective."""
        parts = [part for kind in self._parts for part in kind]
        new = copy(self)
        new.mesh = transfer.mesh
        new.K, new.f, *values = transfer.expressions([self.K, self.f, *(p.value for p in parts)])
        new.facet_tags, new.cell_tags = (
            None if tags is None else transfer.tags(tags)
            for tags in (self.facet_tags, self.cell_tags)
        )
        new.topology = Topology(new.mesh)
        new.boundary = self.boundary.transferred(transfer, new.topology, new.facet_tags)
        if not all(transfer.follows(part.sides) for part in parts):
            raise ValueError("The new mesh follows the boundary parts of another problem.")
        parts = [Part(transfer.side_values(p.sides), v) for p, v in zip(parts, values, strict=True)]
        count = len(self._parts[0])
        new._parts, new._fingerprint = (parts[:count], parts[count:]), b""
        new.dirichlet = dict(zip(self.dirichlet, values, strict=False))
        new.neumann = dict(zip(self.neumann, values[count:], strict=False))
        new.data()
        return new

    def adjoint(self, f: Expr, unit: Array) -> Problem:
        """The problem with source `f`, u = 1 on the sides `unit`, and no other boundary data."""
        data, other = self.data(), copy(self)
        zero, one = fem.Constant(self.mesh, 0.0), fem.Constant(self.mesh, 1.0)
        dirichlet = [Part(unit, one), Part(data.is_dirichlet & ~unit, zero)]
        other.f, other._parts = f, (dirichlet, [Part(data.is_neumann, zero)])
        other.dirichlet, other.neumann, other._fingerprint = {}, {}, b""
        return other

    def data(self) -> Data:
        """The data as it is now. It is sampled anew only if a value has changed. Collective."""
        digest = blake2b(self.mesh.geometry.x.data)
        for expression in (self.K, self.f, *self.dirichlet.values(), *self.neumann.values()):
            for terminal in traverse_unique_terminals(expression):
                if isinstance(terminal, fem.Function):
                    digest.update(terminal.x.array.data)
                elif isinstance(terminal, fem.Constant):
                    digest.update(terminal.value.tobytes())
        if anywhere(self.mesh.comm, digest.digest() != self._fingerprint):
            self._data = Data(self.topology, self.K, self.f, *self._parts, self.quadrature_degree)
            if self._f_vanished and (reason := vanished_derivative(self.K)):
                self._data.reasons["f"] = reason
            self._fingerprint = digest.digest()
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
        raise ValueError(f"{name} must tag entities of dimension {dim} of this mesh.")
    return tags


def _check_connected(data: Data) -> None:
    """Refuse a piece of the mesh whose potential nothing fixes, unless it is the only piece."""
    labels = components(data.topology.links)
    if largest(data.comm, labels) == -largest(data.comm, -labels):
        return
    floating = Numbering.from_keys(data.comm, labels).combine(data.is_dirichlet.any(axis=1)) == 0
    with together(data.comm):
        if floating.any():
            place = data.geometry.place(floating.argmax())
            raise ValueError(
                f"The mesh is disconnected, and its piece at {place} has no Dirichlet facet. "
                "Remove that piece, or give it a Dirichlet condition."
            )


def _conditions(mesh: Mesh, given: Any, name: str) -> dict[Where | None, Expr]:
    if given is None:
        return {}
    items = given.items() if isinstance(given, Mapping) else [(None, given)]
    return {where: as_expression(mesh, value, f"A {name} value", ()) for where, value in items}


def as_expression(mesh: Mesh, value: Any, name: str, *shapes: tuple[int, ...]) -> Expr:
    """`value` as UFL on this mesh. Numbers become Constants, so that new ones compile nothing."""
    if isinstance(value, ufl.classes.Zero):
        value = np.zeros(value.ufl_shape)
    if not isinstance(value, Expr):
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(
                f"{name} must be a real number, a UFL expression, a Constant or a Function, not "
                f"{type(value).__name__}. Write a formula with ufl.SpatialCoordinate(mesh)."
            )
        value = fem.Constant(mesh, array.astype(float)) if array.shape in shapes else array
    shape = value.ufl_shape if isinstance(value, Expr) else value.shape
    if shape not in shapes:
        raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}, not {shape}.")
    domains = ufl.domain.extract_domains(value)
    if any(domain != mesh.ufl_domain() for domain in domains):
        raise ValueError(f"{name} is defined on another mesh. Interpolate it onto this one.")
    if ufl.algorithms.extract_arguments(value):
        raise TypeError(f"{name} must not hold a test or trial function.")
    if any(c.ufl_element().is_quadrature for c in ufl.algorithms.extract_coefficients(value)):
        raise TypeError(f"{name} is known at quadrature points only. Put it in a DG space.")
    return value if domains else fem.Constant(mesh, 1.0) * value
