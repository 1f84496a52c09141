"""What a mesh file holds, in the one form into which every format is read."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from apost.io.meshes.tagged import UNTAGGED
from apost.io.reading import listing, note
from apost.parallel import Array

# For meshio's names: the dimension, Basix's name, and the corners in Basix's order.
KINDS = {
    "vertex": (0, "point", [0]),
    "line": (1, "interval", [0, 1]),
    "triangle": (2, "triangle", [0, 1, 2]),
    "quad": (2, "quadrilateral", [0, 1, 3, 2]),
    "tetra": (3, "tetrahedron", [0, 1, 2, 3]),
    "hexahedron": (3, "hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    "wedge": (3, "prism", [0, 1, 2, 3, 4, 5]),
    "pyramid": (3, "pyramid", [0, 1, 3, 2, 4]),
}


@dataclass
class Block:
    """Elements of one kind. An element may be listed again, for another group.

    Attributes:
        kind: One of `KINDS`, perhaps followed by a number of nodes.
        nodes: A row for each element, corners first.
        groups: For each element a number or `UNTAGGED`, or one for all.
        fields: Named values, with a row for each element, and NaN where there is none.
        ordering: Whose order the nodes after the corners have.
    """

    kind: str
    nodes: Array
    groups: Array
    fields: dict[str, Array] = field(default_factory=dict)
    ordering: Literal["vtk", "gmsh", "gmsh, edges only"] = "vtk"

    def __post_init__(self) -> None:
        self.kind = re.sub(r"\d+$", "", self.kind)
        if self.kind not in KINDS:
            raise ValueError(f"elements of type {self.kind} are not supported.")
        self.dim, self.cell_type, order = KINDS[self.kind]
        if self.nodes.ndim != 2 or self.nodes.shape[1] < len(order):
            raise ValueError(f"an element of type {self.kind} needs at least {len(order)} nodes.")
        self.corners = self.nodes[:, order].astype(np.int64)
        self.groups = np.broadcast_to(self.groups, len(self.nodes))


@dataclass
class Elements:
    """Points and elements.

    Attributes:
        names: The groups' names, by dimension and number.
        node_sets: Named sets of points. The boundary facets that lie in one become a group.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    node_sets: dict[str, Array] = field(default_factory=dict)


def positions(numbers: Array, wanted: Array) -> Array:
    """Where each wanted number stands among a file's numbers of nodes or elements, or -1."""
    order = np.argsort(numbers)
    if not len(order) or (np.diff(numbers[order]) == 0).any():
        raise ValueError("nodes or elements are missing, or two have the same number.")
    found = order[np.searchsorted(numbers[order], wanted).clip(max=len(order) - 1)]
    return np.where(numbers[found] == wanted, found, -1)


def runs(values: Array, key: slice, length: Callable[[list[int]], int]) -> Iterator[Array]:
    """Cut a stream of records into arrays, each of successive records that begin alike.

    Args:
        values: The stream.
        key: The entries of a record that tell its length.
        length: The length, from those entries.
    """
    start, most = 0, 16
    while start < len(values):
        width = length(values[start:][key].tolist())
        if not key.stop <= width <= len(values) - start:
            raise ValueError("an element has too few or too many nodes for its type.")
        count = min(most, (len(values) - start) // width)
        rows = values[start : start + count * width].reshape(count, width)
        count = int(np.append((rows[:, key] == rows[0, key]).all(axis=1), False).argmin())
        yield rows[:count]
        start, most = start + count * width, 16 * count


def with_data(cells: list[tuple[str, Array]], data: dict[str, Array]) -> tuple[str, list[Block]]:
    """Blocks whose groups and fields are cell data, and the name of the data that are groups.

    The groups are ``gmsh:physical``, or else the only data of an integer type.
    """
    counts = [len(nodes) for _, nodes in cells]
    for name, values in data.items():
        if len(values) != sum(counts):
            raise ValueError(f"{name!r} has {len(values)} values for {sum(counts)} elements.")
    own = {name: v for name, v in data.items() if not name.startswith(("gmsh:", "vtk"))}
    tags = [name for name, v in own.items() if v.dtype.kind in "iu" and v.size == len(v)]
    tags = ["gmsh:physical"] if "gmsh:physical" in data else tags
    name, groups = "", np.full(sum(counts), UNTAGGED)
    if len(tags) == 1:
        name, groups = tags[0], data[tags[0]].ravel()
        if not ((groups == groups.round()) & (abs(groups) < 2**31)).all():
            raise ValueError(f"the tags in {name!r} must be whole numbers that fit in 32 bits.")
        groups = np.where((groups == 0) & (name not in own), UNTAGGED, groups.astype(np.int64))
        if not re.match(r"(?i)k|perm|cond", name):  # a permeability may be whole numbers too
            own.pop(name, None)
    elif tags:
        note(
            f"no groups are read from {listing(tags)}: tags must be the only data of integer type."
        )
    ends = np.cumsum([0, *counts])
    return name, [
        Block(kind, nodes, groups[a:b], {key: values[a:b] for key, values in own.items()})
        for (kind, nodes), a, b in zip(cells, ends, ends[1:], strict=False)
    ]


def note_node_data(names: list[str]) -> None:
    """Tell that these data are left out."""
    if names := [name for name in dict.fromkeys(names) if not re.match(r"vtk|\w+:", name)]:
        note(f"data at nodes are not read: {listing(names)}. Save fields with a value per cell.")
