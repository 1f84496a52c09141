"""The maps of higher-order elements, from a file's nodes to those of DOLFINx."""

from __future__ import annotations

import numpy as np
from dolfinx.cpp.io import perm_vtk
from dolfinx.mesh import CellType

from apost.io.meshes.curves import Curves, equispaced
from apost.io.meshes.elements import KINDS, Block
from apost.mesh.overlaps import round_off
from apost.mesh.reference import reference_cell
from apost.parallel import Array

#: The corners of each edge and face, in the order in which Gmsh lists the nodes inside them.
_GMSH = {
    "line": "",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 12 20 30 32 31 021 013 032 312",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
}
_PARTS = {2: "line", 3: "triangle", 4: "quad"}
#: A node that is off its straight place by less than this share of its element is not curved.
_STRAIGHT = 1e-11


def curves(
    blocks: list[Block], points: Array, cell_type: str, corners: Array, elements: Array
) -> Curves:
    """The curved shape of the mesh's cells.

    Args:
        blocks: The file's elements of the highest dimension.
        points: Its nodes.
        cell_type: The type of the cells into which the elements were made.
        corners: The nodes at their vertices.
        elements: The element that each one is, or is half of, counted through all blocks.
    """
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    owner = np.searchsorted(starts, elements, side="right") - 1
    higher = {
        i: blocks[i] for i in np.unique(owner) if blocks[i].nodes.shape != blocks[i].corners.shape
    }
    if not higher:
        return Curves()
    if any(block.dim == 3 and block.cell_type != cell_type for block in higher.values()):
        return Curves(lost="they are split into tetrahedra")
    degrees = {i: _degree(block) for i, block in higher.items()}
    if not all(degrees.values()) or not all(_are_given(b.nodes, points) for b in higher.values()):
        return Curves(lost="their nodes are missing, or of an unknown kind")

    degree = max(degrees.values())
    hats = reference_cell(cell_type).hats(equispaced(cell_type, degree).points)[0]
    bulges, curved = np.zeros((len(corners), len(hats), points.shape[1])), False
    for i, block in higher.items():
        cells = np.flatnonzero(owner == i)
        shape, rows = reference_cell(block.cell_type), elements[cells] - starts[i]
        places = _places(block, degrees[i])
        x, vertices = points[block.nodes[rows]], points[block.corners[rows]]
        off = x - x[:, :1] - shape.hats(places)[0] @ (vertices - x[:, :1])
        tolerance = _STRAIGHT * np.ptp(x, axis=1).max(axis=1) + round_off(x) / 8
        curved |= bool((np.abs(off).max(axis=(1, 2)) > tolerance).any())
        to_basis = np.linalg.inv(_basis(block, degrees[i], places))
        local = (corners[cells, :, None] == block.corners[rows, None]).argmax(axis=2)
        for half in np.unique(local, axis=0):
            same = (local == half).all(axis=1)
            table = _basis(block, degrees[i], hats @ shape.vertices[half])
            bulges[cells[same]] = table @ to_basis @ off[same]
    if not curved:
        return Curves()
    bulges[:, : corners.shape[1]] = 0
    return Curves(degree, hats @ points[corners] + bulges)


def _are_given(nodes: Array, points: Array) -> bool:
    return bool(0 <= nodes.min() <= nodes.max() < len(points) and np.isfinite(points[nodes]).all())


def _degree(block: Block) -> int:
    """That of an element with all its nodes, or with those on its edges; else zero."""
    shape, count = reference_cell(block.cell_type), block.nodes.shape[1]
    for degree in range(2, 11):
        if count == shape.dimension(degree) and block.ordering != "gmsh, edges only":
            return degree if degree <= 3 or block.ordering == "gmsh" else 0
    inner, rest = divmod(count - len(shape.vertices), len(shape.entities[1]))
    return 0 if rest or (inner > 1 and block.ordering == "vtk") else inner + 1


def _places(block: Block, degree: int) -> Array:
    """Where an element's nodes lie on the reference cell."""
    shape = reference_cell(block.cell_type)
    if block.ordering == "vtk":
        order = perm_vtk(CellType[shape.name], shape.dimension(degree))
        places = equispaced(shape.name, degree).points[np.argsort(order)]
    else:
        places = _gmsh_nodes(block.kind, shape.vertices[KINDS[block.kind][2]], degree)
    return places[: block.nodes.shape[1]]


def _gmsh_nodes(kind: str, corners: Array, degree: int) -> Array:
    """The corners, the nodes inside each edge and face, and those inside the element."""
    if degree <= 0:
        return corners[: int(degree == 0)]
    found = [corners]
    for part in _GMSH[kind].split():
        found.append(_gmsh_inside(_PARTS[len(part)], corners[list(map(int, part))], degree))
    return np.concatenate([*found, _gmsh_inside(kind, corners, degree)])


def _gmsh_inside(kind: str, corners: Array, degree: int) -> Array:
    """The nodes inside an element are those of a smaller one of the same kind."""
    if kind == "line":
        return np.linspace(corners[0], corners[1], degree + 1)[1:-1]
    inner = degree - (len(corners) if kind in ("triangle", "tetra") else 2)
    centre = corners.mean(axis=0)
    return _gmsh_nodes(kind, centre + (corners - centre) * inner / degree, inner)


def _basis(block: Block, degree: int, points: Array) -> Array:
    """A basis of the polynomials of an element's map: shape (points, nodes).

    With nodes on the edges only, the shape of each edge is blended linearly into the element.
    """
    shape = reference_cell(block.cell_type)
    if block.nodes.shape[1] == shape.dimension(degree) and block.ordering != "gmsh, edges only":
        return shape.polynomials(degree, points)
    hats = shape.hats(points)[0]
    a, b = hats.T[shape.entities[1].T]
    blend = 1 if shape.is_simplex else (a + b).clip(min=1e-9)
    bubbles = [a * b / blend * ((b - a) / blend) ** k for k in range(degree - 1)]
    return np.concatenate([hats.T, *bubbles]).T
