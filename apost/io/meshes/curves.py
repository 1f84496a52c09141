"""Giving the straight cells of a file their curves, unless those make no mesh."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from apost.mesh.curved import declare_flattened, map_element, why_flattened, with_nodes
from apost.mesh.maps import CellMaps
from apost.mesh.overlaps import round_off
from apost.parallel import Array, first_point

#: A cell is taken to fold over if det J may fall to this share of its greatest value.
_VANISHING = 1e-6


def equispaced(cell_type: str, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element with the nodes that mesh files have."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[cell_type], degree, variant)


class Curves(NamedTuple):
    """The shape of cells beyond their vertices.

    Attributes:
        degree: That of their map.
        nodes: Those of the `equispaced` element, of shape (cells, nodes, dim); None if straight.
        lost: Why curved cells are taken as straight, if they are.
    """

    degree: int = 1
    nodes: Array | None = None
    lost: str | None = None

    @staticmethod
    def of(mesh: Mesh) -> Curves:
        """Those of the local cells of a mesh."""
        if (element := map_element(mesh)).degree == 1:
            return Curves(lost=why_flattened(mesh))
        table = element.tabulate(0, equispaced(mesh.topology.cell_name(), element.degree).points)
        x = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]
        return Curves(element.degree, x[:, :1] + table[0, ..., 0] @ (x - x[:, :1]))

    def rows(self, take: Callable[[Array], Array]) -> Curves:
        """A copy in which `take` has been applied to the nodes."""
        return self if self.nodes is None else self._replace(nodes=take(self.nodes))

    def apply(self, straight: Mesh) -> Mesh:
        """The curved mesh; or else the straight one, with the reason declared. Collective."""
        if self.nodes is None:
            declare_flattened(straight, self.lost)
            return straight
        comm, dim = straight.comm, straight.topology.dim
        x = self.nodes[: straight.topology.index_map(dim).size_local]
        element = equispaced(straight.topology.cell_name(), self.degree)
        mesh, gaps = with_nodes(straight, element, np.pad(x, ((0, 0), (0, 0), (0, 3 - dim))))
        low, high = CellMaps(element, x - x[:, :1]).determinant_range
        faults = {
            "neighbours differ in their common nodes": (
                gaps > 1e-9 * np.ptp(x, axis=1).max(axis=1) + round_off(x)
            ),
            "a curved cell folds over": ~(low > _VANISHING * high),
        }
        for fault, cells in faults.items():
            if place := first_point(comm, x[cells, 0]):
                declare_flattened(straight, f"{fault} at {place}")
                return straight
        return mesh
