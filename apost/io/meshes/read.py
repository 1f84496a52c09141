"""Reading a mesh with its groups and fields from a file."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from apost.io.meshes.abaqus import read_abaqus
from apost.io.meshes.cells import to_cells
from apost.io.meshes.elements import Elements
from apost.io.meshes.exodus import read_exodus
from apost.io.meshes.msh import read_msh
from apost.io.meshes.others import FORMATS, read_with_meshio
from apost.io.meshes.tagged import TaggedMesh
from apost.io.meshes.xdmf import read_xdmf
from apost.io.reading import read_bytes, reporting, suffix
from apost.mesh.curved import why_flattened


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read a Gmsh, XDMF, VTU, Abaqus or Exodus file, among others. Collective.

    A planar mesh gets two coordinates. A warning reports each change to the mesh: prisms, pyramids
    and mixed cells are split into simplices, curved cells that fold over are flattened, and groups
    that overlap get new tags.

    Args:
        path: The file, whose extension tells the format. Only the first rank reads it.
        comm: The ranks that share the mesh.

    Raises:
        ValueError: If the file is malformed, or its cells are not supported.
    """
    path, cells, heading = Path(path), None, None
    with reporting(comm, path):
        if comm.rank == 0:
            name, elements = _read(path)
            cells = to_cells(elements)
            heading = name, replace(cells.rows(lambda rows: rows[:0]), points=cells.points[:0])
    name, empty = comm.bcast(heading)
    data = (cells or empty).create_mesh(comm, f"a mesh in {name} format")
    if reason := why_flattened(data.mesh):
        warnings.warn(
            f"{path}: only the corners of the higher-order elements are kept, since {reason}. "
            "Curved sides become flat, and all results are those of the flattened domain.",
            stacklevel=2,
        )
    return data


def _read(path: Path) -> tuple[str, Elements]:
    """The format's name, and what the file holds."""
    if (extension := suffix(path)) == ".geo":
        raise ValueError("this is a geometry. Mesh it first, with `gmsh -2` or `gmsh -3`.")
    data = read_bytes(path)
    if b"$MeshFormat" not in data[:4096]:
        if extension in (".xdmf", ".xmf"):
            return "XDMF", read_xdmf(path, data)
        if extension == ".inp":
            return "Abaqus", read_abaqus(data)
        if extension in (".e", ".exo", ".ex2", ".exii", ".g", ".gen"):
            return "Exodus", read_exodus(data)
        if extension in FORMATS:
            return FORMATS[extension][1], read_with_meshio(extension, data)
    return "Gmsh", read_msh(data)
