"""The Dirichlet lifting w on nested hexahedra, where s cannot match u_D at hanging vertices.

w is given on the edges first, as one function along each line. On a line that Dirichlet facets
cover it is the mismatch m. On any other it falls linearly from its values at the two ends to zero
at the nearest vertex. From its edges w falls to the centre of each facet that is not coarse, so a
coarse side has the traces of its fine ones; and from there to the centre of the cell.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from apost.mesh.cuts import shared_edges
from apost.mesh.reference import reference_cell
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.spaces.constraints import projections


class Cones(NamedTuple):
    """Tetrahedra between an edge, the centre of a facet and that of a cell, on the reference cell.

    Attributes:
        cells: The cell of each.
        ends: The two ends of the edge: shape (cones, 2, 3).
        apex: The centre of the facet.
        norms: Bounds on the root mean squares of w, and of its derivative, along the edge.
    """

    cells: Array
    ends: Array
    apex: Array
    norms: Array


class DirichletLines:
    """The lines that the edges of Dirichlet sides lie in. Its methods are collective.

    Two parts of the boundary meet in such a line, one to its left and one to its right. Arrays
    "per Dirichlet edge" have shape (cells, facets, edges, ...), and zeros where a facet is not
    Dirichlet or does not hold the edge. The others have a row for each edge of each cell.

    Attributes:
        hangs: The vertices, per cell, inside a line that Dirichlet sides cover.
        run_inside: Whether a line of several edges bounds an interior Dirichlet facet. More than
            two parts may meet there, and w is not known.
    """

    def __init__(self, data: Data) -> None:
        self._data, cell, edges = data, data.cell, shared_edges(data.topology)
        self._lines, self._ends = edges.groups, np.hstack([edges.start, edges.end])
        self._lengths = np.abs(edges.end - edges.start)[:, 0]
        self._inner = (self._ends > 0) & (self._ends < 1)

        x = cell.vertices[cell.entities[1]]
        inward = cell.vertices[cell.facets].mean(axis=1)[:, None] - x.mean(axis=1)
        turn = np.sign(np.vecdot(np.cross(cell.normals[:, None], x[:, 1] - x[:, 0]), inward))
        forward = (
            self._per_cell(np.sign(edges.end - edges.start)[:, 0]) * data.geometry.sign[:, None]
        )
        self._own = data.is_dirichlet[..., None] & cell.contains(2, 1)
        self._left = turn * forward[:, None] * self._own  # 1 on the left, and -1 on the right
        lengths = self._per_cell(self._lengths)[:, None]
        covers = np.column_stack([self._on_lines((self._left == k) * lengths) for k in (1, -1)])
        self._parts = (covers > 1 - 1e-9).sum(axis=1)
        self._in_part = ((covers > 0) & (covers <= 1 - 1e-9)).any(axis=1)
        self.hangs = self._at_vertices(1.0 * self._inner * (self._parts > 0)[:, None]) > 0
        divided = self._per_cell(self._lines.combine(self._lengths < 1) > 0)
        inside = self._own & ~data.topology.boundary[..., None]
        self.run_inside = anywhere(data.comm, inside & divided[:, None])

    def _per_cell(self, values: Array) -> Array:
        return values.reshape(-1, len(self._data.cell.entities[1]), *values.shape[1:])

    def _on_lines(self, values: Array) -> Array:
        """From values per Dirichlet edge, their sum over each row's line."""
        return self._lines.combine(values.sum(axis=1).reshape(-1, *values.shape[3:]))

    def _at_vertices(self, values: Array) -> Array:
        """From values at the two ends of each row, the largest one at each cell's vertices."""
        cell = self._data.cell
        at_end = cell.entities[1][..., None] == np.arange(len(cell.vertices))
        own = (self._per_cell(values)[..., None] * at_end).max(axis=(1, 2))
        return self._data.topology.separated(0).combine(own, np.maximum)

    def jumps(self, moments: Array) -> Array:
        """From the moments of u_D per Dirichlet edge, their jumps across each cell's lines."""
        signed = (self._left[..., None] * moments).sum(axis=1).reshape(-1, moments.shape[-1])
        rows, along = np.flatnonzero(signed.any(axis=1)), np.zeros_like(signed)
        to_line = projections(
            reference_cell("interval"), signed.shape[1] - 1, self._ends[rows, :, None]
        )
        along[rows] = np.matvec(to_line, signed[rows])
        gaps = np.abs(self._lines.combine(along)).max(axis=1) * (self._parts == 2)
        return self._per_cell(gaps).max(axis=1)

    def cones(self, squares: Array, tolerance: float) -> tuple[Cones, bool]:
        """Where w is not zero behind the other facets; and whether it is continuous.

        Args:
            squares: Per Dirichlet edge, bounds on the means of m^2 and of its derivative's square.
            tolerance: The mismatch that round-off explains.
        """
        data, lengths = self._data, self._lengths[:, None]
        to_line = lengths ** np.array([1, -1])  # from means on an edge to integrals on its line
        on_line = self._on_lines(squares * self._per_cell(to_line)[:, None])
        on_line /= self._parts.clip(min=1)[:, None]
        peak = np.sqrt(on_line[:, :1] + 2 * np.sqrt(on_line.prod(axis=1, keepdims=True)))  # Agmon
        peak[peak <= 100 * tolerance] = 0
        covered = (self._parts > 0)[:, None]

        edges, counts = data.topology.separated(1), self._own.sum(axis=1)
        counts = edges.combine(counts).reshape(-1, 1)
        own = edges.combine(squares.sum(axis=1)).reshape(-1, 2) / counts.clip(min=1)
        norms = np.sqrt(np.where(counts > 0, own, on_line / to_line))

        # Where another line ends in a hanging vertex, w has a spike that reaches to the next one.
        values = self._at_vertices(peak * self._inner)[:, data.cell.entities[1]].reshape(-1, 2)
        broken = (peak[:, 0] > 0) & self._in_part
        broken |= ((values > 0) & self._inner & ~covered).any(axis=1)
        for end in (0, 1):
            distances = np.abs(self._ends - end)
            nearest = np.where(distances > 0, distances, 1).min(axis=1)
            width = self._lines.combine(nearest, np.minimum)[:, None] / lengths
            value = (values * (distances == 0)).max(axis=1) * ~covered[:, 0]
            broken |= (value == 0) & (distances == 0).any(axis=1) & (self._lines.combine(value) > 0)
            norms += value[:, None] * np.sqrt(np.hstack([width / 3, 1 / width]))
        cones, inside_coarse = self._behind_facets(
            self._per_cell(norms), self._per_cell(peak * covered)
        )
        return cones, not anywhere(data.comm, broken.any() or inside_coarse)

    def _behind_facets(self, norms: Array, peak: Array) -> tuple[Cones, bool]:
        """The cones; and whether a Dirichlet line with a mismatch runs inside a coarse side."""
        topology, cell = self._data.topology, self._data.cell
        nesting, pairs = topology.nesting, cell.facet.entities[1]
        cells, facets = np.nonzero(
            ~self._data.is_dirichlet
            & ~topology.coarse
            & norms.any(axis=2)[:, cell.facet_edges].any(axis=2)
        )
        of_sides = norms[:, cell.facet_edges]
        norms = np.concatenate([of_sides[cells, facets], nesting.of_fine(of_sides)])
        tiles = cell.embed(nesting.corners, cell.facets[nesting.facets])
        corners = np.concatenate([cell.vertices[cell.facets[facets]], tiles])
        row, edge = np.nonzero(norms.any(axis=2))
        cones = Cones(
            np.append(cells, nesting.cells)[row],
            corners[row[:, None], pairs[edge]],
            corners[row].mean(axis=1),
            norms[row, edge],
        )
        inside = (nesting.corners[:, pairs].mean(axis=2) % 1 > 0).all(axis=2)
        return cones, bool((inside & (nesting.of_fine(peak[:, cell.facet_edges, 0]) > 0)).any())
