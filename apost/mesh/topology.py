"""Which cells share which entities, across ranks and across hanging nodes.

Arrays have one row per owned cell. A *side* is a pair of a cell and one of its facets. A *link*
joins the sides that face each other: two for an inner facet, one on the boundary, and for a hanging
facet its coarse side and the fine ones that tile it. Nothing here needs ghost cells.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, MeshTags

from apost.mesh.curved import cell_vertices, charted
from apost.mesh.nesting import Lines, Nesting, edge_lines, misfits, tilings
from apost.mesh.overlaps import Facets, overlapping
from apost.mesh.reference import reference_cell
from apost.parallel import Array, Numbering, anywhere, components, first_point

_DECLARED: WeakKeyDictionary[Mesh, tuple[Array | None, tuple[str, ...]]] = WeakKeyDictionary()


def declare_boundary(mesh: Mesh, sides: Array | None = None, reasons: tuple[str, ...] = ()) -> None:
    """Say which sides are the boundary of a mesh, even if they lie on each other.

    Whoever makes a mesh knows that: the two walls of a slit no longer match once one is refined.

    Args:
        mesh: The mesh.
        sides: A mask of the owned cells' sides; by default all that share no facet with another.
        reasons: The `Topology.reasons` that it inherits.
    """
    _DECLARED[mesh] = sides, reasons


class Topology:
    """The connectivity of a mesh. Creating it, and its methods, are collective.

    Attributes:
        links: The link of each side.
        boundary: The sides on the boundary of the domain.
        coarse, fine: The sides of hanging facets.
        order: For each side, its vertices (by position in the facet) in an order on which all
            sides of that facet agree.
        hanging: Whether any rank has a hanging facet.
        nesting: Where the fine sides lie in the coarse ones.
        lines: The edges of hexahedra that lie in each other; None if nothing hangs, and in 2D.
        reasons: Why the mesh supports no guarantee. They are the same on all ranks.
        sealed, barriers, sinks: The interior sides with a condition: see `cut`.
        has_walls: Whether any rank has a sealed or a barrier side.
        has_sinks: Whether any rank has a sink.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.cell = reference_cell(mesh.topology.cell_name())
        self.dim = self.cell.dim
        cells = mesh.topology.index_map(self.dim)
        self.num_cells = cells.size_local
        self.cell_numbers = np.arange(*cells.local_range)
        self._entities: dict[int, Numbering] = {}
        self._separated: dict[int, Numbering] = {}

        self.facets = self.links = self.entities(self.dim - 1)
        self.boundary = self.facets.combine(1) == 1
        self.coarse, self.fine = np.zeros_like(self.boundary), np.zeros_like(self.boundary)
        corners = self.entities(0).indices[:, self.cell.facets]
        self.order = np.argsort(corners, axis=2, kind="stable").astype(np.int8)
        if not self.cell.facet.is_simplex:  # the lowest vertex, its two neighbours, its opposite
            self.order = self.order[..., :1] ^ np.arange(4, dtype=np.int8)
            neighbours = np.take_along_axis(corners, self.order[..., 1:3], axis=2)
            swap = neighbours[..., 0] > neighbours[..., 1]
            self.order[swap] = self.order[swap][:, [0, 2, 1, 3]]
        declared, self.reasons = _DECLARED.get(mesh, (None, ()))
        if declared is None and mesh in _DECLARED:
            declared = self.boundary
        with np.errstate(all="ignore"):  # `Geometry` refuses flat cells
            self._link_hanging_facets(declared)
        self.hanging = anywhere(self.comm, self.coarse)
        self.sealed = self.barriers = self.sinks = np.zeros_like(self.boundary)
        self.has_walls = self.has_sinks = False
        self._uncut: Topology | None = None
        self._pieces: Numbering | None = None
        self.lines = self._find_lines()

    def cut(self, sealed: Array, barriers: Array, sinks: Array) -> Topology:
        """The topology of this mesh with conditions on interior facets, in place of any it has.

        Each mask holds both sides of its facets. With all of them empty, the result is `uncut`.

        Args:
            sealed: Sides that become `boundary`, each with a facet and a link of its own.
            barriers: Sides across which the potential jumps. They still share their facet and
                their link, but `separated` splits what lies on them.
            sinks: Sides across which the normal flux jumps.
        """
        whole, comm = self.uncut, self.comm
        chosen = sealed | barriers | sinks
        if not anywhere(comm, chosen):
            return whole
        if place := self._first_place(chosen & whole.boundary):
            raise ValueError(f"The facet at {place} is on the boundary, and not inside the domain.")
        if place := self._first_place(chosen & (whole.coarse | whole.fine)):
            raise ValueError(
                f"The interior facet at {place} has a hanging node, and so cannot hold a "
                "condition. Split the cells on its two sides alike, as refine(problem, marked) "
                "and adapt do."
            )
        new = copy(whole)
        new._uncut, new.sealed, new.barriers, new.sinks = whole, sealed, barriers, sinks
        new.has_walls, new.has_sinks = anywhere(comm, sealed | barriers), anywhere(comm, sinks)
        if anywhere(comm, sealed):
            new.boundary = whole.boundary | sealed
            own = np.where(sealed, self.side_numbers, -1)
            new.facets = new.links = Numbering.from_keys(
                comm, whole.facets.indices, own, owner=whole.facets.owners()
            )
            if self.hanging:  # a hanging facet's link is the facet of its coarse side
                coarse = whole.links.combine(new.facets.indices * whole.coarse)
                link = np.where(whole.fine, coarse, new.facets.indices)
                new.links = Numbering(comm, link, new.facets.size)
        if new.has_walls:
            new._separated, new._pieces = {}, None
            new.lines = new._find_lines()
        return new

    @property
    def pieces(self) -> Numbering:
        """The connected piece of the domain that each cell lies in."""
        if self._pieces is None:
            self._pieces = Numbering.from_keys(self.comm, components(self.links))
        return self._pieces

    @cached_property
    def shares_of_coarse(self) -> Array:
        """The share of the coarse reference facet that each fine side covers; 1 elsewhere."""
        areas = np.ptp(self.nesting.corners, axis=1).prod(axis=1)
        return np.where(self.fine, self.nesting.fine.reduce(areas).reshape(self.fine.shape), 1)

    @property
    def uncut(self) -> Topology:
        """The topology of the mesh alone, without conditions on interior facets."""
        return self._uncut or self

    @property
    def conditioned(self) -> Array:
        """The interior sides with a condition of any kind."""
        return self.sealed | self.barriers | self.sinks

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

    def separated(self, dim: int) -> Numbering:
        """As `entities`, but cells that only touch in a vertex or an edge each have their own.

        No flow passes there, and a function in H1 may have two values. The same holds for cells
        that meet only across barriers and sealed facets; the tip of a barrier stays one vertex.
        If nothing is split, it is the very object that `entities` returns.
        """
        if dim not in self._separated:
            entities, holds = self.entities(dim), self.cell.contains(self.dim - 1, dim)
            cells, local = np.nonzero(entities.combine((self.boundary | self.barriers) @ holds))
            facets = np.nonzero(holds.T)[1].reshape(holds.shape[1], -1)[local]
            around = Numbering.from_keys(
                self.comm,
                entities.indices[cells, local, None],
                self.links.indices[cells[:, None], facets],
                where=~self.barriers[cells[:, None], facets],
            )
            pieces = np.zeros_like(entities.indices)
            pieces[cells, local] = components(around)
            if anywhere(self.comm, pieces != entities.combine(pieces, np.minimum)):
                entities = Numbering.from_keys(
                    self.comm, entities.indices, pieces, owner=entities.owners()
                )
            self._separated[dim] = entities
        return self._separated[dim]

    @property
    def touching(self) -> bool:
        """Whether `separated` splits any vertex, edge or facet."""
        return self.has_walls or any(
            self.separated(dim) is not self.entities(dim) for dim in range(self.dim - 1)
        )

    def tagged(self, tags: MeshTags, values: tuple[int, ...]) -> Array:
        """The sides whose facet has one of these tags, on whichever rank it was tagged."""
        local = self.local_entities(self.dim - 1)
        index_map = self.mesh.topology.index_map(self.dim - 1)
        found = numbering(self.comm, index_map, tags.indices[np.isin(tags.values, values)])
        return numbering(self.comm, index_map, local).gather(found.reduce(1)) > 0

    def _link_hanging_facets(self, declared: Array | None) -> None:
        """Link the unmatched sides that tile each other, and object to any others that overlap."""
        comm, unmatched = self.comm, self.boundary
        asked = unmatched if declared is None else unmatched & ~declared
        numbers = self.side_numbers, self.entities(0).indices
        own = Facets.of(charted(self.mesh), self.cell, asked, *numbers)
        rows, pairs = overlapping(comm, self.cell.facet, own)

        tried = np.flatnonzero(np.full(len(rows), not self.cell.is_simplex))
        tolerance = pairs.on if declared is None else pairs.near / 10 + pairs.on
        tiles, corners = tilings(rows[tried], pairs.take(tried), tolerance[tried])
        cells, facets = (index[rows[tiles]] for index in np.nonzero(asked))
        fine = Numbering(comm, pairs.second.numbers[tiles], asked.size)
        self.nesting = Nesting(cells, facets, fine, corners)
        if anywhere(comm, len(tiles)):
            link = fine.reduce(self.facets.indices[cells, facets], np.maximum).reshape(asked.shape)
            self.coarse[cells, facets], self.fine = True, link >= 0
            self.boundary = unmatched & ~self.coarse & ~self.fine
            link = np.where(self.fine, link, self.facets.indices)
            self.links = Numbering(comm, link, self.facets.size)

        if declared is None:
            left = np.flatnonzero(self.boundary[asked][rows])
            self._object(first_point(comm, misfits(rows[left], pairs.take(left))))
        elif not self.reasons:
            self._object(self._first_place(self.boundary != declared))

    def _find_lines(self) -> Lines | None:
        if not self.hanging or self.dim == 2:
            return None
        x = cell_vertices(self.mesh)
        lines, stray = edge_lines(self.cell, self.nesting, self.separated(1), x)
        if (place := first_point(self.comm, stray)) and not self.reasons:
            self.reasons = (f"edges overlap at {place}, and none of them holds the others",)
        return lines

    def _first_place(self, sides: Array) -> list[float] | None:
        """A vertex of one of these sides, for a message; None if no rank has any."""
        cells, facets = np.nonzero(sides)
        nodes = self.mesh.geometry.dofmaps[0][cells, self.cell.facets[facets, 0]]
        return first_point(self.comm, self.mesh.geometry.x[nodes, : self.dim])

    def _object(self, place: list[float] | None) -> None:
        if place and self.dim == 2:
            raise ValueError(
                f"Boundary facets overlap: the vertex at {place} hangs on the edge of another "
                "cell, or lies on it. Only quadrilaterals may have hanging nodes, and the fine "
                "edges must cover the straight coarse one and share its two vertices. Merge "
                "duplicate vertices, and move a mesh's vertices before you refine it. The two "
                "walls of a slit must have matching edges."
            )
        if place:
            self.reasons += (
                f"boundary facets overlap at {place}, and act as a wall: make them match, or let "
                "the faces of fine hexahedra tile a coarse one and share its vertices",
            )


def numbering(comm: MPI.Comm, index_map: IndexMap, local: Array) -> Numbering:
    """The numbering of slots that hold local indices of a DOLFINx index map. Collective."""
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return Numbering(comm, numbers[local], index_map.size_local)
