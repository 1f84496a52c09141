"""Abaqus input files with one part.

meshio puts element sets on the wrong cells, and knows none of the pore-pressure elements.
"""

from __future__ import annotations

import re

import numpy as np

from apost.io.meshes.elements import Block, Elements, positions
from apost.io.meshes.tagged import UNTAGGED
from apost.io.reading import decode, is_number, numbers
from apost.parallel import Array

#: How the types' names begin, up to their number of nodes; and the kind for each such number.
_FAMILIES = {
    r"(?:D?C|AC)3D": {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
    r"CP[ES]|(?:DC|AC)2D|[MR]3D|D?S|STRI": dict.fromkeys((3, 6), "triangle")
    | dict.fromkeys((4, 8, 9), "quad"),
    r"T[23]D|DC1D|R2D": {2: "line", 3: "line"},
}
#: The nodes of a hexahedron of 27, in VTK's order.
_TRIQUADRATIC = [*range(20), 26, 24, 23, 25, 21, 22, 20]


def read_abaqus(data: bytes) -> Elements:
    """The elements, with element sets as groups, and the node sets."""
    text = re.sub(r"(?m)^[ \t]*\*\*.*", "", decode(data))
    points, cells = [], []
    sets: dict[str, dict[str, Array]] = {"NSET": {}, "ELSET": {}}
    for line, body in re.findall(r"(?m)^[ \t]*\*(.*)((?:\n(?![ \t]*\*).*)*)", text):
        keyword, *given = (word.strip() for word in line.split(","))
        options = {
            k.strip().upper(): v.strip(' "') for k, _, v in (o.partition("=") for o in given)
        }
        keyword, words = keyword.upper(), body.replace(",", " ").split()
        moved = keyword == "INSTANCE" and (words or text.upper().count("*INSTANCE") > 1)
        if moved or "INPUT" in options or keyword in ("NGEN", "NFILL", "ELGEN", "NCOPY", "ELCOPY"):
            raise ValueError(
                f"*{keyword} is not followed. Save one file without parts or includes."
            )
        if keyword == "NODE" and words:
            width = len(body.strip().split("\n")[0].replace(",", " ").split())
            points.append(rows := _rows(numbers(words), width, line))
            kind, members = "NSET", rows[:, 0]
        elif keyword == "ELEMENT":
            shape, width = _type(options.get("TYPE", "").upper())
            cells.append((shape, rows := _rows(numbers(words), 1 + width, line)))
            kind, members = "ELSET", rows[:, 0]
        elif keyword in sets:
            kind, members = (
                keyword,
                _members(words, "GENERATE" in options, sets[keyword], len(text)),
            )
        else:
            continue
        if name := options.get(kind):
            sets[kind][name] = np.append(sets[kind].get(name, []), members)
    if not points or len({rows.shape[1] for rows in points}) > 1:
        raise ValueError("there is no *NODE, or the nodes differ in their number of coordinates.")
    nodes, blocks, names = np.concatenate(points), [], {}
    for shape, rows in cells:
        listed = positions(nodes[:, 0], rows[:, 1:])
        listed = listed[:, _TRIQUADRATIC] if listed.shape[1] == 27 else listed
        blocks.append(whole := Block(shape, listed, np.array(UNTAGGED)))
        for number, (name, members) in enumerate(sets["ELSET"].items(), start=1):
            if (inside := np.isin(rows[:, 0], members)).any():
                blocks.append(Block(shape, whole.nodes[inside], np.array(number)))
                names[whole.dim, number] = name
    node_sets = {name: positions(nodes[:, 0], members) for name, members in sets["NSET"].items()}
    return Elements(nodes[:, 1:4], blocks, names, node_sets)


def _type(name: str) -> tuple[str, int]:
    for family, kinds in _FAMILIES.items():
        if (match := re.match(rf"(?:{family})(\d+)", name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    if beam := re.match(r"B[23]([12])", name):
        return "line", 1 + int(beam[1])
    raise ValueError(f"elements of type {name!r} are not supported.")


def _rows(values: Array, width: int, line: str) -> Array:
    if len(values) % width:
        raise ValueError(f"a line under *{line[:40]} has too few or too many entries.")
    return values.reshape(-1, width)


def _members(words: list[str], generate: bool, earlier: dict[str, Array], most: int) -> Array:
    """The numbers in a set: listed, in earlier sets, or from first to last in steps."""
    if generate:
        ranges = _rows(numbers(words + ["1"] * (len(words) == 2)), 3, "ELSET or *NSET")
        if not all(step >= 1 and (last - first) / step < most for first, last, step in ranges):
            raise ValueError("a set generates more members than the file can hold.")
        return np.concatenate([[], *(np.arange(a, b + 1, step) for a, b, step in ranges)])
    known = {name.upper(): members for name, members in earlier.items()}
    named = [known[word.upper()] for word in words if word.upper() in known and not is_number(word)]
    listed = [word for word in words if word.upper() not in known or is_number(word)]
    return np.concatenate([numbers(listed), *named])
