"""VTK's files and further formats, through meshio."""

from __future__ import annotations

import io
import re
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import meshio
import numpy as np

from apost.io.hdf5 import load_h5py
from apost.io.meshes.elements import Elements, note_node_data, with_data
from apost.io.reading import decode, note

#: meshio's module for each extension, and the format's name.
FORMATS = {
    ".vtu": ("vtu", "VTU"),
    ".vtk": ("vtk", "VTK"),
    ".mesh": ("medit", "Medit"),
    ".meshb": ("medit", "Medit"),
    ".med": ("med", "MED"),
    ".bdf": ("nastran", "Nastran"),
    ".nas": ("nastran", "Nastran"),
    ".vol": ("netgen", "Netgen"),
    ".su2": ("su2", "SU2"),
    ".avs": ("avsucd", "AVS-UCD"),
    ".xml": ("dolfin", "DOLFIN XML"),
}


def read_with_meshio(extension: str, data: bytes) -> Elements:
    """The elements with their cell data."""
    module, name = FORMATS[extension]
    if module == "med":
        load_h5py()
    if extension not in (".med", ".meshb") and not re.search(rb'BINARY|encoding="raw"', data):
        data = re.sub(r"^<\?xml.*?\?>", "", decode(data).strip()).encode() + b"\n"
    if data.count(b"<Piece") > 1:
        raise ValueError("the mesh is in several pieces. Merge them (ParaView: Clean to Grid).")
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as printed:
        (path := Path(folder, "mesh" + extension)).write_bytes(data)  # meshio needs a real file
        try:
            mesh = getattr(meshio, module).read(str(path))
            values = {key: np.concatenate(parts) for key, parts in mesh.cell_data.items()}
        except Exception as error:  # meshio checks little, so a damaged file raises anything.
            raise ValueError(f"this cannot be read as {name} ({error!r}). Save it again.") from None
    if remark := " ".join(printed.getvalue().split()):
        if "cannot handle" in remark:
            raise ValueError(f"some cells have a type that is not supported. {remark}")
        note(remark)
    note_node_data([key for key in mesh.point_data if key != "point_tags"])
    _, blocks = with_data([(block.type, block.data) for block in mesh.cells], values)
    return Elements(mesh.points.astype(float), blocks, {})
