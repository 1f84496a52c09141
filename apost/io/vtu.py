"""One VTK file, written by all ranks at once.

Each cell has nodes of its own, so jumps and hanging nodes need no care. DOLFINx's writers take
neither Raviart-Thomas fields nor several elements in one file, and leave many files behind.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import basix
import numpy as np
from dolfinx import cpp
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from apost.io.atomic import PathLike, replacing
from apost.io.sampling import evaluator, positions
from apost.mesh.quadrature import chunks
from apost.mesh.reference import ReferenceCell, reference_cell
from apost.parallel import Array

#: VTK's numbers for the linear cell and for the Lagrange cell.
_TYPES = {
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_KINDS = {"<f8": "Float64", "<i8": "Int64", "u1": "UInt8"}
_SECTIONS = ("Points", "Cells", "PointData", "CellData")


class _Column(NamedTuple):
    """An array of the file, with `rows` rows of `width` numbers for each cell."""

    section: str
    name: str
    dtype: str
    rows: int
    width: int
    values: Callable[[Array], Array]

    @property
    def stride(self) -> int:
        return self.rows * self.width * np.dtype(self.dtype).itemsize


def write_vtu(
    path: PathLike, mesh: Mesh, degree: int, nodal: Mapping[str, Expr], cellwise: Mapping[str, Expr]
) -> None:
    """Write fields at the nodes of cells of this degree, or at their centres. Collective."""
    cell = reference_cell(mesh.topology.cell_name())
    cells, nodes = mesh.topology.index_map(cell.dim), _nodes(cell, degree)
    n, first, kind = len(nodes), cells.local_range[0], _TYPES[cell.name][degree > 1]

    def start(chunk: Array) -> Array:
        return n * (first + chunk.astype(np.int64))

    columns = [
        _Column("Points", "Points", "<f8", n, 3, lambda c: positions(mesh, nodes, c)),
        _Column("Cells", "connectivity", "<i8", n, 1, lambda c: start(c)[:, None] + np.arange(n)),
        _Column("Cells", "offsets", "<i8", 1, 1, lambda c: start(c) + n),
        _Column("Cells", "types", "u1", 1, 1, lambda c: np.full(len(c), kind)),
        *(_field("PointData", name, mesh, f, nodes) for name, f in nodal.items()),
        *(_field("CellData", name, mesh, f, cell.centre[None]) for name, f in cellwise.items()),
    ]
    sizes = [column.stride * cells.size_global for column in columns]
    offsets = np.cumsum([0, *(8 + size for size in sizes)]).tolist()
    head = _header(columns, offsets, n * cells.size_global, cells.size_global)

    owned = np.arange(cells.size_local, dtype=np.int32)
    with replacing(mesh.comm, path) as draft, draft.open("r+b") as file:
        for column, offset in zip(columns, offsets, strict=False):
            file.seek(len(head) + offset + 8 + first * column.stride)
            for chunk in chunks(len(owned), column.stride // 8):
                file.write(column.values(owned[chunk]).astype(column.dtype).tobytes())
        if mesh.comm.rank == 0:
            frame = [size.to_bytes(8, "little") for size in sizes]
            frame += [b"\n</AppendedData>\n</VTKFile>\n", head]
            for offset, data in zip([*offsets, -len(head)], frame, strict=True):
                file.seek(len(head) + offset)
                file.write(data)


def _nodes(cell: ReferenceCell, degree: int) -> Array:
    """The reference points of a Lagrange cell, in the order of a file of version 1.0."""
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell.type, degree, variant).points
    order = np.argsort(cpp.io.perm_vtk(cpp.mesh.CellType[cell.name], len(points)))
    if cell.name == "hexahedron":  # later versions, which meshio refuses, swap the last two edges
        last = 8 + 10 * (degree - 1) + np.arange(2 * (degree - 1))
        order[last] = np.roll(order[last], degree - 1)
    return points[order]


def _field(section: str, name: str, mesh: Mesh, field: Expr, points: Array) -> _Column:
    """Vectors and matrices of the plane get a third dimension, as ParaView expects."""
    evaluate, shape = evaluator(mesh, field, points), field.ufl_shape
    padding = [(0, int(shape in ((2,), (2, 2))))] * len(shape)

    def values(cells: Array) -> Array:
        return np.pad(evaluate(cells).reshape(-1, *shape), [(0, 0), *padding])

    width = np.prod([n + extra for n, (_, extra) in zip(shape, padding, strict=True)], dtype=int)
    return _Column(section, name, "<f8", len(points), int(width), values)


def _header(columns: list[_Column], offsets: list[int], points: int, cells: int) -> bytes:
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">',
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">',
    ]
    for section in _SECTIONS:
        arrays = [
            f'<DataArray type="{_KINDS[c.dtype]}" Name={quoteattr(c.name)} format="appended" '
            + f'NumberOfComponents="{c.width}" ' * (c.width > 1)
            + f'offset="{offset}"/>'
            for c, offset in zip(columns, offsets, strict=False)
            if c.section == section
        ]
        lines += [f"<{section}>", *arrays, f"</{section}>"]
    lines += ["</Piece>\n</UnstructuredGrid>", '<AppendedData encoding="raw">', "_"]
    return "\n".join(lines).encode()
