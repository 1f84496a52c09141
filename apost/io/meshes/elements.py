"""The elements of a mesh file, made into one kind of cell with a tag for each cell and facet."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import basix
import numpy as np

from apost.io.meshes.tagged import UNTAGGED, Groups, disjoint_tags
from apost.io.reading import listing, note
from apost.parallel import Array, unique_rows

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
    """Elements of one kind, each with a group or `UNTAGGED`. An element may be listed again."""

    kind: str
    nodes: Array
    groups: Array

    def __post_init__(self) -> None:
        self.kind = re.sub(r"\d+$", "", self.kind)
        if self.kind not in KINDS:
            raise ValueError(f"elements of type {self.kind} are not supported.")
        self.dim, self.cell_type, order = KINDS[self.kind]
        self.corners = self.nodes[:, order].astype(np.int64)


@dataclass
class Elements:
    """What a file holds. Groups are named by dimension and number."""

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str]


@dataclass
class Cells:
    """A mesh as arrays. Tags have a row for each cell."""

    cell_type: str
    points: Array
    corners: Array
    tags: list[Array] = field(default_factory=list)  # Of cells, then of facets.
    groups: list[Groups] = field(default_factory=list)


def to_cells(file: Elements) -> Cells:
    """Check the elements, and tell the user of all that is changed or left out."""
    blocks = [block for block in file.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise ValueError(
            "there are no surface or volume elements. Once a model has physical groups, Gmsh "
            "saves only their elements: add a Physical Surface or Volume, and mesh it."
        )
    if any(b.corners.min() < 0 or b.corners.max() >= len(file.points) for b in blocks):
        raise ValueError("an element refers to a node that is not in the file. Save it again.")
    _note_left_out(blocks, dim, file.names)
    top = [block for block in blocks if block.dim == dim]
    used = np.zeros(len(file.points), bool)
    for block in top:
        used[block.corners] = True
    points = np.zeros((len(used), dim))
    points[used] = _coordinates(file.points[used], dim)
    if any(block.nodes.shape != block.corners.shape for block in top):
        note("only the corners of the higher-order elements are kept: curved sides become flat.")
    cell_type, listed, groups = _uniform(top, points)
    first, cell = unique_rows(np.sort(listed, axis=1))
    order = np.argsort(first)  # Keep the order of the file.
    corners = listed[first[order]]
    _check_shapes(cell_type, points, corners)
    cell_tags, cell_groups = disjoint_tags(len(first), cell, groups, dim, file.names)

    local = basix.topology(basix.CellType[cell_type])[dim - 1]
    facets = corners[:, local].reshape(-1, len(local[0]))
    marked = [b for b in blocks if b.dim == dim - 1]
    count, slot, facet, groups = _match(facets, marked, points, file.names)
    facet_tags, facet_groups = disjoint_tags(count, facet, groups, dim - 1, file.names)
    return Cells(
        cell_type,
        points[used],
        (np.cumsum(used) - 1)[corners],
        [cell_tags[order], facet_tags[slot].reshape(len(corners), -1)],
        [cell_groups, facet_groups],
    )


def _note_left_out(blocks: list[Block], dim: int, names: dict[tuple[int, int], str]) -> None:
    present = {(b.dim, int(n)) for b in blocks for n in np.unique(b.groups) if n != UNTAGGED}
    if low := [names.get(key, str(key[1])) for key in sorted(present) if key[0] < dim - 1]:
        kinds = "points" if dim == 2 else "points or curves"
        note(f"groups of {kinds} can carry no data, and are left out: {listing(low)}.")
    if empty := [name for key, name in names.items() if key not in present]:
        note(
            f"these groups have no elements: {listing(empty)}. "
            "(Gmsh empties all groups if it saves version 2 with Mesh.SaveAll.)"
        )


def _coordinates(points: Array, dim: int) -> Array:
    """The `dim` coordinates that vary."""
    if not np.isfinite(points).all():
        raise ValueError("some nodes have coordinates that are not finite.")
    if points.shape[1] < dim:
        raise ValueError(f"the nodes have {points.shape[1]} coordinates, but need {dim}.")
    if points.shape[1] > dim:
        extent = np.ptp(points, axis=0)
        flat = extent <= 1e-10 * extent.max() + 8 * np.spacing(abs(points).max(axis=0))
        if not flat.any():
            raise ValueError(
                "the surface does not lie in a plane of constant x, y or z. Turn it into one; or, "
                "if it bounds a volume, add a Physical Volume and mesh in three dimensions."
            )
        normal = np.flatnonzero(flat)[-1]
        if normal != 2:
            note(f"the mesh has constant {'xy'[normal]}: its {'yx'[normal]}, z become x, y.")
        points = np.delete(points, normal, axis=1)
    if twins := len(points) - len(np.unique(points, axis=0)):
        note(
            f"{twins} nodes lie on top of others, and nothing flows between cells that do not "
            "share nodes. Unless this is a crack, merge them (Gmsh: Coherence, BooleanFragments)."
        )
    return points


def _uniform(blocks: list[Block], points: Array) -> tuple[str, Array, Array]:
    """The cell type, the cells and their groups, with quadrilaterals among triangles halved."""
    types = sorted({block.cell_type for block in blocks})
    if types == ["quadrilateral", "triangle"]:
        quads = [block for block in blocks if block.kind == "quad"]
        blocks = [block for block in blocks if block.kind != "quad"]
        ring = np.concatenate([block.nodes[:, :4] for block in quads])
        first, copy = unique_rows(np.sort(ring, axis=1))
        ring = ring[first]
        # Take the diagonal whose smaller half is larger: in a dart, the one that lies inside.
        area = _jacobians("quadrilateral", points, ring[:, [0, 1, 3, 2]])
        area *= np.sign(area.sum(axis=1, keepdims=True))
        turn = area[:, [0, 3]].min(axis=1) > area[:, [1, 2]].min(axis=1)
        ring[turn] = np.roll(ring[turn], 1, axis=1)
        groups = np.concatenate([block.groups for block in quads])
        blocks += [Block("triangle", ring[copy][:, h], groups) for h in ([0, 1, 2], [0, 2, 3])]
        note(
            f"the mesh mixes triangles and quadrilaterals: each of the {len(first)} "
            "quadrilaterals is split in two triangles."
        )
    elif len(types) > 1 or types[0] in ("prism", "pyramid"):
        raise ValueError(
            f"the mesh has cells of type {' and '.join(types)}. "
            "Mesh it with tetrahedra alone or with hexahedra alone."
        )
    corners = np.concatenate([block.corners for block in blocks])
    return blocks[0].cell_type, corners, np.concatenate([block.groups for block in blocks])


def _jacobians(cell_type: str, points: Array, corners: Array) -> Array:
    """The determinant of the map from the reference cell, at each corner where it may differ."""
    dim, cell = points.shape[1], basix.CellType[cell_type]
    at = basix.geometry(cell)[: 1 if corners.shape[1] == dim + 1 else None]
    element = basix.create_element(basix.ElementFamily.P, cell, 1)
    gradients = element.tabulate(1, at)[1:, :, :, 0].round()
    x = points[corners] - points[corners[:, :1]]
    return np.stack([np.linalg.det(g @ x) for g in gradients.swapaxes(0, 1)], axis=1)


def _check_shapes(cell_type: str, points: Array, corners: Array) -> None:
    """Refuse cells without volume. Whether a cell is convex is for the estimator to say."""
    volume = _jacobians(cell_type, points, corners).mean(axis=1)
    box = np.ptp(points[corners], axis=1).prod(axis=1)
    repeats = (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)
    if (bad := repeats | (abs(volume) <= 1e-13 * box)).any():
        raise ValueError(
            f"{bad.sum()} cells are collapsed, the first near {_near(points, corners[bad][0])}. "
            "Mend the mesh there."
        )


def _near(points: Array, corners: Array) -> str:
    return "(" + ", ".join(f"{x:.9g}" for x in points[corners].mean(axis=0)) + ")"


def _match(
    facets: Array, blocks: list[Block], points: Array, names: dict[tuple[int, int], str]
) -> tuple[int, Array, Array, Array]:
    """Number the cells' facets: the count, their numbers, and those of elements with a group."""
    width = facets.shape[1]
    fitting = [b.corners if b.corners.shape[1] == width else None for b in blocks]
    rows = [
        np.full((len(b.nodes), width), -1) if corners is None else corners
        for b, corners in zip(blocks, fitting, strict=True)
    ]
    first, number = unique_rows(np.sort(np.concatenate([facets, *rows]), axis=1))
    slot, facet = np.split(number, [len(facets)])
    cells = np.bincount(slot, minlength=len(first))
    if (crowded := cells[slot] > 2).any():
        raise ValueError(
            f"more than two cells share the facet near {_near(points, facets[crowded][0])}. "
            "Remove the surfaces or volumes that overlap."
        )
    groups = np.concatenate([np.empty(0, int), *(block.groups for block in blocks)])
    found = cells[facet] > 0
    if len(lost := groups[~found & (groups != UNTAGGED)]):
        dim = points.shape[1] - 1
        note(
            f"{len(lost)} elements are not facets of any cell, and are left out of their groups: "
            f"{listing([names.get((dim, n), str(n)) for n in np.unique(lost).tolist()])}. "
            "Embed them in the domain, or put all of the domain in a physical group."
        )
    return len(first), slot, facet[found], groups[found]
