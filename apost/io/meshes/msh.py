"""Gmsh's MSH files.

meshio reads the nodes and elements. The groups are read here: meshio keeps only an entity's first
group, confuses equal names, and fails if some entities have no group.
"""

from __future__ import annotations

import io
import re
import tempfile
from itertools import islice
from pathlib import Path

import meshio
import numpy as np

from apost.io.meshes.elements import Block, Elements
from apost.io.meshes.tagged import UNTAGGED
from apost.io.reading import decode, note
from apost.parallel import Array


def read_msh(data: bytes) -> Elements:
    """The elements in version 2.2 or 4.1, text or binary."""
    binary = re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:4096]) is not None
    if not binary:
        data = re.sub(rb"[ \t]*\n\s*", b"\n", decode(data).strip().encode()) + b"\n"
    if (header := re.search(rb"\$MeshFormat\s+(\S+)\s+[01]\s+([48])\s", data[:4096])) is None:
        raise ValueError("this is not a Gmsh mesh: it has no $MeshFormat. Give .msh or .xdmf.")
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise ValueError(f"MSH version {version} is not supported. Save it as 4.1 or 2.2.")
    if _section(data, "PartitionedEntities"):
        raise ValueError("the mesh is partitioned. Save it whole: it is distributed on reading.")
    if _section(data, "Periodic"):
        note("periodic links are not used: the sides they join are ordinary boundary.")
    essential = b""
    for name in ("MeshFormat", "Nodes", "Elements"):
        if not (body := _section(data, name)):
            raise ValueError(f"there is no ${name}. Mesh the model, and save it again.")
        essential += b"$%b\n%b$End%b\n" % (name.encode(), body, name.encode())
    with tempfile.TemporaryDirectory() as folder:  # meshio needs a real file
        Path(folder, "mesh.msh").write_bytes(essential)
        try:
            mesh = meshio.gmsh.read(Path(folder, "mesh.msh"))
            entities = _entities(_section(data, "Entities"), binary, int(header[2]))
        except Exception as error:  # meshio checks little, so a damaged file raises anything.
            raise ValueError(
                f"the mesh cannot be read ({type(error).__name__}: {error}). "
                "Save it again from Gmsh, without parametric coordinates."
            ) from None
    if not binary and mesh.cells:
        _check_text(data, version, mesh)

    blocks = []
    for index, cells in enumerate(mesh.cells):
        if not len(cells):
            continue
        if version == "4.1":
            entity = int(mesh.cell_data["gmsh:geometrical"][index][0])
            groups = [np.full(len(cells), n) for n in entities.get((cells.dim, entity)) or [0]]
        else:
            physical = mesh.cell_data.get("gmsh:physical")
            groups = [physical[index] if physical else np.zeros(len(cells), int)]
        # The sign of a group's number only gives an orientation.
        blocks += [Block(cells.type, cells.data, np.where(g, abs(g), UNTAGGED)) for g in groups]
    return Elements(mesh.points, blocks, _names(_section(data, "PhysicalNames")))


def _section(data: bytes, name: str) -> bytes:
    """What lies between a section's first and last line; nothing if there is no such section."""
    if (start := re.search(rb"\$%b\r?\n" % name.encode(), data)) is None:
        return b""
    if (end := data.find(b"$End" + name.encode(), start.end())) < 0:
        raise ValueError(f"the file is cut short: ${name} has no end. Copy or save it again.")
    return data[start.end() : end]


def _check_text(data: bytes, version: str, mesh: meshio.Mesh) -> None:
    """Find what meshio would misread: wrong counts, short lines, and nodes numbered from 0."""
    nodes, elements = _section(data, "Nodes"), _section(data, "Elements")
    sizes = np.repeat([c.data.shape[1] for c in mesh.cells], [len(c) for c in mesh.cells])
    for name, body, count in (
        ("Nodes", nodes, len(mesh.points)),
        ("Elements", elements, len(sizes)),
    ):
        found = body.count(b"\n") - 1
        if version == "4.1":  # Each block has a heading, and each node two lines.
            found = (found - int(body.split(maxsplit=1)[0])) // (2 if name == "Nodes" else 1)
        if found != count:
            raise ValueError(f"${name} counts {count} entries but has {found}.")
    if version == "4.1":
        least = int(nodes.split(maxsplit=3)[2])
    else:
        words = np.loadtxt([elements.replace(b"\n", b" ")], np.int64, ndmin=1)[1:]
        heads = 3 + np.array(re.findall(rb"\n\S+\s+\S+\s+(\S+)", elements)).astype(int)
        if len(words) != heads.sum() + sizes.sum():
            raise ValueError("a line of $Elements has too few or too many nodes for its type.")
        is_node = np.repeat(np.tile([False, True], len(sizes)), np.c_[heads, sizes].ravel())
        least = words[is_node].min(initial=1)
    if least < 1:
        raise ValueError(f"there is a node number {least}. Number the nodes from 1.")


def _names(body: bytes) -> dict[tuple[int, int], str]:
    lines = re.findall(r"(?m)^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+(.*)", decode(body))
    names = {(int(dim), int(number)): name.strip().strip('"') for dim, number, name in lines}
    return {key: name for key, name in names.items() if name}


def _entities(body: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """The groups of each point, curve, surface and volume."""
    stream, words = io.BytesIO(body), iter(body.split())

    def take(dtype: str, count: int) -> Array:
        if binary:
            return np.frombuffer(stream.read(np.dtype(dtype).itemsize * count), dtype, count)
        return np.array(list(islice(words, count))).astype(dtype).reshape(count)

    def take_list() -> list[int]:
        return take("i4", int(take(f"u{size}", 1)[0])).tolist()

    groups = {}
    for dim, count in enumerate(take(f"u{size}", 4) if body else []):
        for _ in range(count):
            number = int(take("i4", 1)[0])
            take("f8", 6 if dim else 3)  # the bounding box
            groups[dim, number] = take_list()
            if dim:
                take_list()  # the boundary
    return groups
