"""The leaves of a `Program` on boxes: coordinates, Functions and Constants, as polynomials."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from dolfinx import fem

from apost.mesh.entities import Entities
from apost.mesh.geometry import EPSILON
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array
from apost.proof import polynomials
from apost.proof.boxes import Boxes
from apost.proof.program import Leaf, Program


class Leaves:
    """Reads the terminals of a program on some entities. Creating it is collective."""

    def __init__(
        self, entities: Entities, program: Program, terminals: list[fem.Function | fem.Constant]
    ) -> None:
        self._entities, self._program, self._terminals = entities, program, terminals
        entities.mesh.topology.create_entity_permutations()
        self._nodes = entities.mesh.geometry.dofmaps[0]
        self._cellwise = {
            leaf: entities.geometry.frame.compile_at(
                leaf.source(entities.mesh), entities.cell.centre
            )
            for name, _, leaf in program.steps
            if name == "leaf" and leaf.kind == "cellwise"
        }

    def noise(self, rows: Array) -> Array:
        """The round-off of a position in the cell's corner nearest the origin, as a share of it."""
        geometry, cells = self._entities.geometry, self._entities.cells[rows]
        corners = geometry.origin[cells, None] + geometry.vertices[cells]
        if not self._program.reads_position:
            corners = corners - geometry.frame.offset
        return EPSILON * np.abs(corners).max(axis=2).min(axis=1) / geometry.diameters[cells]

    def on(self, boxes: Boxes, margin: float = 0.0) -> Callable[[int], Array]:
        """A function from a leaf's step to its Bernstein coefficients on each box.

        If it is constant there, that gives its value. The entities are shrunk by the `margin`.
        """
        entities, dim = self._entities, len(boxes.low)
        cells, kinds = entities.cells[boxes.rows], entities.kinds[boxes.rows]
        orders, order = entities.orders
        groups = kinds * len(orders) + order[boxes.rows]
        members = {group: np.flatnonzero(groups == group) for group in np.unique(groups).tolist()}
        dofs = cache(lambda source, relative: self._dofs(source, relative, cells))
        restriction = cache(
            lambda degree, axis: polynomials.restriction(degree, boxes.low[axis], boxes.high[axis])
        )

        def table(element: Any, leaf: Leaf, degree: int, group: int) -> Array:
            kind, number = divmod(group, len(orders))
            corners = tuple(entities.corners[kind, list(orders[number])].tolist())
            where = entities.cell, entities.shape, corners, tuple(entities.inside[kind]), margin
            return _table(element, leaf.component, leaf.orders, degree, *where)

        @cache
        def coefficients(position: int) -> Array:
            leaf, degree = self._program.steps[position].value, int(self._program.degree(position))
            if leaf.kind not in ("x", "function"):
                return self._constant(leaf, cells, kinds)
            element, all_dofs = dofs(leaf.source, any(leaf.orders))
            _, first, stride = element.get_component_element(leaf.component)
            any_table = table(element, leaf, degree, next(iter(members), 0))
            own = all_dofs[first::stride][: any_table.shape[1]]
            values = any_table @ own
            if not degree:
                return values[0]
            for group, chosen in list(members.items())[1:]:
                values[:, chosen] = table(element, leaf, degree, group) @ own[:, chosen]
            result = polynomials.from_values(values.reshape(*[degree + 1] * dim, len(boxes)))
            for axis in np.flatnonzero((boxes.widths < 1).any(axis=1)):
                moved = np.moveaxis(result, axis, 0)
                moved = np.einsum("ijb,j...b->i...b", restriction(degree, axis), moved)
                result = np.moveaxis(moved, 0, axis)
            return result

        return coefficients

    def _constant(self, leaf: Leaf, cells: Array, kinds: Array) -> Array:
        if leaf.kind == "sign":
            return self._entities.geometry.sign[cells]
        if leaf.kind == "cellwise":
            return self._cellwise[leaf](cells).reshape(-1)
        constant = self._terminals[leaf.source]
        if (table := self._entities.tables.get(constant)) is not None:
            return table.reshape(len(table), -1)[kinds, leaf.component]
        return np.array(constant.value.flat[leaf.component], float)

    def _dofs(self, source: int | None, differentiated: bool, cells: Array) -> tuple[Any, Array]:
        """The element of a Function, or of x, and its reference coefficients: (dofs, cells)."""
        mesh = self._entities.mesh
        if source is None:
            frame = self._entities.geometry.frame
            x = np.ascontiguousarray(frame.x[self._nodes.take(cells, axis=0).T].mT)
            x = x - x[0] if differentiated else x + frame.offset[:, None]
            return mesh.ufl_domain().ufl_coordinate_element(), np.concatenate(x)
        function = self._terminals[source]
        space, element = function.function_space, function.ufl_element()
        dofs = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
        dofs = dofs.reshape(len(cells), element.dim).astype(float, copy=False)
        if space.element.needs_dof_transformations and len(cells):
            _to_reference_basis(space, dofs, mesh.topology.get_cell_permutation_info()[cells])
        return element, np.ascontiguousarray(dofs.T)


def _to_reference_basis(space: fem.FunctionSpace, dofs: Array, orientation: Array) -> None:
    """Undo DOLFINx's transformations of the dofs (cells, dofs), in place."""
    element = space.ufl_element()
    if element.is_mixed:
        ends = np.cumsum([sub.dim for sub in element.sub_elements])
        for i, part in enumerate(np.split(dofs, ends[:-1], axis=1)):
            _to_reference_basis(space.sub(i), part, orientation)
    elif space.element.needs_dof_transformations:
        flat = dofs.flatten()
        space.element.Tt_apply(flat, orientation, element.block_size)
        dofs[:] = flat.reshape(dofs.shape)


@cache
def _table(
    element: Any,
    component: int,
    orders: tuple[int, ...],
    degree: int,
    cell: ReferenceCell,
    shape: ReferenceCell,
    corners: tuple[int, ...],
    inside: tuple[float, ...],
    margin: float,
) -> Array:
    """The basis at the nodes of the cube, mapped to the entity with these corners and shrunk."""
    hats = shape.hats(shape.lattice(polynomials.nodes(degree)))[0]
    points = np.where(np.abs(hats) < 1e-14, 0, hats) @ cell.vertices[list(corners)]
    return polynomials.tabulate(element, component, orders, points + margin * (inside - points))
