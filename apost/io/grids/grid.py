"""Permeability on a Cartesian or corner-point grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from apost.arguments import checked
from apost.io.grids import cornerpoint
from apost.io.grids.gridmesh import GridMesh, mesh_of
from apost.io.grids.lattice import SIDES, first_cell, per_axis
from apost.io.grids.multipliers import NEUTRAL
from apost.io.grids.placement import grid_lines, is_lattice
from apost.io.grids.wells import Connections
from apost.io.reading import note
from apost.parallel import Array

_FLAT = "To flatten the grid, read it with ignore=['COORD', 'ZCORN', 'TOPS', 'DEPTHZ', 'DZ']."


class Grid:
    """Permeability in the cells of a logically Cartesian grid in two or three dimensions.

    Arrays are laid out as files are, with x running fastest: ``kx[j, i]`` or ``kx[k, j, i]``.
    All else that is given per axis is in the order x, y, z. Every rank holds the whole grid.

    Args:
        kx: The permeability along x.
        ky: The permeability along y; by default `kx`.
        kz: The permeability along z, in three dimensions; by default `kx`.
        active: False for the cells that are not in the domain; their values may be anything.
        cell_size: For each axis, one width or the width of each cell along it.
        origin: The grid's first corner. Without it, any grid's or box's mesh starts at 0.
        corners: In place of both, each cell's corners: shape (nz, ny, nx, 8, 3), x running
            fastest. Faces on which two cells do not agree are walls.
        multipliers: For each axis an array like `kx`: the factor on the transmissibility between
            each cell and the next, from 0 for a wall to 1.
        wells: The cells of each well, as a deck gives them.
        depth: Whether the last axis points down, as pictures need to know; by default in 3D.
        source: What the grid was read from, in words.

    Attributes:
        shape: The number of cells along x, y and z: the reverse of ``kx.shape``.
        kx: The permeability along x; likewise `ky`, and `kz`, which is None in two dimensions.
        active: The cells of the domain: switched on, permeable along every axis, and not flat.
        cell_size: For each axis the cells' widths, or None where they are not known.
        origin, corners, multipliers, wells, depth, source: As given.
    """

    def __init__(
        self,
        kx: ArrayLike,
        ky: ArrayLike | None = None,
        kz: ArrayLike | None = None,
        *,
        active: ArrayLike | None = None,
        cell_size: Sequence[ArrayLike | None] | None = None,
        origin: ArrayLike | None = None,
        corners: ArrayLike | None = None,
        multipliers: ArrayLike | None = None,
        wells: Mapping[str, Connections] | None = None,
        depth: bool | None = None,
        source: str = "arrays",
    ) -> None:
        self.kx, self.source = _field("kx", kx), source
        layout, dim = self.kx.shape, self.kx.ndim
        if dim not in (2, 3) or 0 in layout:
            raise ValueError(f"kx has shape {layout}. Give an array (ny, nx) or (nz, ny, nx).")
        if dim == 2 and (kz is not None or corners is not None):
            raise ValueError("A grid in two dimensions has no kz and no corners. Leave them out.")
        self.shape: tuple[int, ...] = layout[::-1]
        self.ky = self.kx if ky is None else _field("ky", ky, layout)
        self.kz = None if dim == 2 else self.kx if kz is None else _field("kz", kz, layout)
        self.cell_size = per_axis(cell_size, self.shape)
        self.depth = dim == 3 if depth is None else depth
        self.origin = _finite("origin", origin, (dim,))
        self.corners = _finite("corners", corners, (*layout, 8, 3))
        self.multipliers = _finite("multipliers", multipliers, (dim, *layout))
        self.wells = dict(wells or {})
        self._k = [k for k in (self.kx, self.ky, self.kz) if k is not None]
        self._on = np.ones(layout, bool) if active is None else _field("active", active, layout) > 0
        if self.corners is not None:
            slack = cornerpoint.tolerance(self.corners, self._on)
            self._on &= (np.abs(cornerpoint.thickness(self.corners)) > slack).any(axis=-1)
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

    def __str__(self) -> str:
        """The format, the shape, the cell size, the active cells and the range of K."""
        sizes = " x ".join("1 (not given)" if h is None else _span(h) for h in self.cell_size)
        if all(h is None for h in self.cell_size):
            sizes = "size 1 (none is given)"
        cells = f"cells of {sizes}" if self.corners is None else "corner-point cells"
        k = [_span(k[self.active]) for k in self._k]
        ranges = ", ".join(f"k{axis} {span}" for axis, span in zip("xyz", k, strict=False))
        return (
            f"{self.source}; {' x '.join(map(str, self.shape))} {cells}, "
            f"{self.active.sum():,} active; {f'K {k[0]}' if self._isotropic else ranges}"
        )

    def replace(self, *k: ArrayLike, **changes: Any) -> Grid:
        """A grid that differs from this one in these arguments of the constructor."""
        names = ("cell_size", "origin", "corners", "multipliers", "wells", "depth", "source")
        kept: dict[str, Any] = {"active": self._on} | {name: getattr(self, name) for name in names}
        return Grid(*(k or self._k), **kept | changes)

    def resized(self, cell_size: Sequence[ArrayLike]) -> Grid:
        """A Cartesian grid with other cell sizes."""
        if self.corners is not None:
            raise ValueError(f"A corner-point grid has its own cell sizes. {_FLAT}")
        return self.replace(cell_size=cell_size)

    def layer(self, number: int, *, axis: str = "z") -> Grid:
        """The layer with this number, counted from 1, as a grid in two dimensions.

        The two other axes become x and y, in their order, and keep their permeabilities.
        """
        if len(self.shape) == 2:
            raise ValueError("This grid has two dimensions, and so no layers. Use it as it is.")
        if axis not in ("x", "y", "z"):
            raise ValueError(f"axis is {axis!r}. Give 'x', 'y' or 'z'.")
        if self.corners is not None:
            raise ValueError(
                f"A corner-point layer is not plane. Take a box one cell thick. {_FLAT}"
            )
        across = "xyz".index(axis)
        index = self._range(across, (number, number)).start
        kept = [a for a in range(3) if a != across]
        factors = self.multipliers
        return self.replace(
            *(self._k[a].take(index, 2 - across) for a in kept),
            active=self._on.take(index, 2 - across),
            cell_size=[self.cell_size[a] for a in kept],
            origin=None if self.origin is None else self.origin[kept],
            depth=self.depth and axis != "z",
            multipliers=None if factors is None else factors[kept].take(index, 3 - across),
            wells={name: well.in_layer(across, index) for name, well in self.wells.items()},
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
        origin = [line[cut.start] for line, cut in zip(grid_lines(self), cuts, strict=True)]
        return self.replace(
            *(k[cells] for k in self._k),
            active=self._on[cells],
            cell_size=sizes,
            origin=None if self.origin is None else origin,
            corners=None if self.corners is None else self.corners[cells],
            multipliers=None if self.multipliers is None else self.multipliers[:, *cells],
            wells={name: well.in_box(cuts) for name, well in self.wells.items()},
        )

    def without_islands(self, *sides: str, cells: Array | None = None) -> Grid:
        """The connected parts that reach one of the sides, or else the part with most cells.

        Cells are connected through open faces, not through corners or edges. A warning says how
        many cells are switched off.

        Args:
            sides: Names such as ``"xmin"``: usually the sides where the potential is given.
            cells: A mask like `kx` of further cells to reach, such as those of wells.
        """
        known = SIDES[: 2 * len(self.shape)]
        if unknown := [side for side in sides if side not in known]:
            raise ValueError(f"{unknown[0]!r} is not a side. The sides are {', '.join(known)}.")
        parts = self._parts()
        reach = [cornerpoint.on_side(self.corners, self.active, SIDES.index(s)) for s in sides]
        if sides and not np.any(reach) and self.active.any():
            raise ValueError(
                f"The sides {', '.join(sides)} touch no active cell. Crop the grid to its active "
                "cells with a box."
            )
        reach += [] if cells is None else [cells & self.active]
        kept = parts[np.any(reach, axis=0)] if np.any(reach) else _most_frequent(parts[self.active])
        islands = self.active & ~np.isin(parts, kept)
        if islands.any():
            note(f"Cut-off islands leave the domain: {_describe(islands)}.")
        return self.replace(active=self._on & ~islands)

    def create_mesh(
        self, comm: MPI.Comm = MPI.COMM_WORLD, *, cell_size: Sequence[ArrayLike] | None = None
    ) -> GridMesh:
        """The active cells as quadrilaterals or hexahedra, with K. Collective.

        If some cells are pinched, all are split into tetrahedra, with a warning. A warning also
        reports islands, which stay in the mesh (see `without_islands`).

        Args:
            comm: The ranks that share the mesh. Each must hold the same grid.
            cell_size: Replaces the grid's own. If neither is known, cells have size 1.
        """
        with checked(comm, grid=self.shape):
            grid = self if cell_size is None else self.resized(cell_size)
            grid._check_domain()
        return mesh_of(grid, comm, grid._k, isotropic=grid._isotropic)

    @property
    def _isotropic(self) -> bool:
        return not any((k != self.kx)[self.active].any() for k in self._k[1:])

    def _parts(self) -> Array:
        """A number for each cell, which the active cells of one connected part share."""
        if is_lattice(self):
            return ndimage.label(self.active)[0]
        faces = cornerpoint.inner_faces(self.active, self.corners, self.multipliers)
        links = [np.stack([f.first, f.second])[:, f.matching & (f.multiplier > 0)] for f in faces]
        return cornerpoint.label(self.kx.size, *np.hstack(links)).reshape(self.kx.shape)

    def _check_domain(self) -> None:
        unknown = [axis for axis, h in zip("xyz", self.cell_size, strict=False) if h is None]
        if 0 < len(unknown) < len(self.shape):
            raise ValueError(f"The cell size along {unknown[0]} is not known. Give cell_size.")
        if not self.active.any():
            raise ValueError("The grid has no cell that is active and permeable along every axis.")
        if self.multipliers is not None:
            faces = cornerpoint.inner_faces(self.active, self.corners, self.multipliers)
            m = np.concatenate([f.multiplier[f.matching] for f in faces])
            if bad := np.count_nonzero((m < 0) | (m > 1 + NEUTRAL)):
                raise ValueError(
                    f"{bad} faces have a multiplier below 0 or above 1, and a barrier can only "
                    "hinder the flow. Raise the permeability instead."
                )
        if (partly := self._on & ~self.active & np.any(self._k, axis=0)).any():
            note(
                f"Cells whose permeability is zero along some axes only leave the domain: "
                f"{_describe(partly)}. To keep their flow, give a small positive value."
            )
        parts = self._parts()
        if (islands := self.active & (parts != _most_frequent(parts[self.active]))).any():
            note(
                f"The active cells form {len(np.unique(parts[self.active]))} parts that share no "
                f"face. Islands cut off from the largest: {_describe(islands)}. Each part needs a "
                "Dirichlet boundary; Grid.without_islands drops the others."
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
        raise ValueError(f"{name} has shape {array.shape}, but must agree with kx: {layout}.")
    field = np.asarray(np.ma.filled(array.astype(float), np.nan))
    field.flags.writeable = False
    return field


def _finite(name: str, values: ArrayLike | None, layout: tuple[int, ...]) -> Array | None:
    array = None if values is None else _field(name, values, layout)
    if array is not None and not np.isfinite(array).all():
        raise ValueError(f"{name} has values that are infinite or missing.")
    return array


def _most_frequent(labels: Array) -> int:
    return int(np.bincount(labels, minlength=1).argmax())


def _span(values: Array) -> str:
    ends = [f"{end:.6g}" for end in ((values.min(), values.max()) if values.size else (0,))]
    return " to ".join(dict.fromkeys(ends))


def _describe(cells: Array) -> str:
    return f"{cells.sum()} of {cells.size} cells, the first being {first_cell(cells)}"
