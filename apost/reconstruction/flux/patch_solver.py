"""Solving the problems of all vertex patches, each on the rank that owns its vertex.

They are many and small, and so are left to the compiled `patches.c`.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.sparse import coo_array

from apost.mesh.compile import compile_c
from apost.mesh.quadrature import chunks
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array, Route, together
from apost.problem import Data
from apost.solvers.failures import check_local_results
from apost.spaces.unknowns import turns

#: In place of a facet's number: no flow passes the side, or any flow may.
_CLOSED, _OPEN = -1, -2
_DECLARATIONS = """
typedef struct {
  const int64_t *facets_at, *facet_numbers, *turn_numbers;
  const double *turns, *H, *load, *outflow;
  double *q;
} Cells;
int solve_patches(const Cells *, int64_t, const int64_t *, const int64_t *, int);
"""


def facets_at_vertices(cell: ReferenceCell) -> Array:
    """The facets that hold each vertex of the reference cell: shape (vertices, dim)."""
    return np.nonzero(cell.contains(cell.dim - 1, 0).T)[1].reshape(-1, cell.dim)


def solve_patches(data: Data, degree: int, H: Array, load: Array, outflow: Array) -> Array:
    """The sum of the patches' outward flux moments q, of shape (cells, n). Collective.

    On each patch, q minimises the sum over its cells of q . H q / 2 - load . q, and has the given
    outflow from each. It passes only the facets at the patch's vertex, and no Neumann facet.

    Args:
        data: The problem's data.
        degree: That of the moments, of which a cell has n = facets * moments.
        H: Shape (cells, n, n).
        load: Shape (cells, vertices, dim * moments), for the `facets_at_vertices`.
        outflow: Shape (cells, vertices). If it does not sum to zero on a patch without a
            Dirichlet facet, the cell that conducts best misses its own.
    """
    topology, (count, width) = data.topology, outflow.shape
    vertices = topology.separated(0)
    facets = np.where(data.is_neumann, _CLOSED, topology.facets.indices)
    facets[data.is_dirichlet] = _OPEN
    rows = {"facet_numbers": facets, "order": topology.order, "H": H, "load": load}
    rows["outflow"] = outflow

    # A cell goes to the owners of its other vertices, and is a corner of that one patch there.
    leaving, vertex = np.nonzero(vertices.is_ghost)
    route = Route(data.comm, vertices.owners()[leaving, vertex])
    arrived = {name: route.send(values[leaving]) for name, values in rows.items()}
    patch = route.send(vertices.indices[leaving, vertex])
    corner = (count + np.arange(len(patch))) * width + route.send(vertex)
    if len(patch):
        rows = {name: np.concatenate([rows[name], arrived[name]]) for name in rows}
    # The table holds the orientations that occur, so it must be made once all cells have arrived.
    table, rows["turn_numbers"] = turns(data.cell.facet, degree, rows.pop("order"))
    staying = np.flatnonzero(~vertices.is_ghost)
    patch = np.append(vertices.indices.ravel()[staying], patch) - vertices.start
    corner = np.append(staying, corner)

    q = np.zeros(rows["H"].shape[:2])
    shape = vertices.size, len(q) * width
    members = coo_array((np.ones(len(patch), bool), (patch, corner)), shape).tocsr()
    arrays = rows | {"facets_at": facets_at_vertices(data.cell), "turns": table, "q": q}
    _run(data, arrays, members.indptr.astype(np.int64), members.indices.astype(np.int64))
    np.add.at(q, leaving, route.reply(q[count:]))
    check_local_results(data.comm, q)
    return q[:count]


def _run(data: Data, arrays: dict[str, Array], starts: Array, corners: Array) -> None:
    """Call the kernel, which adds to the array "q"."""
    cell, block = data.cell, arrays["turns"].shape[1]
    sizes = {"DIM": cell.dim, "VERTICES": len(cell.vertices), "FACETS": len(cell.facets)}
    source = Path(__file__).with_name("patches.c")
    kernel = compile_c(data.comm, source, _DECLARATIONS, **sizes, BLOCK=block)

    def pointer(array: Array) -> object:
        kind, name = (
            (np.float64, "double[]") if array.dtype.kind == "f" else (np.int64, "int64_t[]")
        )
        return kernel.ffi.from_buffer(name, np.ascontiguousarray(array, kind))

    pointers = {name: pointer(array) for name, array in arrays.items()}
    cells = kernel.ffi.new("Cells *", pointers)
    most = np.diff(starts).max(initial=1)
    with together(data.comm):
        for part in chunks(len(starts) - 1, block**2):
            count, first = part.stop - part.start, pointer(starts[part.start :])
            if kernel.lib.solve_patches(cells, count, first, pointer(corners), most):
                raise MemoryError("Memory ran out in a vertex patch. Use more ranks.")
