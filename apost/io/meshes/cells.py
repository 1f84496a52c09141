"""The elements of a mesh file, made into one kind of cell with a tag for each cell and facet."""

from __future__ import annotations

import basix
import numpy as np

from apost.io.meshes import shapes
from apost.io.meshes.elements import Block, Elements
from apost.io.meshes.higher_order import curves
from apost.io.meshes.tagged import UNTAGGED, Cells, disjoint_tags
from apost.io.reading import listing, note
from apost.parallel import Array, unique_rows

_PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra"}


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
    axes = _axes(file.points[used], dim)
    points = np.where(used[:, None], file.points[:, axes], 0.0)

    listed, cell = _distinct(top)
    groups = np.concatenate([block.groups for block in top])
    cell_tags, cell_groups = disjoint_tags(cell.max() + 1, cell, groups, dim, file.names)
    cell_type, corners, origin = _uniform(listed, points)
    _check_shapes(cell_type, points, corners)
    facets = corners[:, basix.topology(basix.CellType[cell_type])[dim - 1]]
    marked = [block for block in blocks if block.dim == dim - 1]
    if cell_type == "tetrahedron":
        marked = [half for block in marked for half in _halved(block, points)]
    names = dict(file.names)
    slot, facet, groups = _match(facets.reshape(-1, facets.shape[2]), marked, points, names)
    boundary = np.bincount(slot)[slot] == 1
    for name, nodes in file.node_sets.items():
        if len(inside := slot[boundary & np.isin(facets, nodes).all(axis=2).ravel()]):
            number = max([groups.max(initial=0), *(n for _, n in names)]) + 1
            names[dim - 1, int(number)] = name
            facet, groups = np.append(facet, inside), np.append(groups, number + 0 * inside)
        else:
            note(f"the node set {name!r} holds no boundary facet, and is left out.")
    facet_tags, facet_groups = disjoint_tags(slot.max() + 1, facet, groups, dim - 1, names)
    elements = np.unique(cell, return_index=True)[1][origin]
    return Cells(
        cell_type,
        points[used],
        (np.cumsum(used) - 1)[corners],
        cell_tags[origin],
        facet_tags[slot].reshape(len(corners), -1),
        origin if len(origin) > len(cell_tags) else None,
        {name: values[origin] for name, values in _fields(top, cell, axes).items()},
        cell_groups,
        facet_groups,
        curves(top, file.points[:, axes], cell_type, corners, elements),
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


def _axes(points: Array, dim: int) -> Array:
    """The `dim` axes along which the coordinates vary."""
    axes = np.arange(points.shape[1])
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
        axes = np.delete(axes, normal)
    if twins := len(points) - len(np.unique(points[:, axes], axis=0)):
        note(
            f"{twins} nodes lie on top of others, and nothing flows between cells that do not "
            "share nodes. Unless this is a crack, merge them (Gmsh: Coherence, BooleanFragments)."
        )
    return axes


def _distinct(blocks: list[Block]) -> tuple[dict[str, Array], Array]:
    """The corners of the cells of each type, and for each element its cell, counted through all."""
    types = np.repeat([b.cell_type for b in blocks], [len(b.nodes) for b in blocks])
    listed: dict[str, Array] = {}
    cell, start = np.empty(len(types), np.int64), 0
    for cell_type in sorted({block.cell_type for block in blocks}):
        corners = np.concatenate([b.corners for b in blocks if b.cell_type == cell_type])
        first, copy = unique_rows(np.sort(corners, axis=1))
        listed[cell_type] = corners[np.sort(first)]  # in the order of the file
        cell[types == cell_type] = start + np.argsort(np.argsort(first))[copy]
        start += len(first)
    return listed, cell


def _uniform(listed: dict[str, Array], points: Array) -> tuple[str, Array, Array]:
    """One cell type, the corners, and the cell of `listed` that each row comes from."""
    if len(listed) == 1 and not {"prism", "pyramid"} & set(listed):
        ((cell_type, corners),) = listed.items()
        return cell_type, corners, np.arange(len(corners))
    simplex = "triangle" if points.shape[1] == 2 else "tetrahedron"
    rank, pieces = shapes.ranking(points), []
    for cell_type, corners in listed.items():
        if cell_type == simplex:
            pieces.append(corners[:, None])
        elif simplex == "triangle":
            pieces.append(shapes.triangles(corners, points))
        else:
            pieces.append(shapes.tetrahedra(cell_type, corners, points, rank))
    split = [f"{len(c)} {_PLURALS.get(t, t + 's')}" for t, c in listed.items() if t != simplex]
    note(f"{' and '.join(split)} are split into {_PLURALS.get(simplex, 'triangles')}.")
    counts = np.concatenate([np.full(len(piece), piece.shape[1]) for piece in pieces])
    corners = np.concatenate([piece.reshape(-1, piece.shape[2]) for piece in pieces])
    return simplex, corners, np.repeat(np.arange(len(counts)), counts)


def _halved(block: Block, points: Array) -> list[Block]:
    """Elements on the faces of tetrahedra, cut as `shapes.tetrahedra` cuts them."""
    if block.kind != "quad":
        return [block]
    nodes, local = np.unique(block.corners, return_inverse=True)
    start = shapes.ranking(points[nodes])[local].argmin(axis=1)
    return [
        Block("triangle", h, block.groups)
        for h in shapes.halves(block.corners, start).swapaxes(0, 1)
    ]


def _fields(blocks: list[Block], cell: Array, axes: Array) -> dict[str, Array]:
    """Each field's value in each cell. Vectors and matrices keep the mesh's axes only."""
    fields = {}
    parts = np.split(cell, np.cumsum([len(block.nodes) for block in blocks]))
    for name in dict.fromkeys(name for block in blocks for name in block.fields):
        given = [
            (c, b.fields[name]) for c, b in zip(parts, blocks, strict=False) if name in b.fields
        ]
        cells, rows = (np.concatenate(arrays) for arrays in zip(*given, strict=True))
        rows = rows.reshape(len(cells), -1)
        known = ~np.isnan(rows).all(axis=1)  # an element that is listed again may have none
        values = np.full((cell.max() + 1, rows.shape[1]), np.nan)
        values[cells[known]] = rows[known]
        if known.any():
            components = {
                1: 0,
                3: axes,
                4: [[0, 1], [2, 3]] if len(axes) == 2 else range(4),
                6: np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])[np.ix_(axes, axes)],  # as in VTK
                9: np.arange(9).reshape(3, 3)[np.ix_(axes, axes)],
            }
            fields[name] = values[:, components.get(rows.shape[1], slice(None))]
    return fields


def _check_shapes(cell_type: str, points: Array, corners: Array) -> None:
    """Refuse cells without volume. Whether a cell is convex is for the estimator to say."""
    volume = shapes.jacobians(cell_type, points[corners]).mean(axis=1)
    box = np.ptp(points[corners], axis=1).prod(axis=1)
    repeats = (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)
    if (bad := repeats | (abs(volume) <= 1e-13 * box)).any():
        raise ValueError(
            f"{bad.sum()} cells are collapsed, the first near "
            f"{shapes.near(points[corners[bad][0]])}. Mend the mesh there."
        )


def _match(
    facets: Array, blocks: list[Block], points: Array, names: dict[tuple[int, int], str]
) -> tuple[Array, Array, Array]:
    """Number the facets: their numbers, those of the elements, and the latter's groups."""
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
            f"more than two cells share the facet at {shapes.near(points[facets[crowded][0]])}. "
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
    return slot, facet[found], groups[found]
