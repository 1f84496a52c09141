"""What a picture shows of a mesh: all of a plane one, or the boundary or a slice of a solid one.

Cells are cut into small simplices on which a field is taken as linear. Each cell has its own
points, so that jumps and hanging nodes need no care.
"""

from __future__ import annotations

from functools import cached_property
from itertools import permutations
from numbers import Real

import numpy as np
from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from ufl.core.expr import Expr

from apost.arguments import checked
from apost.io.results.sampling import evaluator, geometry_degree, positions
from apost.mesh.quadrature import chunks, is_cellwise_constant
from apost.mesh.reference import ReferenceCell, reference_cell
from apost.mesh.topology import Topology
from apost.parallel import Array, largest, together, total

#: An axis, "x", "y" or "z", and a coordinate along it.
Plane = tuple[str, float]

#: About how many points a picture may have, unless its cells' corners are more.
_POINTS = 200_000
#: Rightwards, upwards and towards the eye, in the view of a boundary.
_CAMERA = np.array([[0.8480, 0.5299, 0.0], [-0.2323, 0.3718, 0.8988], [0.4763, -0.7622, 0.4384]])
#: By the number of sorted vertices, and of those below a plane: the edges that it cuts.
_CUTS = {
    (3, 1): [[(0, 1), (0, 2)]],
    (3, 2): [[(0, 2), (1, 2)]],
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}


