"""DOLFINx Functions to and from coefficients in the reference basis, one row per owned cell."""

from __future__ import annotations

from functools import cache

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la

from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.parallel import Array


@cache
def element(family: str, cell: str, degree: int) -> basix.ufl._ElementBase:
    """The element "Lagrange", "DG", "CR" or "RT". Degree 0 is the lowest for RT, too."""
    return basix.ufl.element(family, cell, degree + (family == "RT"))


def is_flux(function: fem.Function) -> bool:
    """Whether the Function is mapped like a flux."""
    return function.ufl_element().map_type == basix.MapType.contravariantPiola


def degree_of(function: fem.Function) -> int:
    """The degree of a potential, or of a flux's divergence."""
    return function.ufl_element().embedded_superdegree - is_flux(function)


class FunctionSpaces:
    """Makes and reads Functions on one mesh, and keeps their spaces.

    Fluxes are pulled back with the absolute value of the Jacobian determinant, so that outward on
    the reference cell is outward on every cell.
    """

    def __init__(self, topology: Topology, geometry: Geometry) -> None:
        self._topology, self._sign = topology, geometry.sign
        self._spaces: dict[tuple[str, int], fem.FunctionSpace] = {}
        topology.mesh.topology.create_entity_permutations()
        self._orientation = topology.mesh.topology.get_cell_permutation_info()

    def __call__(self, family: str, degree: int) -> fem.FunctionSpace:
        """The space of this `element`. Collective."""
        if (family, degree) not in self._spaces:
            found = element(family, self._topology.cell.name, degree)
            self._spaces[family, degree] = fem.functionspace(self._topology.mesh, found)
        return self._spaces[family, degree]

    def read(self, function: fem.Function, cells: slice | Array | None = None) -> Array:
        """The coefficients on these cells, by default all owned ones. Not collective."""
        cells = slice(self._topology.num_cells) if cells is None else cells
        space = function.function_space
        values = function.x.array[space.dofmap.list[cells]]
        if space.element.needs_dof_transformations and len(values):
            space.element.Tt_apply(values.reshape(-1), self._orientation[cells], 1)
        return values * self._sign[cells, None] if is_flux(function) else values

    def values(self, potential: fem.Function, points: Array, cells: Array | None = None) -> Array:
        """A scalar Function at reference points of these cells. Not collective."""
        table = potential.ufl_element().basix_element.tabulate(0, points)[0, :, :, 0]
        return self.read(potential, cells) @ table.T

    def from_modes(self, family: str, degree: int, modes: Array, name: str) -> fem.Function:
        """The potential with these coefficients of `ReferenceCell.polynomials`. Collective."""
        nodes = self(family, degree).element.interpolation_points
        return self.write(
            family, degree, modes @ self._topology.cell.polynomials(degree, nodes).T, name
        )

    def write(self, family: str, degree: int, values: Array, name: str) -> fem.Function:
        """The Function with these coefficients; shared dofs get their mean. Collective."""
        space = self(family, degree)
        function = fem.Function(space, name=name)
        dofs = space.dofmap.list[: len(values)].ravel()
        if family == "RT" and len(values):
            values = values * self._sign[:, None]
            space.element.Tt_inv_apply(values.reshape(-1), self._orientation[: len(values)], 1)
        x = function.x
        if family == "DG":
            x.array[dofs] = values.ravel()
        else:
            x.array[:] = np.bincount(dofs, minlength=len(x.array))
            x.scatter_reverse(la.InsertMode.add)
            counts = x.array.clip(min=1)
            x.array[:] = np.bincount(dofs, values.ravel(), len(x.array))
            x.scatter_reverse(la.InsertMode.add)
            x.array[:] /= counts
        x.scatter_forward()
        return function

    def cellwise(self, values: Array, name: str) -> fem.Function:
        """The DG0 Function with one value per owned cell. Collective."""
        return self.write("DG", 0, np.asarray(values, float), name)
