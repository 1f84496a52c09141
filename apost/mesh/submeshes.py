"""Expressions of a parent mesh, on a submesh of its cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from apost.parallel import Array, anywhere, unique_rows


class Restriction:
    """Takes expressions to a mesh from any other that holds its cells on the same ranks.

    Its methods are collective.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._parents: dict[ufl.Mesh, Array | None] = {}
        self._terminals: dict[Expr, Expr] = {}
        self._copies: list[tuple[fem.Function, fem.Function, Array]] = []

    def __call__(self, expression: Expr, name: str) -> Expr:
        """The expression on this mesh; itself if it is there already."""
        own = self._mesh.ufl_domain()
        foreign = [
            (terminal, domain)
            for terminal in traverse_unique_terminals(expression)
            for domain in ufl.domain.extract_domains(terminal)
            if domain != own
        ]
        for terminal, domain in foreign:
            if domain not in self._parents:
                self._parents[domain] = _parent_cells(self._mesh, domain)
            if (cells := self._parents[domain]) is None:
                raise ValueError(
                    f"{name} is defined on another mesh, of which this one is no submesh. "
                    "Interpolate it onto this one."
                )
            if terminal not in self._terminals:
                self._terminals[terminal] = self._restricted(terminal, cells)
        self.update()
        return ufl.replace(expression, self._terminals) if foreign else expression

    def _restricted(self, terminal: Expr, cells: Array) -> Expr:
        if isinstance(terminal, fem.Constant):
            return shared_constant(self._mesh, terminal._cpp_object)
        if not isinstance(terminal, fem.Function):
            return type(terminal)(self._mesh.ufl_domain())
        space = fem.functionspace(self._mesh, terminal.ufl_element())
        self._copies.append((terminal, fem.Function(space, name=terminal.name), cells))
        return self._copies[-1][1]

    def update(self) -> None:
        """Give the copies of the parent's Functions their present values."""
        for original, duplicate, cells in self._copies:
            original.x.scatter_forward()
            _copy_values(original, duplicate, cells)
            duplicate.x.scatter_forward()


def shared_constant(mesh: Mesh, compiled: Any) -> fem.Constant:
    """A Constant on this mesh that shares its value with one of DOLFINx's C++ layer."""
    constant = fem.Constant(mesh, compiled.value.copy())
    constant._cpp_object = compiled
    return constant


def _copy_values(original: fem.Function, duplicate: fem.Function, cells: Array) -> None:
    if original.ufl_element().is_mixed:
        for pair in zip(original.split(), duplicate.split(), strict=True):
            _copy_values(*pair, cells)
    else:
        duplicate.interpolate(original, cells, np.arange(len(cells), dtype=np.int32))


def _parent_cells(mesh: Mesh, domain: ufl.Mesh) -> Array | None:
    """For each local cell, the other mesh's cell with the same nodes; None if one has none.

    Ghosts count, since a rank may own dofs of a submesh that lie in none of its own cells.
    """
    if domain.ufl_coordinate_element() != mesh.ufl_domain().ufl_coordinate_element():
        return None
    own, other = mesh.geometry, Mesh(domain.ufl_cargo(), domain).geometry
    nodes, theirs = own.dofmaps[0], other.dofmaps[0]
    keys = np.concatenate([other.input_global_indices[theirs], own.input_global_indices[nodes]])
    first, number = unique_rows(keys)
    cells = first[number[len(theirs) :]]
    found = (cells < len(theirs)).all() and np.array_equal(other.x[theirs[cells]], own.x[nodes])
    return None if anywhere(mesh.comm, not found) else cells.astype(np.int32)
