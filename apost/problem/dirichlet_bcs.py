"""The facets and the values that DOLFINx's `DirichletBC` objects stand for."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from apost.mesh.curved import cell_nodes
from apost.mesh.submeshes import shared_constant
from apost.mesh.topology import Topology, numbering
from apost.parallel import Array, Numbering, anywhere, first_point, together
from apost.problem.boundary import Sides


class Interpolant(fem.Function):
    """The Function that conditions with common dofs leave, if each overwrites the ones before.

    Its methods are collective.

    Args:
        topology: The mesh's topology.
        bcs: Conditions on spaces of one element.
    """

    def __init__(self, topology: Topology, bcs: Sequence[fem.DirichletBC]) -> None:
        element = basix.ufl.wrap_element(_element(topology, bcs[0], "A DirichletBC"))
        super().__init__(fem.functionspace(topology.mesh, element), name="u_D")
        own = self.function_space.dofmap
        self._dofs = numbering(topology.comm, own.index_map, own.list[: topology.num_cells])
        self._conditions = [(bc, _fixed_dofs(topology, bc)[1]) for bc in bcs]
        self.update()

    def update(self) -> None:
        """Take the present values of the conditions."""
        x, count = self.x, len(self._dofs.indices)
        for bc, fixed in self._conditions:
            if hasattr(bc.g, "function_space"):
                bc.g.x.scatter_forward()
                values = bc.g.x.array[bc.g.function_space.dofmap.map()[:count]]
            else:
                values = bc.g.value.item()
            owned = self._dofs.reduce(np.where(fixed, values, -np.inf), np.maximum)
            is_set = self._dofs.reduce(fixed) > 0
            x.array[: len(owned)][is_set] = owned[is_set]
        x.scatter_forward()


def update_interpolants(values: Iterable[Expr]) -> None:
    """Update each `Interpolant` in these expressions. Collective."""
    found = {
        u for value in values for u in extract_coefficients(value) if isinstance(u, Interpolant)
    }
    for interpolant in sorted(found, key=Interpolant.count):
        interpolant.update()


def from_bcs(topology: Topology, bcs: Sequence[fem.DirichletBC]) -> list[tuple[Sides, Expr]]:
    """The parts of these conditions, with their values. Collective.

    As in DOLFINx, of two conditions on a facet or on a dof the later one holds. The values follow
    those of the conditions: by sharing their memory, or as an `Interpolant`.
    """
    names = [f"DirichletBC {number}" for number in range(len(bcs))]
    with together(topology.comm):
        elements = [_element(topology, *pair).hash() for pair in zip(bcs, names, strict=True)]
    interpolants = {}
    for element in dict.fromkeys(elements):
        alike = [bc for bc, own in zip(bcs, elements, strict=True) if own == element]
        if anywhere(topology.comm, sum(_fixed_dofs(topology, bc)[1] for bc in alike) > 1):
            interpolants[element] = Interpolant(topology, alike)

    parts, taken = [], np.zeros_like(topology.boundary)
    for bc, name, element in reversed(list(zip(bcs, names, elements, strict=True))):
        sides = _constrained_sides(topology, bc, name) & ~taken
        if anywhere(topology.comm, sides):
            shared = interpolants.get(element)
            parts.append((Sides(sides, name), _value(topology, bc) if shared is None else shared))
        taken |= sides
    return parts[::-1]


def _element(
    topology: Topology, bc: fem.DirichletBC, name: str
) -> basix.finite_element.FiniteElement:
    """That of the condition's space, which must be one of potentials on this mesh."""
    space = bc.function_space
    if space.mesh.topology is not topology.mesh.topology._cpp_object:
        raise ValueError(f"{name} is defined on another mesh than the problem.")
    if space.element.num_sub_elements:
        raise TypeError(f"{name} fixes several components. Pass only the conditions on u.")
    element = basix.finite_element.FiniteElement(space.element.basix_element)
    if element.value_size > 1:
        raise TypeError(
            f"{name} fixes the normal flux, which is a Neumann condition. Leave it out of "
            "dirichlet, and give the outward flux -K grad u . n as neumann={where: value}."
        )
    if element.discontinuous:
        raise TypeError(
            f"{name} is on a discontinuous space, whose dofs belong to no facet. "
            "Give dirichlet={where: value}."
        )
    return element


def _fixed_dofs(topology: Topology, bc: fem.DirichletBC) -> tuple[Numbering, Array]:
    """The dofs of the condition's space in each owned cell, and the mask of those that it fixes."""
    comm, dofmap = topology.comm, bc.function_space.dofmap
    width = dofmap.index_map_bs

    def numbered(dofs: Array) -> Array:
        blocks = numbering(comm, dofmap.index_map, dofs // width)
        return blocks.indices * width + dofs % width

    size = dofmap.index_map.size_local * width
    dofs = Numbering(comm, numbered(dofmap.map()[: topology.num_cells]), size)
    return dofs, dofs.gather(Numbering(comm, numbered(bc.dof_indices()[0]), size).reduce(1)) > 0


def _constrained_sides(topology: Topology, bc: fem.DirichletBC, name: str) -> Array:
    """The sides all of whose dofs are fixed.

    An interior one must also have a dof that no such boundary side has, or else it only joins two
    places on the boundary.
    """
    element, cell = _element(topology, bc, name), topology.cell
    dofs, fixed = _fixed_dofs(topology, bc)
    holds = np.zeros((len(cell.facets), element.dim), bool)
    np.put_along_axis(holds, np.array(element.entity_closure_dofs[cell.dim - 1]), True, axis=1)

    def left_by(sides: Array) -> Array:
        return fixed & (dofs.combine(sides @ holds) == 0)

    whole = ~(~fixed @ holds.T)
    outer = whole & topology.boundary
    inner = whole & ~topology.boundary & (left_by(outer) @ holds.T)
    if place := _near(topology, left_by(outer | inner).any(axis=1)):
        warnings.warn(
            f"{name} fixes a dof near {place}, but no whole facet there. A point or a thin line "
            "carries no flow, so the problem is that without it.",
            stacklevel=7,
        )
    if not element.entity_dofs[cell.dim - 1][0] and (
        place := _near(topology, inner.any(axis=1) & fixed[:, : len(cell.vertices)].all(axis=1))
    ):
        warnings.warn(
            f"{name} fixes all vertices of the cell near {place}, so all its facets are taken to "
            "be fixed. To name fewer, give dirichlet={where: value}.",
            stacklevel=7,
        )
    return outer | inner


def _near(topology: Topology, cells: Array) -> list[float] | None:
    return first_point(topology.comm, cell_nodes(topology.mesh)[cells, :, : topology.dim].mean(1))


def _value(topology: Topology, bc: fem.DirichletBC) -> Expr:
    """The condition's Function or Constant, which DOLFINx returns without its UFL."""
    if not hasattr(bc.g, "function_space"):
        constant = shared_constant(topology.mesh, bc.g)
        return constant[0] if constant.ufl_shape else constant
    space = bc.g.function_space
    element = basix.ufl.wrap_element(
        basix.finite_element.FiniteElement(space.element.basix_element)
    )
    return fem.Function(fem.FunctionSpace(topology.mesh, element, space), la.Vector(bc.g.x), "u_D")
