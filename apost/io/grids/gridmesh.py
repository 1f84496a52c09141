"""The mesh of a grid, and the permeability on it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from apost.io.grids import cornerpoint
from apost.io.grids.lattice import SIDES, lattice_mesh
from apost.io.grids.multipliers import barriers_of
from apost.io.grids.placement import cell_corners, grid_lines, is_lattice
from apost.io.grids.wells import Bore
from apost.io.meshes.tagged import Groups, TaggedMesh, cellwise, tag
from apost.io.reading import listing, note
from apost.mesh.tags import create_tags
from apost.parallel import Array, anywhere
from apost.problem import Well

if TYPE_CHECKING:
    from apost.io.grids.grid import Grid


@dataclass(frozen=True, eq=False)
class GridMesh(TaggedMesh):
    """The mesh of a `Grid`.

    Its facet groups are the sides of the grid that have an active cell: ``xmin`` (tag 1),
    ``xmax`` (2), ``ymin`` (3), ``ymax`` (4), ``zmin`` (5) and ``zmax`` (6).

    Attributes:
        K: A DG0 Function if the grid is isotropic. Otherwise the diagonal UFL matrix of a DG0
            vector, or on a corner-point grid a DG0 matrix whose axes follow the layers.
        barriers: What the grid's multipliers ask for, as `Problem` takes it with `facet_tags`.
        wells: The place and the radius of each well of the deck, by name. See `well`.
    """

    K: Expr
    barriers: dict[Any, Any] = field(default_factory=dict)
    wells: dict[str, Bore] = field(default_factory=dict)

    def well(self, name: str, *, rate: float | None = None, potential: float | None = None) -> Well:
        """The deck's well of this name, with one of the two controls of a `Well`."""
        if name not in self.wells:
            others = f"There are {listing(list(self.wells))}." if self.wells else "There is none."
            raise ValueError(f"No well {name!r} is open in an active cell of the grid. {others}")
        where, radius, has_factors = self.wells[name]
        if has_factors:
            note(
                "The connection factors and Kh of COMPDAT are not used: they belong to two-point "
                "fluxes. Well indices follow from K, the diameter and the skin."
            )
        return Well(where, radius, rate, potential, name=name)

    def without(self, cells: Array) -> TaggedMesh:
        """Refused, since the result would lose K and the grid's walls."""
        raise TypeError("Take cells out of the Grid instead, with grid.replace(active=...).")


def mesh_of(grid: Grid, comm: MPI.Comm, k: list[Array], *, isotropic: bool) -> GridMesh:
    """What `Grid.create_mesh` returns, given the permeability along each axis. Collective."""
    dim, original, halves = len(grid.shape), None, None
    if is_lattice(grid):
        mesh, cells, sides = lattice_mesh(comm, grid.active, grid_lines(grid))
    else:
        faces = cornerpoint.inner_faces(grid.active, grid.corners, grid.multipliers)
        mesh, cells, sides, halves = cornerpoint.corner_mesh(
            comm, grid.active, cell_corners(grid), faces
        )
    if halves is not None:
        original = tag(mesh, dim, cells)
        note(
            f"Some cells are pinched or bent, so the {grid.active.sum()} active cells are "
            f"split into {mesh.topology.index_map(dim).size_global} tetrahedra."
        )
    groups: Groups = {
        side: number for number, side in enumerate(SIDES, 1) if anywhere(comm, sides == number)
    }
    values = np.stack([along.flat[cells] for along in k[: 1 if isotropic else None]], axis=1)
    corners = None if grid.corners is None else grid.corners.reshape(-1, 8, 3)[cells]
    tags, K = tag(mesh, dim - 1, sides), permeability(mesh, values, corners)
    barriers: dict[int, Any] = {}
    if grid.multipliers is not None:
        inner, barriers = barriers_of(
            mesh, cells, halves, cell_corners(grid), grid.active, k, grid.multipliers
        )
        outer = sides[: len(inner)]
        tags = create_tags(mesh, dim - 1, np.where(outer > 0, outer, inner))
    wells = {
        name: well.bore(cell_corners(grid, well.cells), split=halves is not None)
        for name, given in grid.wells.items()
        if len((well := given.among(grid.active)).cells)
    }
    return GridMesh(
        mesh, None, tags, {}, groups, K, barriers, wells,
        original_cells=original, summary=str(grid),
    )  # fmt: skip


def permeability(mesh: Mesh, k: Array, corners: Array | None) -> Expr:
    """K = sum of k_a e_a e_a^T in each local cell. Collective.

    Args:
        mesh: The mesh.
        k: Shape (cells, dim), or (cells, 1) if K is isotropic.
        corners: Shape (cells, 8, 3), if the e_a follow the cells' layers instead of the axes.
    """
    if k.shape[1] == 1:
        return cellwise(mesh, k[:, 0], "K")
    if corners is None:
        return ufl.diag(cellwise(mesh, k, "K"))
    axes = cornerpoint.bedding(corners)
    K = axes.mT @ (k[..., None] * axes)
    return cellwise(mesh, (K + K.mT) / 2, "K")
