"""Coordinates and values at the same reference points of many cells, for files and pictures."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from apost.mesh.compile import compile_at
from apost.parallel import Array


def mesh_of(*fields: Expr) -> Mesh:
    """The one mesh on which these Functions or UFL expressions live."""
    for field in fields:
        if not isinstance(field, Expr):
            raise TypeError(f"Expected a Function or a UFL expression, not {type(field).__name__}.")
        if ufl.algorithms.extract_arguments(field):
            raise TypeError("A field must not hold a test or trial function.")
    domains = {domain for field in fields for domain in ufl.domain.extract_domains(field)}
    if len(domains) != 1:
        raise ValueError(f"The fields must be defined on one mesh, not on {len(domains)}.")
    domain = domains.pop()
    mesh = Mesh(domain.ufl_cargo(), domain)
    if mesh.geometry.dim != mesh.topology.dim or mesh.topology.dim == 1:
        raise ValueError("The mesh must fill a part of the plane or of space.")
    return mesh


def geometry_degree(mesh: Mesh) -> int:
    """The degree of the map from the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree


def positions(mesh: Mesh, points: Array, cells: Array) -> Array:
    """Where the reference points lie in these cells: shape (cells, points, 3)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    return nodes[:, :1] + table @ (nodes - nodes[:, :1])


def evaluator(mesh: Mesh, field: Expr, points: Array) -> Callable[[Array], Array]:
    """A function from cells to values of shape (cells, points, components).

    Making it is collective, and calling it is not. A scalar Function compiles nothing.
    """
    if isinstance(field, fem.Function) and not field.ufl_shape:
        space = field.function_space
        if not space.element.needs_dof_transformations and space.ufl_element().pullback == (
            ufl.identity_pullback
        ):
            table = space.element.basix_element.tabulate(0, points)[0, :, :, 0]
            return lambda cells: (field.x.array[space.dofmap.list[cells]] @ table.T)[..., None]
    evaluate, width = compile_at(mesh, field, points), np.prod(field.ufl_shape, dtype=int)
    return lambda cells: evaluate(cells).reshape(len(cells), len(points), width)
