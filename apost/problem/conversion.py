"""From the data as a user gives them to UFL on the problem's mesh."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.core.expr import Expr

from apost.mesh.submeshes import Restriction
from apost.mesh.topology import Topology
from apost.parallel import Array, anywhere, first_point, together
from apost.problem.boundary import Where, describe, locate_cells
from apost.problem.dirichlet_bcs import from_bcs

Shape = tuple[int, ...]


def as_expression(
    mesh: Mesh, value: Any, name: str, *shapes: Shape, restriction: Restriction | None = None
) -> Expr:
    """`value` as UFL on this mesh. Numbers become Constants, so that new ones compile nothing.

    What is defined on the mesh's parent goes through the `restriction`, or a new one. Collective.
    """
    with together(mesh.comm):
        expression = _checked(mesh, value, name, shapes)
    return (restriction or Restriction(mesh))(expression, name)


def _checked(mesh: Mesh, value: Any, name: str, shapes: tuple[Shape, ...]) -> Expr:
    if isinstance(value, ufl.classes.Zero):
        value = np.zeros(value.ufl_shape)
    if not isinstance(value, Expr):
        array = _as_array(value, name)
        value = fem.Constant(mesh, array) if array.shape in shapes else array
    shape = value.ufl_shape if isinstance(value, Expr) else value.shape
    if shape not in shapes:
        cure = ""
        if len(shape) == 1 and shape[0] > 3:
            cure = ' Put a value for each cell in a Function of the space ("DG", 0).'
        elif len(shape) == 1 and 2 * shape in shapes:
            cure = " For a diagonal matrix, use np.diag or ufl.diag."
        allowed = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {allowed}, not {shape}.{cure}")
    if ufl.algorithms.extract_arguments(value):
        raise TypeError(f"{name} must not hold a test or trial function.")
    if any(c.ufl_element().is_quadrature for c in ufl.algorithms.extract_coefficients(value)):
        raise TypeError(f"{name} is known at quadrature points only. Put it in a DG space.")
    return value if ufl.domain.extract_domains(value) else fem.Constant(mesh, 1.0) * value


def _as_array(value: Any, name: str) -> Array:
    expected = f"{name} must be a real number, a UFL expression, a Constant or a Function"
    if callable(value):
        raise TypeError(
            f"{expected}: nothing can be proven of a Python function from its values. Either\n"
            "write it in UFL, and the bound is that of the formula:\n"
            "    x = ufl.SpatialCoordinate(mesh); g = ufl.sin(x[0])\n"
            "or interpolate it, and the bound is that of the problem with the interpolant:\n"
            '    g = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))\n'
            "    g.interpolate(function)"
        )
    if (array := np.asarray(value)).dtype.kind not in "iuf":
        raise TypeError(
            f"{expected}, not {type(value).__name__}. Write a formula with "
            "ufl.SpatialCoordinate(mesh)."
        )
    return array.astype(float)


class Converter:
    """Converts the arguments of one `Problem`. Its methods are collective.

    Attributes:
        restriction: Holds the copies of the Functions that were given on the mesh's parent.
    """

    def __init__(self, topology: Topology) -> None:
        self._topology, self._mesh = topology, topology.mesh
        self.restriction = Restriction(topology.mesh)

    def expression(self, value: Any, name: str, *shapes: Shape) -> Expr:
        """As `as_expression`."""
        return as_expression(self._mesh, value, name, *shapes, restriction=self.restriction)

    def in_cells(
        self,
        given: Any,
        name: str,
        tags: MeshTags | None,
        *shapes: Shape,
        rest: float | None = None,
    ) -> Expr:
        """An `expression`, or ``{where: value}`` for groups of cells.

        The cells that are left take the value of the key None, or else `rest`.
        """
        if not isinstance(given, Mapping):
            expression = self.expression(given, name, *shapes)
            if ufl.algorithms.extract_type(expression, ufl.FacetNormal):
                raise ValueError(f"{name} holds FacetNormal, which has no value inside a cell.")
            return expression
        given = dict(given) if rest is None else {None: rest, **given}
        masks = self._groups(list(given), name, tags)
        values = {where: self.in_cells(given[where], name, tags, *shapes) for where in masks}
        if shape := max(value.ufl_shape for value in values.values()):
            unit = ufl.Identity(shape[0])
            values = {where: v if v.ufl_shape else v * unit for where, v in values.items()}

        # All numbers share one Function. Any other value may change, or vary, and so stays itself.
        numbers = np.zeros((self._topology.num_cells, *shape))
        live = [where for where in masks if isinstance(given[where], Expr)]
        for where in masks.keys() - live:
            value = np.asarray(given[where], float)
            numbers[masks[where]] = value if value.shape == shape else value * np.eye(shape[0])
        result = self._cellwise(numbers, name)
        for where in live:
            inside = self._cellwise(masks[where], "group")
            result = ufl.conditional(ufl.gt(inside, 0.5), values[where], result)
        return result

    def _groups(
        self, keys: list[Where | None], name: str, tags: MeshTags | None
    ) -> dict[Where | None, Array]:
        """The mask of the cells of each key. Together they hold each cell once."""
        topology = self._topology
        masks = {key: locate_cells(topology, tags, key) for key in keys if key is not None}
        for (first, a), (second, b) in combinations(masks.items(), 2):
            if anywhere(topology.comm, a & b):
                raise ValueError(
                    f"The cells of {describe(first)} and {describe(second)} overlap. "
                    f"Give each cell one value of {name}."
                )
        left = ~np.any([np.zeros(topology.num_cells, bool), *masks.values()], axis=0)
        geometry = self._mesh.geometry
        centres = geometry.x[geometry.dofmaps[0][: len(left)][left], : topology.dim].mean(axis=1)
        if not (place := first_point(topology.comm, centres)):
            return dict(masks.items())
        if None not in keys:
            raise ValueError(
                f"{name} has no value in the cell at {place}. Give one for each tag, or one under "
                "the key None for all other cells."
            )
        return {**dict(masks.items()), None: left}

    def _cellwise(self, values: Array, name: str) -> fem.Function:
        shape = values.shape[1:]
        space = fem.functionspace(self._mesh, ("DG", 0, shape) if shape else ("DG", 0))
        function = fem.Function(space, name=name)
        function.x.array.reshape(-1, *shape)[space.dofmap.list[: len(values), 0]] = values
        function.x.scatter_forward()
        return function

    def conditions(self, given: Any, name: str) -> dict[Where | None, Expr]:
        """The Dirichlet or Neumann values, by where they hold."""
        bcs = given if isinstance(given, list | tuple) else [given]
        if not bcs:
            return {}
        if all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            if name != "dirichlet":
                raise TypeError(f"{name} takes {{where: value}}, and no DirichletBC.")
            return dict(from_bcs(self._topology, bcs))
        return {w: self.expression(value, f"A {name} value", ()) for w, value in _items(given)}

    def robin(self, given: Any) -> dict[Where | None, tuple[Expr, Expr]]:
        """The pairs (alpha, u_R), by where they hold."""
        found = {}
        for where, pair in _items(given):
            if not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise TypeError(f"A robin condition is a pair (alpha, u_R), not {pair!r}.")
            alpha = self.expression(pair[0], "A robin alpha", ())
            found[where] = alpha, self.expression(pair[1], "A robin u_R", ())
        return found

    def barriers(self, given: Mapping[Where, Any] | None) -> dict[Where, Expr]:
        """The resistances, by where they hold."""
        if not isinstance(given, Mapping | None):
            raise TypeError(f"barriers must be a dict {{where: R}}, not {type(given).__name__}.")
        return {w: self.expression(R, "A barrier's R", ()) for w, R in (given or {}).items()}


def has_vanished(given: Any) -> bool:
    """Whether a datum, or one of its values by cell tag, is UFL's zero."""
    return any(isinstance(value, ufl.classes.Zero) for _, value in _items(given))


def _items(given: Any) -> list[tuple[Where | None, Any]]:
    if isinstance(given, Mapping):
        return list(given.items())
    return [] if given is None else [(None, given)]
