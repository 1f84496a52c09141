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
    """The element "Lagrange", "DG", "CR", "RT" or "broken RT". Degree 0 is the lowest for RT, too.

    Broken RT has the same basis on the reference cell as RT, and no dofs that cells share.
    """
    if family == "broken RT":
        return basix.ufl.element("RT", cell, degree + 1, discontinuous=True)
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
    the reference cell is outward on every cell. If the topology has sinks, across which the normal
    flux jumps, "RT" stands for the broken element.
    """

    def __init__(self, topology: Topology, geometry: Geometry) -> None:
        self._topology, self._sign = topology, geometry.sign
        self._spaces: dict[tuple[str, int], fem.FunctionSpace] = {}
        topology.mesh.topology.create_entity_permutations()
        self._orientation = topology.mesh.topology.get_cell_permutation_info()

    def __call__(self, family: str, degree: int) -> fem.FunctionSpace:
        """The space of this `element`. Collective."""
        broken = family == "RT" and self._topology.has_sinks
        return self._space("broken RT" if broken else family, degree)

    def _space(self, family: str, degree: int) -> fem.FunctionSpace:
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
        table[np.abs(table) < 1e-13] = 0  # so a trace has no round-off from the cell's other dofs
        return self.read(potential, cells) @ table.T

    def from_modes(self, family: str, degree: int, modes: Array, name: str) -> fem.Function:
        """The potential with these coefficients of `ReferenceCell.polynomials`. Collective."""
        nodes = self(family, degree).element.interpolation_points
        return self.write(
            family, degree, modes @ self._topology.cell.polynomials(degree, nodes).T, name
        )

    def write(self, family: str, degree: int, values: Array, name: str) -> fem.Function:
        """The Function with these coefficients; shared dofs get their mean. Collective.

        So the normal trace of an "RT" flux is continuous, except across sinks.
        """
        if family != "RT" or not self._topology.has_sinks:
            return self._write(family, degree, values, name)
        joined = self.read(self._write("RT", degree, values, name))
        facet_dofs = np.ravel(element("RT", self._topology.cell.name, degree).entity_dofs[-2])
        own = np.zeros(values.shape, bool)
        sinks = self._topology.sinks
        own[:, facet_dofs] = np.repeat(sinks, len(facet_dofs) // sinks.shape[1], axis=1)
        return self._write("broken RT", degree, np.where(own, values, joined), name)

    def _write(self, family: str, degree: int, values: Array, name: str) -> fem.Function:
        space = self._space(family, degree)
        function = fem.Function(space, name=name)
        dofs = space.dofmap.list[: len(values)].ravel()
        if is_flux(function):
            values = values * self._sign[:, None]
        if family == "RT" and len(values):
            space.element.Tt_inv_apply(values.reshape(-1), self._orientation[: len(values)], 1)
        x = function.x
        if family in ("DG", "broken RT"):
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
