"""XDMF meshes, as DOLFINx and meshio write them.

meshio reads files with one grid only, and DOLFINx neither mixed cells nor renamed HDF5 files.
"""

from __future__ import annotations

import os
import re
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import translate_mixed_cells

from apost.io.meshes.elements import KINDS, Block, Elements
from apost.io.meshes.tagged import UNTAGGED
from apost.io.reading import decode, note, numbers
from apost.parallel import Array

_TOPOLOGIES = {"polyv": "vertex", "polyl": "line", "edge": "line", "tri": "triangle"}
_TOPOLOGIES |= {"quad": "quad", "tet": "tetra", "hex": "hexahedron"}
_TOPOLOGIES |= {"wedge": "wedge", "pyramid": "pyramid"}


def read_xdmf(path: Path, data: bytes) -> Elements:
    """The file's mesh, with the groups that its further grids or its attributes give."""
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
        cells = _cells(path, grid.findall("Topology")[0])
        counts = [len(nodes) for _, nodes in cells]
        name, groups = _groups(path, grid, sum(counts), own_grid=grid is not meshes[0])
        parts = np.split(groups, np.cumsum(counts)[:-1])
        new = [Block(kind, nodes, part) for (kind, nodes), part in zip(cells, parts, strict=True)]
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


def load_h5py() -> ModuleType:
    """h5py, bound to its own HDF5 library even after `dolfinx.fem.petsc` has exposed PETSc's."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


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
        try:
            return [(block.type, block.data) for block in translate_mixed_cells(nodes.ravel())]
        except Exception as error:  # meshio checks little, so damaged data raise anything.
            raise ValueError(f"the mixed Topology cannot be read ({error!r}).") from None
    kind = next((kind for start, kind in _TOPOLOGIES.items() if name.startswith(start)), None)
    if kind is None:
        raise ValueError(f"a Topology of type {name!r} is not supported. Save unstructured cells.")
    corners = len(KINDS[kind][2])
    if nodes.ndim == 1:
        suffix = re.search(r"\d*$", name)
        nodes = nodes.reshape(-1, int(suffix[0]) if suffix and suffix[0] else corners)
    if nodes.ndim != 2 or nodes.shape[1] < corners:
        raise ValueError(f"the Topology needs a row of at least {corners} nodes for each {name}.")
    return [(kind, nodes)]


def _groups(path: Path, grid: Element, count: int, *, own_grid: bool) -> tuple[str, Array]:
    """The name and the values of the attribute that holds tags, if there is one."""
    attributes = {
        node.get("Name", "tags"): node
        for node in grid.iterfind("Attribute")
        if node.get("Center") == "Cell" and node.get("Name") != "gmsh:geometrical"
    }
    gmsh = "gmsh:physical"
    found = {}
    for name in [gmsh] if gmsh in attributes else attributes:
        values = _data(path, attributes[name]).ravel()
        # DOLFINx does not declare the type of its tags, which are in grids of their own.
        declared = attributes[name].findall("DataItem")[0].attrib.values()
        if own_grid or name == gmsh or {"Int", "UInt"} & set(declared):
            found[name] = values
    if len(found) != 1:
        if attributes:
            note(
                f"no groups are read from the cell data {', '.join(map(repr, attributes))}. "
                "Tags must be the only cell data of integer type."
            )
        return "", np.full(count, UNTAGGED)
    name, values = found.popitem()
    if len(values) != count:
        raise ValueError(f"{name!r} has {len(values)} tags for {count} elements.")
    if not ((values == values.round()) & (abs(values) < 2**31)).all():
        raise ValueError(f"the tags in {name!r} must be whole numbers that fit in 32 bits.")
    values = values.astype(np.int64)
    return name, np.where((values == 0) & (name == gmsh), UNTAGGED, values)


def _names(grid: Element) -> dict[tuple[int, int], str]:
    """The names of Gmsh's groups, where a converter has kept them."""
    try:
        table = ElementTree.fromstring((grid.findtext("Information") or "").strip())
        return {(int(e.attrib["dim"]), int(e.text or "")): e.attrib["key"] for e in table}
    except (ElementTree.ParseError, KeyError, ValueError):  # Information is free text.
        return {}
