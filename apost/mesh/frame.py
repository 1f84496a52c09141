"""A copy of a mesh's coordinates, in a frame whose origin lies at the mesh.

The stored coordinates are exact: they define the domain. But a Jacobian is a weighted sum of them,
and in map coordinates such a sum loses most of its digits. Differences of nearby numbers are exact,
so the mesh is moved to the origin without any error, and all that is compiled runs there.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_geometry
from ufl.core.expr import Expr

from apost.mesh.compile import compile_at
from apost.parallel import Array, largest


class Frame:
    """The coordinates of a mesh as they are now. Creating it is collective.

    Attributes:
        low, high: The corners of the mesh's bounding box, of shape (dim,).
        offset: The origin of this frame, in the mesh's own coordinates.
        x: The coordinates of the nodes less that offset: shape (nodes, dim).
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, geometry = mesh, mesh.geometry
        x = geometry.x[:, : geometry.dim]
        self.low = np.array([-largest(mesh.comm, -axis) for axis in x.T])
        self.high = np.array([largest(mesh.comm, axis) for axis in x.T])
        # A difference is exact if its two numbers are within a factor of two (Sterbenz).
        nearest = np.clip(0, self.low, self.high)
        self.offset = np.where(self.high - self.low <= np.abs(nearest), nearest, 0)

        element = fem.coordinate_element(mesh.ufl_domain().ufl_coordinate_element().basix_element)
        nodes = geometry.index_map(), geometry.dofmaps[0], element
        moved = create_geometry(*nodes, x - self.offset, geometry.input_global_indices)
        # It shares the mesh's topology, and takes none of MPI's few communicators.
        twin = type(mesh._cpp_object)(MPI.COMM_NULL, mesh.topology._cpp_object, moved._cpp_object)
        self._twin = Mesh(twin, None)
        self.x = self._twin.geometry.x[:, : geometry.dim]

    def is_current(self) -> bool:
        """Whether this rank's nodes are still where they were. Not collective."""
        return np.array_equal(self._mesh.geometry.x[:, : len(self.offset)], self.x + self.offset)

    def compile_at(self, expression: Expr, points: Array) -> Callable[[Array], Array]:
        """Compile an expression for points of the reference cell. Collective.

        Returns:
            A function, not collective, from cells to values of shape (cells, points, ...).
        """
        if self.offset.any():
            x = ufl.SpatialCoordinate(self._mesh)
            expression = ufl.replace(expression, {x: x + fem.Constant(self._mesh, self.offset)})
        return compile_at(self._mesh, expression, points, coordinates=self._twin)