def subdivide(cell: ReferenceCell, n: int) -> tuple[Array, Array]:
    """The points and simplices of Kuhn's triangulation of the cell, with `n` parts per edge."""
    steps = np.eye(cell.dim, dtype=int)[list(permutations(range(cell.dim)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    origins = np.indices((n,) * cell.dim).reshape(cell.dim, -1).T
    corners = (origins[:, None, None] + paths).reshape(-1, cell.dim + 1, cell.dim)
    if cell.is_simplex:
        corners = -np.diff(corners, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, simplices = np.unique(corners.reshape(-1, cell.dim), axis=0, return_inverse=True)
    return points / n, simplices.reshape(-1, cell.dim + 1)


def _exaggeration(extent: Array) -> float:
    """1, or for a flat body the round factor that makes it at most 0.3 as high as it is long."""
    most = 0.3 * extent[:2].max() / extent[2]
    factors = np.outer(10.0 ** np.arange(12), [1, 2, 5])
    return float(factors[factors <= most].max()) if most >= 5 else 1.0


class View:
    """A way to look at a mesh. Creating it, `triangles` and `gather` are collective.

    Shapes are arrays (simplices, vertices, columns), whose first three columns are coordinates.

    Attributes:
        solid: Whether it shows the boundary of a mesh in space.
        exaggeration: The stretch of the last axis, or None where the picture's shape is automatic.
        frame: The map to the picture: its rows give right, up, and towards the eye.
        upwards: -1 where the picture's vertical axis is turned over, and otherwise 1.
        size: The width and height of the picture of the bounding box.
    """

    def __init__(
        self,
        mesh: Mesh,
        plane: Plane | None,
        exaggeration: float | None = None,
        depth: bool = False,
    ) -> None:
        with checked(mesh.comm, plane=plane is None):
            if exaggeration is not None and not (
                isinstance(exaggeration, Real) and 0 < exaggeration < np.inf
            ):
                raise ValueError(f"exaggeration must be a positive number, not {exaggeration!r}.")
        self.mesh, self.comm = mesh, mesh.comm
        self.cell = reference_cell(mesh.topology.cell_name())
        self.cells = np.arange(mesh.topology.index_map(self.cell.dim).size_local, dtype=np.int32)
        self.low = np.array([-largest(self.comm, -x) for x in mesh.geometry.x.T])
        self.high = np.array([largest(self.comm, x) for x in mesh.geometry.x.T])
        self.solid, self.sliced = self.cell.dim == 3 and plane is None, plane is not None
        self.frame, self.exaggeration, self._depth = np.eye(3), exaggeration, depth
        if self.solid:
            self.exaggeration = exaggeration or _exaggeration(self.high - self.low)
            self.frame = _CAMERA * [1, 1, -self.exaggeration if depth else self.exaggeration]
        if plane is not None:
            with together(self.comm):
                axis, self._level = self._checked(plane)
            self.frame = self.frame[[*np.delete(range(3), axis), axis]]
            heights = mesh.geometry.x[:, axis][mesh.geometry.dofmaps[0][self.cells]] - self._level
            self.cells = self.cells[(heights.min(axis=1) < 0) & (heights.max(axis=1) >= 0)]
        if not self.solid and not self.frame[1, self.cell.dim - 1]:  # a map has no vertical
            self.exaggeration, self._depth = None, False
        self.upwards = -1 if self._depth and not self.solid else 1
        self.size = np.abs(self.frame[:2]) @ (self.high - self.low)

    def _checked(self, plane: Plane) -> tuple[int, float]:
        if self.cell.dim != 3:
            raise ValueError("Only a mesh in three dimensions can be sliced. Leave out plane.")
        pair = isinstance(plane, tuple | list) and len(plane) == 2
        if not (pair and plane[0] in ("x", "y", "z") and isinstance(plane[1], Real)):
            raise TypeError(
                f"plane must be an axis and a coordinate, as ('z', 0.5), not {plane!r}."
            )
        axis, level = "xyz".index(plane[0]), float(plane[1])
        low, high = self.low[axis], self.high[axis]
        # A plane of facets shows the cells on one side of it, whatever the round-off.
        nudge = 1e-7 * (high - low) + 1e-14 * max(abs(low), abs(high))
        if not low - nudge <= level <= high + nudge:
            raise ValueError(f"The plane misses the mesh, whose {plane[0]} is {low:g} to {high:g}.")
        return axis, min(level + 2 * nudge, high - nudge)

    @cached_property
    def topology(self) -> Topology:
        """The mesh's topology. Collective."""
        return Topology(self.mesh)

    def triangles(self, field: Expr) -> Array:
        """On the first rank, triangles from back to front, with the field's components."""
        cells, piece = self.cells, self.cell
        if self.solid:
            (cells, facets), piece = np.nonzero(self.topology.boundary), self.cell.facet
            front = self.facing(cells, facets)
            cells, facets = cells[front].astype(np.int32), facets[front]
        count, flat = total(self.comm, len(cells)), geometry_degree(self.mesh) == 1
        finest = 1 if flat and is_cellwise_constant(field) else 16 if self.cell.dim == 2 else 8
        fitting = [n for n in (2, 4, 8, 16) if count * (n + 1) ** piece.dim <= _POINTS]
        points, simplices = subdivide(piece, min(finest, max(fitting, default=1)))
        if self.solid:
            points = self.cell.embed(points, self.cell.facets).reshape(-1, 3)
        # Just inside its cell, a formula that jumps across facets has that cell's value.
        evaluate = evaluator(self.mesh, field, self.cell.inside(points, 1e-6))

        def shapes(chunk: slice) -> Array:
            rows = np.dstack([positions(self.mesh, points, cells[chunk]), evaluate(cells[chunk])])
            if self.solid:
                own = len(points) // len(self.cell.facets)
                columns = facets[chunk, None] * own + np.arange(own)
                rows = np.take_along_axis(rows, columns[..., None], axis=1)
            found = rows[:, simplices].reshape(-1, simplices.shape[1], rows.shape[2])
            return self.cut(found) if self.sliced else found

        return self.gather(np.concatenate([shapes(c) for c in chunks(len(cells), simplices.size)]))

    def facing(self, cells: Array, facets: Array) -> Array:
        """Whether each of these sides of a mesh in space faces the eye."""
        vertices = positions(self.mesh, self.cell.vertices, cells)
        x = np.take_along_axis(vertices, self.cell.facets[facets][..., None], axis=1)
        normals = np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1])
        outward = np.vecdot(normals, x.mean(axis=1) - vertices.mean(axis=1))
        return outward * (normals @ np.linalg.inv(self.frame)[:, 2]) > 0

    def cut(self, shapes: Array) -> Array:
        """The triangles in which the plane cuts tetrahedra, or the lines for triangles."""
        heights, count = shapes[..., :3] @ self.frame[2] - self._level, shapes.shape[1]
        below, pieces = (heights < 0).sum(axis=1), []
        for number in range(1, count):
            rows = np.flatnonzero(below == number)[:, None]
            order = heights[rows[:, 0]].argsort(axis=1)
            x, h = shapes[rows, order], heights[rows, order][..., None]
            a, b = np.moveaxis(np.array(_CUTS[count, number]), 2, 0)
            crossings = x[:, a] + h[:, a] / (h[:, a] - h[:, b]) * (x[:, b] - x[:, a])
            pieces.append(crossings.reshape(-1, count - 1, shapes.shape[2]))
        return np.concatenate(pieces)

    def gather(self, shapes: Array) -> Array:
        """On the first rank all shapes, from back to front, in the frame; elsewhere none."""
        shapes = np.concatenate(self.comm.gather(shapes) or [shapes[:0]])
        shapes[..., :3] = shapes[..., :3] @ self.frame.T
        return shapes[shapes[..., 2].mean(axis=1).argsort()] if self.solid else shapes

    def dress(self, ax: Axes) -> None:
        """Fit the axes to the mesh, and name them."""
        centre = self.frame[:2] @ (self.low + self.high) / 2
        xlim, ylim = centre[:, None] + np.outer(self.size / 2, [-1, 1])
        ax.set(
            xlim=xlim, ylim=ylim[:: self.upwards], aspect=self.aspect * self.size[0] / self.size[1]
        )
        names = list("xyz")
        if self.exaggeration not in (None, 1):
            names[self.cell.dim - 1] += f" \N{MULTIPLICATION SIGN} {self.exaggeration:g}"
        if not self.solid:
            ax.set_xlabel(names[self.frame[0].argmax()])
            name = names[self.frame[1].argmax()]
            ax.set_ylabel(name, rotation=90 * (len(name) > 1))
        elif ax.axison:
            ax.set_axis_off()
            directions = (self.frame / np.linalg.norm(self.frame, axis=0))[:2].T
            for name, direction in zip(names, directions, strict=True):
                ax.annotate(
                    name, (0, 0), 22 * direction, "axes fraction", "offset points",
                    {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}, ha="center", va="center",
                )  # fmt: skip

    @property
    def aspect(self) -> float:
        """The picture's height over its width. Scales are equal, unless that is a mere strip."""
        ratio = self.size[1] / self.size[0]
        if self.exaggeration is not None:
            return float(ratio if self.solid else ratio * self.exaggeration)
        return float(ratio if 1 / 20 <= ratio <= 20 else np.clip(ratio, 1 / 4, 4))
