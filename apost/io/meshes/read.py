"""Reading a mesh and its groups from a file."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np

from apost.io.meshes.elements import Cells, to_cells
from apost.io.meshes.msh import read_msh
from apost.io.meshes.tagged import TaggedMesh, distribute, tag
from apost.io.meshes.xdmf import read_xdmf
from apost.io.reading import read_bytes, reporting, suffix
from apost.parallel import Numbering


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a Gmsh file (2.2 or 4.1, text or binary) or an XDMF file. Collective.

    A planar mesh gets two coordinates. A warning reports each change to the mesh: quadrilaterals
    among triangles are split, higher-order elements keep their corners only, and groups that
    overlap get new tags.

    Args:
        path: The file. Only the first rank reads it.
        comm: The ranks that share the mesh.

    Raises:
        ValueError: If the file is malformed, or its cells are not supported.
    """
    path, share = Path(path), None
    with reporting(comm, path):
        if comm.rank == 0:
            if suffix(path) == ".geo":
                raise ValueError("this is a geometry. Mesh it first, with `gmsh -2` or `gmsh -3`.")
            data = read_bytes(path)
            is_xdmf = suffix(path) in (".xdmf", ".xmf")
            share = to_cells(read_xdmf(path, data) if is_xdmf else read_msh(data))
    empty: Cells = comm.bcast(share and _without_rows(share))
    cells = share or empty
    mesh = distribute(comm, cells.cell_type, cells.corners, cells.points)
    origin = Numbering(comm, np.array(mesh.topology.original_cell_index), len(cells.corners))
    cell_tags, facet_tags = (
        tag(mesh, mesh.topology.dim - codim, origin.gather(values)) if groups else None
        for codim, (values, groups) in enumerate(zip(cells.tags, cells.groups, strict=True))
    )
    return TaggedMesh(mesh, cell_tags, facet_tags, *cells.groups)


def _without_rows(cells: Cells) -> Cells:
    tags = [values[:0] for values in cells.tags]
    return Cells(cells.cell_type, cells.points[:0], cells.corners[:0], tags, cells.groups)
