"""Permeability on a Cartesian grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import ndimage

from apost.io.grids.lattice import SIDES, first_cell, lattice_mesh, per_axis, side_tags
from apost.io.meshes.tagged import Groups, TaggedMesh
from apost.io.reading import note
from apost.parallel import Array


@dataclass(frozen=True, eq=False)
class GridMesh(TaggedMesh):
    """The mesh of a `Grid`.

    Its facet groups are the sides of the grid that have an active cell: ``xmin`` (tag 1),
    ``xmax`` (2), ``ymin`` (3), ``ymax`` (4), ``zmin`` (5) and ``zmax`` (6).

    Attributes:
        K: A DG0 Function if the grid is isotropic, else the diagonal UFL matrix of a DG0 vector.
    """

    K: Any


class Grid:
    """Permeability in the cells of a Cartesian grid in two or three dimensions.

    Arrays are laid out as files are, with x running fastest: ``kx[j, i]`` or ``kx[k, j, i]``.
    All else that is given per axis is in the order x, y, z. Every rank holds the whole grid.

    Args:
        kx: The permeability along x.
        ky: The permeability along y; by default `kx`.
        kz: The permeability along z, in three dimensions; by default `kx`.
        active: False for the cells that are not in the domain; their values may be anything.
        cell_size: For each axis, one width or the width of each cell along it.

    Attributes:
        shape: The number of cells along x, y and z: the reverse of ``kx.shape``.
        kx: The permeability along x; likewise `ky`, and `kz`, which is None in two dimensions.
        active: The cells of the domain: not switched off, and permeable along every axis.
        cell_size: For each axis the cells' widths, or None where they are not known.
    """

    def __init__(
        self,
        kx: ArrayLike,
        ky: ArrayLike | None = None,
        kz: ArrayLike | None = None,
        *,
        active: ArrayLike | None = None,
        cell_size: Sequence[ArrayLike | None] | None = None,
    ) -> None:
        self.kx = _field("kx", kx)
        layout, dim = self.kx.shape, self.kx.ndim
        if dim not in (2, 3) or 0 in layout:
            raise ValueError(f"kx has shape {layout}. Give an array (ny, nx) or (nz, ny, nx).")
        if dim == 2 and kz is not None:
            raise ValueError("A grid in two dimensions has no kz. Leave it out.")
        self.shape: tuple[int, ...] = layout[::-1]
        self.ky = self.kx if ky is None else _field("ky", ky, layout)
        self.kz = None if dim == 2 else self.kx if kz is None else _field("kz", kz, layout)
        self.cell_size = per_axis(cell_size, self.shape)
        self._k = [k for k in (self.kx, self.ky, self.kz) if k is not None]
        self._on = np.ones(layout, bool) if active is None else _field("active", active, layout) > 0
        for axis, k in zip("xyz", self._k, strict=False):
            if (bad := self._on & ~(np.isfinite(k) & (k >= 0))).any():
                raise ValueError(
                    f"k{axis} is negative, infinite or missing in {bad.sum()} of {bad.size} cells: "
                    f"{k[bad][0]} in {first_cell(bad)}. Give 0 for a cell that has no flow."
                )
        self.active: Array = self._on & np.all([k > 0 for k in self._k], axis=0)
        self.active.flags.writeable = False

    def __repr__(self) -> str:
        return f"<Grid of {' x '.join(map(str, self.shape))} cells, {self.active.sum()} active>"

    def layer(self, number: int, *, axis: str = "z") -> Grid:
        """The layer with this number, counted from 1, as a grid in two dimensions.

        The two other axes become x and y, in their order, and keep their permeabilities.
        """
        if len(self.shape) == 2:
            raise ValueError("This grid has two dimensions, and so no layers. Use it as it is.")
        if axis not in ("x", "y", "z"):
            raise ValueError(f"axis is {axis!r}. Give 'x', 'y' or 'z'.")
        across = "xyz".index(axis)
        index = self._range(across, (number, number)).start
        kept = [a for a in range(3) if a != across]
        return Grid(
            *(self._k[a].take(index, 2 - across) for a in kept),
            active=self._on.take(index, 2 - across),
            cell_size=[self.cell_size[a] for a in kept],
        )

    def box(
        self,
        *,
        x: Sequence[int] | None = None,
        y: Sequence[int] | None = None,
        z: Sequence[int] | None = None,
    ) -> Grid:
        """The cells from first to last along each axis, counted from 1; by default all."""
        dim = len(self.shape)
        if dim == 2 and z is not None:
            raise ValueError("This grid has two dimensions. Leave out z.")
        cuts = [self._range(axis, ends) for axis, ends in enumerate((x, y, z)[:dim])]
        cells = tuple(cuts[::-1])
        sizes = [h if h is None else h[cut] for h, cut in zip(self.cell_size, cuts, strict=True)]
        return Grid(*(k[cells] for k in self._k), active=self._on[cells], cell_size=sizes)

    def without_islands(self, *sides: str) -> Grid:
        """The connected parts that reach one of the sides, or else the part with most cells.

        Cells are connected through faces, not through corners or edges. A warning says how many
        cells are switched off.

        Args:
            sides: Names such as ``"xmin"``: usually the sides where the potential is given.
        """
        known = SIDES[: 2 * len(self.shape)]
        if unknown := [side for side in sides if side not in known]:
            raise ValueError(f"{unknown[0]!r} is not a side. The sides are {', '.join(known)}.")
        parts, _ = ndimage.label(self.active)
        if sides:
            kept = np.concatenate([_on_side(parts, side).ravel() for side in sides])
        else:
            kept = np.bincount(parts[self.active], minlength=1).argmax(keepdims=True)
        islands = self.active & ~np.isin(parts, kept)
        if islands.any():
            note(f"Cut-off islands leave the domain: {_describe(islands)}.")
        return Grid(*self._k, active=self._on & ~islands, cell_size=self.cell_size)

    def create_mesh(
        self, comm: MPI.Comm = MPI.COMM_WORLD, *, cell_size: Sequence[ArrayLike] | None = None
    ) -> GridMesh:
        """The active cells as quadrilaterals or hexahedra, with K. Collective.

        The grid's first corner is at the origin. A warning reports islands, which stay in the
        mesh (see `without_islands`).

        Args:
            comm: The ranks that share the mesh. Each must hold the same grid.
            cell_size: Replaces the grid's own. If neither is known, cells have size 1.
        """
        sizes = self.cell_size if cell_size is None else per_axis(cell_size, self.shape)
        unknown = [axis for axis, h in zip("xyz", sizes, strict=False) if h is None]
        if 0 < len(unknown) < len(sizes):
            raise ValueError(f"The cell size along {unknown[0]} is not known. Give cell_size.")
        self._check_domain()
        widths = [np.ones(n) if h is None else h for h, n in zip(sizes, self.shape, strict=True)]
        mesh, cells = lattice_mesh(comm, self.active, widths)

        isotropic = not any((k != self.kx)[self.active].any() for k in self._k[1:])
        space = fem.functionspace(mesh, ("DG", 0) if isotropic else ("DG", 0, (len(sizes),)))
        K = fem.Function(space, name="K")
        values = np.stack([k[cells] for k in self._k[: 1 if isotropic else None]], axis=1)
        K.x.array.reshape(values.shape)[space.dofmap.list[:, 0]] = values
        groups: Groups = {
            side: number
            for number, side in enumerate(SIDES[: 2 * len(sizes)], start=1)
            if _on_side(self.active, side).any()
        }
        tags = side_tags(mesh, cells, self.shape)
        return GridMesh(mesh, None, tags, {}, groups, K if isotropic else ufl.diag(K))

    def _check_domain(self) -> None:
        if not self.active.any():
            raise ValueError("The grid has no cell that is active and permeable along every axis.")
        if (partly := self._on & ~self.active & np.any(self._k, axis=0)).any():
            note(
                f"Cells whose permeability is zero along some axes only leave the domain: "
                f"{_describe(partly)}. To keep their flow, give a small positive value."
            )
        parts, count = ndimage.label(self.active)
        if count > 1:
            islands = self.active & (parts != np.bincount(parts[self.active]).argmax())
            note(
                f"The active cells form {count} parts that share no face. Islands cut off from the "
                f"largest: {_describe(islands)}. Each part needs a Dirichlet boundary; "
                "Grid.without_islands drops the others."
            )

    def _range(self, axis: int, ends: Sequence[int] | None) -> slice:
        name, count = "xyz"[axis], self.shape[axis]
        pair = np.asarray((1, count) if ends is None else ends)
        if pair.shape != (2,) or pair.dtype.kind not in "iu":
            raise TypeError(f"Cells along {name} are chosen by whole numbers, first and last.")
        if not 1 <= pair[0] <= pair[1] <= count:
            raise ValueError(
                f"There are no cells {pair[0]} to {pair[1]} along {name}: "
                f"they are counted from 1 to {count}."
            )
        return slice(pair[0] - 1, pair[1])


def _field(name: str, values: ArrayLike, layout: tuple[int, ...] | None = None) -> Array:
    """A read-only copy as floats, in which masked entries are missing."""
    array = np.ma.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} holds values of type {array.dtype}. Give real numbers.")
    if layout not in (None, array.shape):
        raise ValueError(f"{name} has shape {array.shape} and kx has {layout}. They must agree.")
    field = np.asarray(np.ma.filled(array.astype(float), np.nan))
    field.flags.writeable = False
    return field


def _on_side(array: Array, side: str) -> Array:
    axis, end = divmod(SIDES.index(side), 2)
    return array.take(-end, axis=-1 - axis)


def _describe(cells: Array) -> str:
    return f"{cells.sum()} of {cells.size} cells, the first being {first_cell(cells)}"
