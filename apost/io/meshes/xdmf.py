"""XDMF meshes, as DOLFINx and meshio write them.

meshio reads files with one grid only, and DOLFINx neither mixed cells nor renamed HDF5 files.
"""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from apost.io.hdf5 import load_h5py
from apost.io.meshes.elements import KINDS, Block, Elements, note_node_data, runs, with_data
from apost.io.reading import decode, note, numbers
from apost.parallel import Array

_TOPOLOGIES = {"polyv": "vertex", "polyl": "line", "edge": "line", "tri": "triangle"}
_TOPOLOGIES |= {"quad": "quad", "tet": "tetra", "hex": "hexahedron"}
_TOPOLOGIES |= {"wedge": "wedge", "pyramid": "pyramid"}
#: The number of nodes of each type in a mixed Topology.
_MIXED = {
    "vertex": {1: 1},
    "line": {2: 2, 34: 3},
    "triangle": {4: 3, 36: 6},
    "quad": {5: 4, 35: 9, 37: 8},
    "tetra": {6: 4, 38: 10},
    "pyramid": {7: 5, 39: 13},
    "wedge": {8: 6, 40: 15, 41: 18},
    "hexahedron": {9: 8, 48: 20, 49: 24, 50: 27},
}


def read_xdmf(path: Path, data: bytes) -> Elements:
    """The file's mesh, with the groups and fields that its further grids or its attributes give."""
    try:
        root = ElementTree.fromstring(decode(data).strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"this is not well-formed XML ({error}). Save it again.") from None
    grids = [grid for grid in root.iterfind("Domain/Grid") if grid.find("Topology") is not None]
    meshes = [grid for grid in grids if grid.find("Geometry") is not None]
    if len(meshes) != 1:
        raise ValueError(f"there are {len(meshes)} grids with a Geometry. Save one mesh a file.")
    geometry = meshes[0].findall("Geometry")[0]
    points = _data(path, geometry).astype(float)
    if _type(geometry, "XYZ") not in ("xy", "xyz") or points.shape[1:] not in ((2,), (3,)):
        raise ValueError("the Geometry must have type XY or XYZ, and a row for each node.")

    blocks: list[Block] = []
    tagged: dict[int, str] = {}
    for grid in grids:
        if grid is meshes[0]:  # DOLFINx writes a Function into a time series of its own.
            nodes = [*grid.iterfind("Attribute"), *root.iterfind("Domain/Grid/Grid/Attribute")]
        else:
            nodes = grid.findall("Attribute")
        values = _cell_data(path, nodes, tags=grid is not meshes[0])
        name, new = with_data(_cells(path, grid.findall("Topology")[0]), values)
        for dim in {block.dim for block in new} if name else ():
            if dim in tagged:
                raise ValueError(
                    f"both {tagged[dim]!r} and {name!r} tag entities of dimension {dim}. "
                    "Save one set of tags for cells and one for facets."
                )
            tagged[dim] = name
        blocks += new
    return Elements(points, blocks, _names(meshes[0]))


def _type(node: Element, default: str = "") -> str:
    return node.get(f"{node.tag}Type", node.get("Type", default)).lower()


def _data(path: Path, parent: Element) -> Array:
    """The array of a node's DataItem."""
    item = parent.find("DataItem")
    if (
        item is None
        or item.get("Format", "XML") not in ("XML", "HDF")
        or "Reference" in item.attrib
    ):
        raise ValueError(f"the {parent.tag} needs a DataItem of its own, in format XML or HDF.")
    shape = numbers(item.get("Dimensions", "").split()).astype(int)
    text = (item.text or "").strip()
    if item.get("Format") == "HDF":
        file, _, name = text.rpartition(":")
        values = _dataset(path.parent / file, name)
    else:
        values = numbers(text.split())
    if values.size != shape.prod():
        raise ValueError(f"the {parent.tag} declares {shape.prod()} values but has {values.size}.")
    return values.reshape(shape)


def _dataset(path: Path, name: str) -> Array:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. Copy it along with the XDMF file.")
    try:
        with load_h5py().File(path, "r") as file:
            return np.asarray(file[name])
    except (OSError, KeyError) as error:
        raise ValueError(f"{name} cannot be read from {path} ({error}).") from None


def _cells(path: Path, topology: Element) -> list[tuple[str, Array]]:
    name, values = _type(topology), _data(path, topology)
    nodes = values.astype(np.int64) - int(topology.get("BaseOffset", 0))
    if name == "mixed":
        records = runs(nodes.ravel(), slice(1), lambda key: sum(_mixed(key[0])[1:]))
        return [(_mixed(r[0, 0])[0], r[:, _mixed(r[0, 0])[1] :]) for r in records]
    kind = next((kind for start, kind in _TOPOLOGIES.items() if name.startswith(start)), None)
    if kind is None:
        raise ValueError(f"a Topology of type {name!r} is not supported. Save unstructured cells.")
    corners = len(KINDS[kind][2])
    if nodes.ndim == 1:
        suffix = re.search(r"\d*$", name)
        nodes = nodes.reshape(-1, int(suffix[0]) if suffix and suffix[0] else corners)
    return [(kind, nodes)]


def _mixed(number: int) -> tuple[str, int, int]:
    """A type in a mixed Topology: its kind, and how many entries precede and are its nodes."""
    for kind, counts in _MIXED.items():
        if number in counts:
            return kind, 1 + (number < 3), counts[number]
    raise ValueError(f"the mixed Topology has elements of type {number}, which is not supported.")


def _cell_data(path: Path, attributes: list[Element], *, tags: bool) -> dict[str, Array]:
    """The attributes per cell. DOLFINx does not declare that its `tags` are integers."""
    note_node_data([a.get("Name", "") for a in attributes if a.get("Center", "Node") == "Node"])
    found = {}
    for node in (a for a in attributes if a.get("Center") == "Cell"):
        name, values = node.get("Name", "tags"), _data(path, node)
        if name in found:
            note(f"{name!r} is given several times, and the last values are used.")
        declared = {"Int", "UInt"} & set(node.findall("DataItem")[0].attrib.values())
        whole = (tags or declared) and (values % 1 == 0).all()
        found[name] = values.astype(np.int64 if whole else float)
        if values.shape[1:] == (6,):  # xx, xy, xz, yy, yz, zz
            found[name] = found[name][:, [0, 1, 2, 1, 3, 4, 2, 4, 5]]
    return found


def _names(grid: Element) -> dict[tuple[int, int], str]:
    """The names of Gmsh's groups, where a converter has kept them."""
    try:
        table = ElementTree.fromstring((grid.findtext("Information") or "").strip())
        return {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in table}
    except (ElementTree.ParseError, KeyError, ValueError):  # Information is free text.
        return {}
