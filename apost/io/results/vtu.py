"""One VTK file, written by all ranks at once.

Each cell has nodes of its own, so jumps and hanging nodes need no care. DOLFINx's writers take
neither Raviart-Thomas fields nor several elements in one file, and leave many files behind.
Arrays are inline base64: under recent versions of Python, meshio fails on raw appended data.
"""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import basix
import numpy as np
from dolfinx import cpp
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from apost.io.results.atomic import PathLike, replacing
from apost.io.results.sampling import evaluator, positions
from apost.mesh.quadrature import chunks
from apost.mesh.reference import ReferenceCell, reference_cell
from apost.parallel import Array, together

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

    def pieces(self, cells: Array) -> Iterator[bytes]:
        for chunk in chunks(len(cells), self.stride // 8):
            yield self.values(cells[chunk]).astype(self.dtype).tobytes()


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
    frame = _frame(columns, n * cells.size_global, cells.size_global)
    comm, owned = mesh.comm, np.arange(cells.size_local, dtype=np.int32)
    with together(comm):
        leads = [b"".join(column.pieces(owned[:2]))[:2] for column in columns]
    later = comm.allgather(leads)[comm.rank + 1 :]

    with replacing(comm, path) as draft, draft.open("r+b") as file:
        position = 0
        for i, column in enumerate(columns):
            # An array is its size in 8 bytes and its values. Base64 takes three bytes at a time,
            # so a rank writes the triples that begin in its share, and borrows to end the last.
            size = column.stride * cells.size_global
            begin, end = (8 + number * column.stride for number in cells.local_range)
            head = b""
            if comm.rank == 0:
                file.seek(position)
                file.write(frame[i])
                begin, head = 0, size.to_bytes(8, "little")
            position += len(frame[i])
            borrowed = b"".join(theirs[i] for theirs in later)[: -end % 3]
            file.seek(position + _encoded_size(begin))
            file.writelines(_encode(chain([head], column.pieces(owned), [borrowed]), -begin % 3))
            position += _encoded_size(8 + size)
        if comm.rank == 0:
            file.seek(position)
            file.write(frame[-1])


def count_nodes(mesh: Mesh, degree: int) -> int:
    """How many nodes the file has with cells of this degree."""
    cell = reference_cell(mesh.topology.cell_name())
    return len(_nodes(cell, degree)) * mesh.topology.index_map(cell.dim).size_global


def _encode(pieces: Iterable[bytes], skip: int) -> Iterator[bytes]:
    """The base64 of the joined pieces, less their first `skip` bytes."""
    rest = b""
    for piece in pieces:
        rest, skip = rest + piece[skip:], max(skip - len(piece), 0)
        whole = len(rest) // 3 * 3
        yield b64encode(rest[:whole])
        rest = rest[whole:]
    yield b64encode(rest)


def _encoded_size(size: int) -> int:
    return (size + 2) // 3 * 4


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


def _frame(columns: list[_Column], points: int, cells: int) -> list[bytes]:
    """The XML before, between and after the arrays, which are in the order of the sections."""
    lines = [
        '<?xml version="1.0"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">',
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">',
    ]
    for section in _SECTIONS:
        arrays = [
            f'<DataArray type="{_KINDS[c.dtype]}" Name={quoteattr(c.name)} '
            + f'NumberOfComponents="{c.width}" ' * (c.width > 1)
            + 'format="binary"><VALUES></DataArray>'
            for c in columns
            if c.section == section
        ]
        lines += [f"<{section}>", *arrays, f"</{section}>"]
    lines += ["</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"]
    return "\n".join(lines).encode().split(b"<VALUES>")
