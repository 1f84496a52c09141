"""The mesh of a case file, and the parts of it that the file can name."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry, locate_entities, locate_entities_boundary
from ufl.core.expr import Expr

from apost.casefile.checks import at, locate
from apost.casefile.formula import identifier, nearest
from apost.casefile.grid import part_box, read_grid
from apost.casefile.keys import Settings
from apost.io.grids.gridmesh import GridMesh
from apost.io.grids.lattice import SIDES
from apost.io.meshes.read import read_mesh
from apost.io.meshes.tagged import Groups, TaggedMesh
from apost.io.reading import listing, note
from apost.mesh.topology import Topology
from apost.parallel import Array, Numbering, anywhere, components, largest, total
from apost.problem import Interior, Where
from apost.problem.boundary import Boundary, describe

#: One or several groups, by name or by number.
Names = str | int | list[str | int]
#: The two ends of a box along some of the axes.
Box = dict[str, list[float]]
#: What people call the sides of a grid.
_COMPASS = {"left": "xmin", "west": "xmin", "right": "xmax", "east": "xmax"}
_COMPASS |= {"south": "ymin", "north": "ymax"}


class Domain:
    """What ``[mesh]`` or ``[grid]`` describes. Creating it, and its methods, are collective.

    Attributes:
        data: The mesh and its groups.
        K: The permeability of a grid's file, or None.
        barriers: Those of that file's multipliers.
        depth: Whether the last axis points down.
        fields: The mesh file's fields, as formulas name them. A vector is a diagonal matrix.
    """

    def __init__(self, settings: Settings, folder: Path, comm: MPI.Comm) -> None:
        if ("mesh" in settings) == ("grid" in settings):
            raise ValueError("give the domain as either [mesh] or [grid].")
        self.data: TaggedMesh
        self.K, self.depth, self.barriers = None, False, dict[Where, Any]()
        if "mesh" in settings:
            self.data = read_mesh(locate(folder, settings["mesh"]["file"]), comm)
        else:
            grid = read_grid(settings, folder, comm)
            with at("grid"):
                self.data = data = grid.create_mesh(comm)
            if "file" in settings["grid"]:
                scale, self.depth = settings["grid"].get("scale", 1), grid.depth
                self.K, self.barriers = data.K, data.barriers
                if scale != 1:
                    factor = fem.Constant(data.mesh, float(scale))
                    self.K = factor * data.K
                    self.barriers = {
                        tag: R / factor if isinstance(R, Expr) else R
                        for tag, R in data.barriers.items()
                    }
        self._keys = settings.get("mesh") or settings["grid"]
        self.dim, self._left_out = self.mesh.topology.dim, 0
        self.low = np.array([-largest(comm, -x) for x in self.mesh.geometry.x.T])
        self.high = np.array([largest(comm, x) for x in self.mesh.geometry.x.T])
        self._slack = 1e-9 * (self.high - self.low) + 1e-14 * np.maximum(-self.low, self.high)
        self._names: dict[str, str] = {}
        self._parts: dict[str, Settings] = settings.get("parts", {})
        for name in self._parts.keys() & {*SIDES, *self.data.facet_groups}:
            raise ValueError(f"parts.{name}: a side or a group has this name. Choose another.")

    @property
    def mesh(self) -> Mesh:
        return self.data.mesh

    @property
    def fields(self) -> dict[str, Expr]:
        return {
            identifier(name): ufl.diag(field) if field.ufl_shape == (self.dim,) else field
            for name, field in self.data.fields.items()
        }

    @property
    def summary(self) -> str:
        """What was read, in a line; empty if there is no file."""
        if "file" not in self._keys:
            return ""
        scaled = f", times {self._keys['scale']:g}" if "scale" in self._keys else ""
        closed = f"; {self._left_out:,} cells with K = 0 are left out" if self._left_out else ""
        return f"{self._keys['file']}: {self.data.summary}{scaled}{closed}"

    def leave_out(self, cells: Array, outlets: Iterable[str] | None) -> None:
        """Remove a mask of owned cells, and then the islands, as of a grid.

        Those are the parts that reach none of the named `outlets`; with no name, all but the
        largest; and with None, none.
        """
        comm = self.mesh.comm
        self.data, self._left_out = (
            self.data.without(np.flatnonzero(cells)),
            int(total(comm, cells)),
        )
        if outlets is None:
            return
        topology = Topology(self.mesh)
        boundary, labels = Boundary(topology, self.data.facet_tags), components(topology.links)
        parts = Numbering.from_keys(comm, labels)
        if reach := [boundary.sides(self.facets(name)).any(axis=1) for name in outlets]:
            kept = parts.combine(np.any(reach, axis=0)) > 0
        else:
            sizes = parts.combine(1)
            kept = labels == largest(comm, labels[sizes == largest(comm, sizes)])
        if count := int(total(comm, ~kept)):
            note(f"Cut-off islands leave the domain: {count} cells.")
            self.data = self.data.without(np.flatnonzero(~kept))

    def facets(self, names: Names) -> Where:
        """One or several groups of facets, a side of the bounding box, or one of ``[parts]``."""
        if isinstance(names, str) and names in self._parts:
            return self._named(self._part(names), names)
        if isinstance(names, list) and self._parts.keys() & names:
            raise ValueError("a list cannot hold one of [parts]. Take them one at a time.")
        groups = self.data.facet_groups
        sides = () if isinstance(self.data, GridMesh) else SIDES[: 2 * self.dim]
        if names in sides and names not in groups:
            return self._named(self._side(str(names)), names)
        if not sides and names in SIDES[: 2 * self.dim] and names not in groups:
            raise ValueError(f"the side {names} touches no active cell. Crop the grid with a box.")
        if isinstance(names, list) and any(n in sides and n not in groups for n in names):
            raise ValueError("a list cannot hold sides of a mesh file. Give them a physical group.")
        return self._named(
            self._tags(names, groups, "boundary group", (*sides, *self._parts)), names
        )

    def cells(self, names: Names | Box) -> Where:
        """One or several groups of cells, "all", or a box of a grid."""
        if isinstance(names, dict):
            return self._box(names)
        if names == "all" and names not in self.data.cell_groups:
            return self._box({})
        return self.cell_tags(names)

    def cell_tags(self, names: Names) -> tuple[int, ...]:
        """The tags of one or several groups of cells."""
        return self._tags(names, self.data.cell_groups, "group of cells", ())

    @contextmanager
    def naming(self, key: str) -> Iterator[None]:
        """Put the key before a message of bad input, and names in the place of its tags."""
        with at(key):
            try:
                yield
            except ValueError as error:
                pattern = r"tag \([-\d, ]+\)|(interior )?marker \w+"
                message = re.sub(pattern, lambda m: self._names.get(m[0], m[0]), str(error))
                raise ValueError(message) from None

    def _named(self, where: Where, names: Names | Box) -> Where:
        self._names[describe(where)] = repr(names)
        return where

    def _tags(
        self, names: Names, groups: Groups, kind: str, others: tuple[str, ...]
    ) -> tuple[int, ...]:
        numbered = {str(tag): tag for tag in groups.values() if isinstance(tag, int)}
        known = groups if isinstance(self.data, GridMesh) else numbered | groups
        tags: set[int] = set()
        for name in map(str, names if isinstance(names, list) else [names]):
            if name not in known:
                offered = [*groups, *others]
                side = _COMPASS.get(name.lower(), "")
                guess = nearest(side if side in offered else name, offered)
                choice = f"{guess} There are {listing(offered)}."
                raise ValueError(
                    f"there is no {kind} {name!r}. {choice if offered else 'The mesh has none.'}"
                )
            tags.update(np.ravel(known[name]).tolist())
        return tuple(sorted(tags))

    def _side(self, name: str) -> Where:
        axis, upper = divmod(SIDES.index(name), 2)
        level, slack = (self.high if upper else self.low)[axis], self._slack[axis]

        def side(x: Array) -> Array:
            return np.abs(x[axis] - level) <= slack

        if not anywhere(
            self.mesh.comm, len(locate_entities_boundary(self.mesh, self.dim - 1, side))
        ):
            raise ValueError(
                f"no facet lies in the plane {name[0]} = {level:.12g}, so the mesh has no flat "
                f"side {name}. Give that part of the boundary a physical group, and use its name."
            )
        side.__name__ = name
        return side

    def _part(self, name: str) -> Where:
        """The facets in a flat box. Its rim must follow them, lest it select less than it says."""
        ranges, mesh, slack = self._parts[name], self.mesh, self._slack[:, None]
        if "z" in ranges and self.dim == 2:
            raise ValueError(f"parts.{name} has a z, and the mesh has two dimensions.")
        low, high = part_box(ranges)[..., None]

        def part(x: Array) -> Array:
            return ((low - slack <= x) & (x <= high + slack)).all(axis=0)

        flat = (low == high)[:, 0]
        facets = locate_entities(mesh, self.dim - 1, lambda x: (abs(x - low) <= slack)[flat][0])
        mesh.topology.create_connectivity(self.dim - 1, self.dim)
        x = mesh.geometry.x[
            entities_to_geometry(mesh, self.dim - 1, facets)
        ].T  # (3, nodes, facets)
        inside = part(x.reshape(3, -1)).reshape(x.shape[1:]).all(axis=0)
        meets = ((x.max(axis=1) > low + slack) & (x.min(axis=1) < high - slack))[~flat]
        if anywhere(mesh.comm, meets[: self.dim - 1].all(axis=0) & ~inside):
            raise ValueError(f"parts.{name} ends inside a facet. Let it end on lines of the mesh.")
        count = mesh.topology.index_map(self.dim - 1).size_local
        found = total(mesh.comm, facets[inside] < count)
        outer = total(mesh.comm, locate_entities_boundary(mesh, self.dim - 1, part) < count)
        if not found:
            raise ValueError(f"no facet lies in parts.{name}. Put it on lines of the mesh.")
        if 0 < outer < found:
            raise ValueError(f"parts.{name} lies both inside and on the boundary. Make it two.")
        part.__name__ = f"part_{list(self._parts).index(name)}"
        return part if outer else Interior(part)

    def _box(self, ranges: Box) -> Where:
        """A box must follow the cells: else refining them would change what it selects."""
        if ranges and not isinstance(self.data, GridMesh):
            raise ValueError("a box needs a [grid]. In a mesh file, give the cells a group.")
        if "z" in ranges and self.dim == 2:
            raise ValueError("a grid in two dimensions has no z.")
        low, high = np.full((3, 1), -np.inf), np.full((3, 1), np.inf)
        for name, ends in ranges.items():
            axis = "xyz".index(name)
            x = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0], axis]
            first, last, slack = x.min(axis=1), x.max(axis=1), self._slack[axis]
            for end in ends:
                if anywhere(self.mesh.comm, cut := (first < end - slack) & (last > end + slack)):
                    raise ValueError(
                        f"{name} = {end:.12g} cuts through cells. Choose a line of the grid, such "
                        f"as {largest(self.mesh.comm, first[cut]):.12g}."
                    )
            low[axis], high[axis] = ends[0] - slack, ends[1] + slack

        def box(x: Array) -> Array:
            return ((low <= x) & (x <= high)).all(axis=0)

        return self._named(box, ranges)
