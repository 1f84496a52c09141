"""Gmsh's MSH files, of version 2.2 or 4.1, as text or binary.

meshio keeps only an entity's first group, takes element data for the wrong elements, and fails on
valid numberings and element types.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apost.io.meshes.elements import Block, Elements, note_node_data, positions, runs
from apost.io.meshes.tagged import UNTAGGED
from apost.io.reading import decode, note
from apost.parallel import Array

#: The number of nodes of each type of element.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36,
                 44: 45, 45: 55, 46: 66},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64,
             49: 81, 50: 100, 51: 121},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16, 71: 84, 72: 120,
              73: 165, 74: 220, 75: 286},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729,
                   98: 1000, 99: 32, 100: 44},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405,
              110: 550, 111: 24},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 125: 21},
}  # fmt: skip
TYPES = {number: (kind, n) for kind, counts in _NODES.items() for number, n in counts.items()}
#: These have nodes on their edges only, and yet as many as a full element of a lower order.
_AMBIGUOUS = (24, 40)


class _Listed(NamedTuple):
    """Elements of one type and group, with the file's numbers for them and for their nodes."""

    type: int
    numbers: Array
    nodes: Array
    groups: Array


class _Stream:
    """The numbers of a section. As text, they are all parsed at once."""

    def __init__(self, name: str, body: bytes, binary: bool, size: int = 8) -> None:
        self.name, self.binary, self.size, self._position = name, binary, f"u{size}", 0
        self._bytes, self._numbers = body, np.empty(0)
        if not binary and body.strip():
            try:
                self._numbers = np.loadtxt([body.replace(b"\n", b" ")], ndmin=1, comments=None)
            except ValueError as error:
                raise ValueError(
                    f"${name} cannot be read: {str(error).split(' at ')[0]}."
                ) from None

    def left(self, dtype: str = "u1") -> int:
        """How many numbers are left."""
        if self.binary:
            return (len(self._bytes) - self._position) // np.dtype(dtype).itemsize
        return len(self._numbers) - self._position

    def take(self, dtype: str, count: int) -> Array:
        """The next numbers, as floats if `dtype` is such, and else as integers."""
        if not 0 <= count <= self.left(dtype):
            raise ValueError(f"${self.name} has fewer entries than it counts. Save it again.")
        if self.binary:
            values = np.frombuffer(self._bytes, dtype, count, self._position)
        else:
            values = self._numbers[self._position :][:count]
        self._position += values.nbytes if self.binary else count
        if dtype == "f8" or values.dtype.names:
            return values
        if not self.binary and (np.nan_to_num(values, nan=0.5, posinf=0.5) % 1).any():
            raise ValueError(f"a line of ${self.name} has too few or too many entries.")
        return values.astype(np.int64)

    def count(self) -> int:
        """The next number, which is a size."""
        return int(self.take(self.size, 1)[0])

    def numbered_rows(self, count: int, width: int) -> tuple[Array, Array]:
        """Lines of a number and `width` floats."""
        if not self.binary:
            rows = self.take("f8", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0], rows[:, 1:]
        number = "i8" if self.left() >= count * (8 + 8 * width) else "i4"
        rows = self.take(f"{number},({width},)f8", count)
        return rows["f0"], rows["f1"]

    def finish(self) -> None:
        """Check that nothing is left but a line end."""
        if self.left() > 2 * self.binary:
            raise ValueError(f"${self.name} has more entries than it counts. Save it again.")


def read_msh(data: bytes) -> Elements:
    """The elements, with their physical groups and their $ElementData."""
    binary = re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:4096]) is not None
    if not binary:
        data = re.sub(rb"[ \t]*\n\s*", b"\n", decode(data).strip().encode()) + b"\n"
    if (header := re.search(rb"\$MeshFormat\s+(\S+)\s+[01]\s+([48])\s", data[:4096])) is None:
        raise ValueError(
            "this is not a Gmsh mesh: it has no $MeshFormat. Other formats are known by their "
            "extension, such as .xdmf, .vtu, .inp or .exo."
        )
    version = header[1].decode(errors="replace")
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise ValueError(f"MSH version {version} is not supported. Save it as 4.1 or 2.2.")
    if _section(data, "PartitionedEntities"):
        raise ValueError("the mesh is partitioned. Save it whole: it is distributed on reading.")
    if _section(data, "Periodic"):
        note("periodic links are not used: the sides they join are ordinary boundary.")
    bodies = {name: _section(data, name) for name in ("Nodes", "Elements", "Entities")}
    if missing := [name for name in ("Nodes", "Elements") if not bodies[name]]:
        raise ValueError(f"there is no ${missing[0]}. Mesh the model, and save it again.")
    if version == "4.1":
        streams = (_Stream(name, body, binary, int(header[2])) for name, body in bodies.items())
        numbers, points, listed = _version_4(*streams)
    else:
        numbers, points, listed = _version_2(bodies["Nodes"], bodies["Elements"], binary)
    if not listed:
        return Elements(points, [], {})

    nodal = [*_sections(data, "NodeData"), *_sections(data, "ElementNodeData")]
    note_node_data([_data_header(body)[0] for body in nodal])
    fields = _element_data(data, binary, np.concatenate([part.numbers for part in listed]))
    nodes = positions(numbers, np.concatenate([part.nodes.ravel() for part in listed]))
    blocks, node, element = [], 0, 0
    for number, _, own, groups in listed:
        # The sign of a group's number only gives an orientation.
        blocks.append(
            Block(
                TYPES[number][0],
                nodes[node : (node := node + own.size)].reshape(own.shape),
                np.where(groups, abs(groups), UNTAGGED),
                {name: values[element:][: len(own)] for name, values in fields.items()},
                "gmsh, edges only" if number in _AMBIGUOUS else "gmsh",
            )
        )
        element += len(own)
    return Elements(points, blocks, _names(_section(data, "PhysicalNames")))


