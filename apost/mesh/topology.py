"""Which cells share which entities, across ranks and across hanging nodes.

Arrays have one row per owned cell. A *side* is a pair of a cell and one of its facets. A *link*
joins the sides that face each other: two for an inner facet, one on the boundary, and three for a
hanging facet (one coarse side and two fine ones). Nothing here needs ghost cells.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, MeshTags

from apost.mesh.reference import reference_cell
from apost.parallel import Array, Numbering, anywhere, together

#: A hole with three edges is taken for a hanging node if two of them bend by less, in radians.
_BEND = 0.3


class Topology:
    """The connectivity of a mesh. Creating it, and its methods, are collective.

    Attributes:
        links: The link of each side.
        boundary: The sides on the boundary of the domain.
        coarse: The sides that face two cells.
        half: For a side that is half of a hanging facet, which half (0 or 1) along the link's
            direction; -1 for all other sides.
        order: For each side, its vertices (by position in the facet) in an order on which all
            sides of the link agree.
        hanging: Whether any rank has a hanging facet.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.cell = reference_cell(mesh.topology.cell_name())
        self.dim = self.cell.dim
        cells = mesh.topology.index_map(self.dim)
        self.num_cells = cells.size_local
        self.cell_numbers = np.arange(*cells.local_range)
        self._entities: dict[int, Numbering] = {}

        self.facets = self.links = self.entities(self.dim - 1)
        self.boundary = self.facets.combine(1) == 1
        self.coarse = np.zeros_like(self.boundary)
        self.half = np.full(self.boundary.shape, -1, np.int8)
        corners = self.entities(0).indices[:, self.cell.facets]
        self.order = np.argsort(corners, axis=2, kind="stable").astype(np.int8)
        if not self.cell.facet.is_simplex:  # the lowest vertex, its two neighbours, its opposite
            self.order = self.order[..., :1] ^ np.arange(4, dtype=np.int8)
            neighbours = np.take_along_axis(corners, self.order[..., 1:3], axis=2)
            swap = neighbours[..., 0] > neighbours[..., 1]
            self.order[swap] = self.order[swap][:, [0, 2, 1, 3]]
        self.hanging = self.dim == 2 and self._link_hanging_facets(corners)

    @property
    def side_numbers(self) -> Array:
        """A global number for each side: those of a cell are consecutive."""
        count = len(self.cell.facets)
        return count * self.cell_numbers[:, None] + np.arange(count)

    def local_entities(self, dim: int) -> Array:
        """DOLFINx's index, on this rank, of each cell's entities of dimension `dim`."""
        topology = self.mesh.topology
        topology.create_entities(dim)
        topology.create_connectivity(self.dim, dim)
        indices = topology.connectivity(self.dim, dim).array
        return indices.reshape(-1, len(self.cell.entities[dim]))[: self.num_cells]

    def entities(self, dim: int) -> Numbering:
        """The global numbering of each cell's entities of dimension `dim`."""
        if dim not in self._entities:
            local = self.local_entities(dim)
            self._entities[dim] = numbering(self.comm, self.mesh.topology.index_map(dim), local)
        return self._entities[dim]

    def tagged(self, tags: MeshTags, values: tuple[int, ...]) -> Array:
        """The sides whose facet has one of these tags, on whichever rank it was tagged."""
        local = self.local_entities(self.dim - 1)
        index_map = self.mesh.topology.index_map(self.dim - 1)
        found = numbering(self.comm, index_map, tags.indices[np.isin(tags.values, values)])
        return numbering(self.comm, index_map, local).gather(found.reduce(1)) > 0

    def _link_hanging_facets(self, corners: Array) -> bool:
        """Find the triples of unmatched edges (a, b), (a, m), (m, b) that enclose a sliver."""
        comm, sides = self.comm, np.nonzero(self.boundary)
        ends = corners[sides]
        nodes = self.mesh.geometry.dofmaps[0][sides[0][:, None], self.cell.facets[sides[1]]]
        x = self.mesh.geometry.x[nodes]
        at_vertex = Numbering.from_keys(comm, ends)
        away = x[:, ::-1] - x
        lengths = np.linalg.norm(away, axis=2, keepdims=True).clip(min=np.finfo(float).tiny)
        slack = 1e-6 * lengths[..., 0] + 1e-14 * np.abs(x).max(axis=2)
        midway = np.linalg.norm(at_vertex.combine(away), axis=2) < slack
        straight = np.linalg.norm(at_vertex.combine(away / lengths), axis=2) < _BEND
        straight &= at_vertex.combine(1) == 2
        # An edge proposes itself, and for each straight end the edge that it would be half of.
        low, high = (
            np.column_stack([op.reduce(ends, axis=1), at_vertex.combine(ends[:, ::-1], op)])
            for op in (np.minimum, np.maximum)
        )
        proposed = np.column_stack([np.ones(len(ends), bool), straight])
        edges = Numbering.from_keys(comm, low, high, where=proposed)
        found = proposed & (edges.combine(np.array([[4, 1, 1]])) == 6)
        if not anywhere(comm, found):
            return False
        with together(comm):
            if (stray := found[:, 1:] & (self.cell.is_simplex | ~midway)).any():
                raise ValueError(
                    f"The vertex at {x[stray][0, :2].tolist()} hangs on the edge of another cell. "
                    "Only quadrilaterals may have hanging nodes, and only in the middle of an "
                    "edge: move a mesh's vertices before you refine it."
                )

        whole = np.where(np.arange(3) == 0, self.facets.indices[sides][:, None], -1)
        link = edges.combine(whole, np.maximum)
        self.boundary[sides] = ~found.any(axis=1)
        self.coarse[sides] = found[:, 0]
        row, middle = np.nonzero(found[:, 1:])
        fine = (sides[0][row], sides[1][row])
        half = ends[row, 1 - middle] == high[row, 1 + middle]
        self.half[fine] = half
        first = np.where(half, middle, 1 - middle)
        self.order[fine] = np.column_stack([first, 1 - first])
        indices = self.facets.indices.copy()
        indices[fine] = link[row, 1 + middle]
        self.links = Numbering(comm, indices, self.facets.size)
        return True


def numbering(comm: MPI.Comm, index_map: IndexMap, local: Array) -> Numbering:
    """The numbering of slots that hold local indices of a DOLFINx index map. Collective."""
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return Numbering(comm, numbers[local], index_map.size_local)
