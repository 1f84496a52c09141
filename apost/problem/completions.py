"""Wells, as sources and reactions in the cells of the mesh on which a problem is first stated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.mesh.transfer import MeshTransfer
from apost.parallel import Array, anywhere, together, total
from apost.problem.data import Data
from apost.problem.medium import Bores
from apost.problem.permeability import Permeability
from apost.problem.well_index import perforate
from apost.problem.wells import Well


def check_wells(wells: Any) -> None:
    """Raise unless this is a list of distinct wells."""
    if not isinstance(wells, Sequence) or not all(isinstance(w, Well) for w in wells):
        given = "a single one" if isinstance(wells, Well) else f"{wells!r:.60}"
        raise TypeError(f"wells must be a list of apost.Well, not {given}.")
    names = [well.name for well in wells if well.name]
    if len(set(names)) < len(names) or len(set(wells)) < len(wells):
        raise ValueError("A well, or a well's name, is there twice. Give each once.")


def _no_wells(count: int) -> tuple[Array, Array]:
    return np.zeros((count, 0), int), np.zeros((count, 0))


class Completions:
    """A problem's wells in its cells. Creating it, and its methods, are collective.

    With w = WI / |T| the density of a well's index, a given rate Q adds Q w / (the sum of WI) to f.
    A given potential adds w to c, and w times that potential to f.

    Attributes:
        wells: The wells.
        numbers: The positions in `wells` of those in each owned cell, padded with -1.
        indices: The sum of WI for each well.
        terms: In each cell: the source of the given rates; and for the given potentials w, the
            potential and the start of the well. It is None if there are no wells.
        paths: For each, the ends of its segments in the mesh: shape (segments, 2, dim).
    """

    def __init__(self, topology: Topology, wells: Sequence[Well]) -> None:
        self.wells, self._comm = tuple(wells), topology.comm
        self.numbers, self._densities = _no_wells(topology.num_cells)
        self.indices, self.paths = np.zeros(len(wells)), list[Array]()
        self._is_first_mesh = True
        self.terms: fem.Function | None = None
        if wells:
            space = fem.functionspace(topology.mesh, ("DG", 0, (3 + topology.dim,)))
            self.terms = fem.Function(space, name="wells")

    def added_to(
        self, f: Expr, reaction: Expr, gravity: Expr | None
    ) -> tuple[Expr, Expr, Bores | None]:
        """f and c with the wells' terms; and the wells of given potential, if there are any."""
        if self.terms is None:
            return f, reaction, None
        if not isinstance(gravity, fem.Constant | None):
            raise ValueError(
                "Wells need a constant gravity, under which the potential in a bore is "
                "hydrostatic. Give it as numbers or as a Constant."
            )
        source, index, potential, *start = self.terms
        if all(well.potential is None for well in self.wells):
            return f + source, reaction, None
        if gravity is not None:
            x = ufl.SpatialCoordinate(self.terms.function_space.mesh)
            potential += ufl.dot(gravity, x - ufl.as_vector(start))
        return f + source + index * potential, reaction + index, Bores(index, potential, reaction)

    def taken_from(self, datum: Any) -> Any:
        """A source or a reaction without the wells' terms, if it was made from one with them."""
        if isinstance(datum, Mapping):
            return {tag: self.taken_from(value) for tag, value in datum.items()}
        if self.terms is None or not isinstance(datum, Expr):
            return datum
        return ufl.replace(datum, {self.terms: ufl.zero(*self.terms.ufl_shape)})

    def check_movable(self) -> None:
        """Refuse that the mesh moves, unless the wells can be found anew on it."""
        if self.wells and not self._is_first_mesh:
            raise ValueError(
                "The mesh has moved, but its wells keep the cells and the indices of the mesh that "
                "it was refined from. Move that one, and refine it again."
            )

    def update(self, topology: Topology, K: Expr) -> None:
        """On the first mesh, find the wells' cells and indices for its coordinates and this K."""
        if self.terms is None or not self._is_first_mesh:
            return
        geometry = Geometry(topology)
        permeability = Permeability(K, Entities.of_cells(topology, geometry)).centre
        self.numbers, self._densities = _no_wells(topology.num_cells)
        self.indices, self.paths = np.zeros_like(self.indices), []
        terms = np.zeros((topology.num_cells, 3 + topology.dim))
        for number, well in enumerate(self.wells):
            index, path = self._well_index(well, geometry, permeability)
            self.paths.append(path)
            density, self.indices[number] = index / geometry.volumes, total(self._comm, index)
            self._store(number, density)
            if well.potential is None:
                terms[:, 0] += density * well.rate / self.indices[number]
            else:  # wells that share a cell act as one, with their mean potential and start
                cells = np.flatnonzero(density)
                terms[cells, 1] += density[cells]
                share = (density[cells] / terms[cells, 1])[:, None]
                terms[cells, 2:] += share * ([well.potential, *path[0, 0]] - terms[cells, 2:])
        dofs = self.terms.function_space.dofmap.list[: len(terms), 0]
        self.terms.x.array.reshape(-1, terms.shape[1])[dofs] = terms
        self.terms.x.scatter_forward()

    def _well_index(self, well: Well, geometry: Geometry, K: Array) -> tuple[Array, Array]:
        """WI in each owned cell, and the well's entry of `paths`."""
        index, path = np.zeros(len(K)), []
        for segment in well.segments(geometry.cell.dim):
            found = perforate(self._comm, geometry, K, segment)
            if anywhere(self._comm, ~(np.isfinite(found.indices) & (found.indices > 0))):
                raise ValueError(
                    f"{well} is about as wide as the domain around it, so its cells cannot stand "
                    "for it. Check its radius, or mesh the bore as a boundary."
                )
            index[found.cells] += found.indices
            if found.ends is not None:
                path.append(segment.origin + np.outer(found.ends, segment.axis))
        if not path:
            raise ValueError(f"{well} passes no cell of the mesh.")
        return index, np.array(path)

    def _store(self, number: int, density: Array) -> None:
        """Put a well into the first free slot of each of its cells."""
        cells = np.flatnonzero(density)
        slots = (self.numbers[cells] >= 0).sum(axis=1)
        if anywhere(self._comm, slots == self.numbers.shape[1]):
            self.numbers = np.pad(self.numbers, ((0, 0), (0, 1)), constant_values=-1)
            self._densities = np.pad(self._densities, ((0, 0), (0, 1)))
        self.numbers[cells, slots], self._densities[cells, slots] = number, density[cells]

    def find(self, well: Well | str) -> int:
        """The position of a well, or of the one with this name."""
        matches = [
            own is well or (isinstance(well, str) and own.name == well) for own in self.wells
        ]
        with together(self._comm):
            if not any(matches):
                label = well if isinstance(well, Well) else f"The well {well!r}"
                names = ", ".join(repr(own.name) for own in self.wells[:20] if own.name)
                raise ValueError(
                    f"{label} is not among the problem's wells{names and f': {names}'}."
                )
        return matches.index(True)

    def weights(self, number: int) -> Array:
        """On each owned cell, the density w of a well's index, scaled to have the integral 1."""
        return (self._densities * (self.numbers == number)).sum(axis=1) / self.indices[number]

    def response(self, number: int, data: Data) -> tuple[float, float]:
        """(a, b) such that what is not given of a well is a + b m, for u's mean m under `weights`.

        They follow from rate = (sum of WI) (potential + head - m), where the head is the mean of
        g . (x - start).
        """
        well, index = self.wells[number], float(self.indices[number])
        head = 0.0
        if data.gravity is not None:
            way = ufl.SpatialCoordinate(data.mesh) - fem.Constant(
                data.mesh, self.paths[number][0, 0]
            )
            heads = data.moments(ufl.dot(data.gravity, way), 0)[:, 0]
            head = total(self._comm, self.weights(number) * heads)
        if well.potential is not None:
            return index * (well.potential + head), -index
        return (well.rate or 0.0) / index - head, 1.0

    def state(self, well: Well | str, data: Data, integrals: Array) -> tuple[float, float]:
        """A well's rate and potential, given the integral of a potential over each owned cell."""
        number = self.find(well)
        own, (a, b) = self.wells[number], self.response(number, data)
        found = a + b * total(self._comm, self.weights(number) * integrals)
        return (
            found if own.rate is None else own.rate,
            found if own.potential is None else own.potential,
        )

    def transferred(self, transfer: MeshTransfer, terms: fem.Function | None) -> Completions:
        """The same wells on a new mesh, where they have these `terms`, with the same indices."""
        new = copy(self)
        new._is_first_mesh, new.terms = False, terms
        new.numbers, new._densities = _no_wells(len(transfer.cells))
        if self.wells:
            new.numbers = transfer.cell_values(self.numbers)
            new._densities = transfer.cell_values(self._densities)
        return new