def _sections(data: bytes, name: str) -> Iterator[bytes]:
    """What lies between the first and the last line of each section with this name."""
    for start in re.finditer(rb"\$%b\r?\n" % name.encode(), data):
        if (end := data.find(b"$End" + name.encode(), start.end())) < 0:
            raise ValueError(f"the file is cut short: ${name} has no end. Copy or save it again.")
        yield data[start.end() : end]


def _section(data: bytes, name: str) -> bytes:
    return next(_sections(data, name), b"")


def _type(number: int) -> tuple[str, int]:
    if number not in TYPES:
        raise ValueError(
            f"an element has the unknown type {number}, or the one before it has too few or too "
            "many nodes."
        )
    return TYPES[number]


def _version_2(nodes: bytes, elements: bytes, binary: bool) -> tuple[Array, Array, list[_Listed]]:
    """The nodes' numbers, their coordinates, and the elements."""

    def counted(name: str, body: bytes) -> tuple[int, _Stream]:
        line, _, rest = body.partition(b"\n")
        return _Stream(name, line, False).count(), _Stream(name, rest, binary)

    count, stream = counted("Nodes", nodes)
    numbers, points = stream.numbered_rows(count, 3)
    stream.finish()
    count, stream = counted("Elements", elements)
    values, listed = stream.take("i4", stream.left("i4")), []
    if binary:  # type, count, tags; then for each element: number, tags, nodes
        records = runs(values, slice(3), lambda k: 3 + k[-2] * (1 + k[-1] + _type(k[0])[1]))
    else:  # number, type, tags, tags, nodes
        records = runs(values, slice(1, 3), lambda k: 3 + k[-1] + _type(k[0])[1])
    for rows in records:
        number, tags = int(rows[0, int(not binary)]), rows[0, 2]
        _, width = _type(number)
        rows = rows[:, 3:].reshape(-1, 1 + tags + width) if binary else np.delete(rows, [1, 2], 1)
        listed.append(_Listed(number, rows[:, 0], rows[:, -width:], rows[:, 1] * (tags > 0)))
    if (found := sum(len(part.numbers) for part in listed)) != count:
        raise ValueError(f"$Elements counts {count} entries but has {found}.")
    return numbers, points, listed


def _version_4(
    nodes: _Stream, elements: _Stream, entities: _Stream
) -> tuple[Array, Array, list[_Listed]]:
    """The same. Nodes and elements come in a block for each point, curve, surface and volume."""
    groups = {}
    for dim, count in enumerate(entities.take(entities.size, 4) if entities.left() else []):
        for _ in range(count):
            entity = entities.take("i4", 1)[0]
            entities.take("f8", 6 if dim else 3)  # the bounding box
            groups[dim, entity] = entities.take("i4", entities.count()).tolist()
            entities.take("i4", entities.count() if dim else 0)  # the boundary
    numbers, points, listed = [np.empty(0, int)], [np.empty((0, 3))], []
    for _ in range(nodes.take(nodes.size, 4)[0]):
        (dim, _, parametric), count = nodes.take("i4", 3).tolist(), nodes.count()
        numbers.append(nodes.take(nodes.size, count))
        width = 3 + dim * bool(parametric)
        points.append(nodes.take("f8", count * width).reshape(count, width)[:, :3])
    nodes.finish()
    for _ in range(elements.take(elements.size, 4)[0]):
        (dim, entity, number), count = elements.take("i4", 3).tolist(), elements.count()
        _, width = _type(number)
        rows = elements.take(elements.size, count * (1 + width)).reshape(count, 1 + width)
        for group in groups.get((dim, entity)) or [0]:
            listed.append(_Listed(number, rows[:, 0], rows[:, 1:], np.array(group)))
    elements.finish()
    return np.concatenate(numbers), np.concatenate(points), listed


def _data_header(body: bytes) -> tuple[str, list[int], bytes]:
    """A view's name; its time step, components and entries; and the rest."""
    tags = []
    try:
        for _ in ("strings", "reals", "integers"):
            count, body = body.split(b"\n", 1)
            *lines, body = body.split(b"\n", int(count))
            tags.append(lines)
        step, width, entries = map(int, tags[2][:3])
        return decode(tags[0][0]).strip().strip('"'), [step, width, entries], body
    except (ValueError, IndexError):
        raise ValueError("a section of data lacks its name or its counts.") from None


def _element_data(data: bytes, binary: bool, elements: Array) -> dict[str, Array]:
    """Each view's last time step, with a row for each of the elements."""
    fields: dict[str, Array] = {}
    for body in _sections(data, "ElementData"):
        name, (_, width, count), rest = _data_header(body)
        if not 1 <= width <= 9 or not count:
            continue
        stream = _Stream("ElementData", rest, binary)
        numbers, rows = stream.numbered_rows(count, width)
        stream.finish()
        row = positions(numbers, elements)
        values = fields.setdefault(name, np.full((len(elements), width), np.nan))
        if not np.isnan(values[row >= 0]).all():
            note(f"{name!r} is given several times, and the last values are used.")
        values[row >= 0] = rows[row[row >= 0]]
    return fields


def _names(body: bytes) -> dict[tuple[int, int], str]:
    lines = re.findall(r"(?m)^[ \t]*(\d)[ \t]+-?(\d+)[ \t]+(.*)", decode(body))
    names = {(int(dim), int(number)): name.strip().strip('"') for dim, number, name in lines}
    return {key: name for key, name in names.items() if name}
