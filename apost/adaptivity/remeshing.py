"""A new mesh with sizes that even out the indicators: Naji's RemeshIndicator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.geometry import bb_tree, compute_collisions_points
from dolfinx.mesh import Mesh, MeshTags

from apost.adaptivity.marking import cell_values, check_indicators
from apost.adaptivity.outline import Outline, on_root, outline
from apost.adaptivity.triangulation import load_gmsh, triangulate
from apost.arguments import check_real, checked
from apost.mesh.curved import cell_vertices, chart, declare_flattened, why_flattened
from apost.mesh.refinement import barycentric, check_refinable, create_like
from apost.mesh.topology import Topology, declare_boundary
from apost.mesh.transfer import MeshTransfer, from_input
from apost.parallel import Array, Numbering, Route, anywhere, together, total
from apost.problem import Problem
from apost.problem.transfer import Transfer

#: The default share of the mean indicator to aim at. It about doubles the cells at lowest order.
TARGET = 0.7


def remesh(
    problem: Problem, indicators: fem.Function, *, target: float = TARGET, order: float = 1
) -> tuple[Mesh, Transfer]:
    """Mesh the domain anew through Gmsh, finer where the indicators are large. Collective.

    The size h becomes h / f, with f = (indicator / (target * mean indicator))^(1 / order) kept
    between 1/3 and 3. The new mesh follows the boundary, facets with a condition or a tag, and
    every facet across which a cell tag, a Function or a `conditional` in the equation changes. Gmsh
    runs on rank 0.
    Curved sides become straight, and results on the new mesh say that they are `flattened`.

    Args:
        problem: A problem on triangles. In a loop, pass the first problem each time.
        indicators: A DG0 Function on any mesh of triangles of the same domain.
        target: From 0.01 to 1; the smaller, the faster the mesh grows.
        order: The method's order of convergence.

    Returns:
        The new mesh, and the `Transfer` that carries data from the problem's mesh over to it.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    with checked(problem.topology.comm):
        check_real("target", target, 0.01, 1)
        check_real("order", order, 1, 100)
    transfer = Transfer(Remesher(problem)(indicators, target, order))
    return transfer.mesh, transfer


class Remesher:
    """Makes meshes that keep a problem's outline and the borders of `regions`. Collective."""

    def __init__(self, problem: Problem, regions: Sequence[Array] = ()) -> None:
        _check_triangles(problem.mesh)
        with together(problem.mesh.comm):
            if problem.mesh.comm.rank == 0:
                load_gmsh()
        self._problem, self._outline = problem, outline(problem, regions)

    def __call__(self, indicators: fem.Function, target: float, order: float) -> MeshTransfer:
        """The transfer to a mesh of the sizes that `remesh` describes."""
        source, geometry = self._problem.topology, self._problem.data().geometry
        with together(source.comm):
            check_indicators(indicators)
        comm, sizes = source.comm, _sizes(indicators, target, order)
        corners = on_root(comm, cell_vertices(indicators.function_space.mesh)[..., :2])
        sizes = on_root(comm, sizes)
        x, triangles, lines = np.zeros((0, 2)), np.zeros((0, 3), int), np.zeros((0, 3), int)
        with together(comm):
            if comm.rank == 0:
                x, triangles, lines = triangulate(self._outline, corners, sizes)
        hosts, depth = _locate(source, x[triangles].mean(axis=1))
        inside = depth > -16 * geometry.noise
        used, cells = np.unique(triangles[inside], return_inverse=True)
        mesh = create_like(source.mesh, cells.reshape(-1, 3), x[used])
        declare_boundary(mesh)
        curved = anywhere(comm, geometry.curved)
        declare_flattened(mesh, "it was remeshed" if curved else why_flattened(source.mesh))
        sides = np.append(self._outline.sides, -1)[lines[inside]]
        parents = from_input(mesh, hosts[inside]), from_input(mesh, sides)
        return _LooseTransfer(self._problem, self._outline, mesh, *parents)


class _LooseTransfer(MeshTransfer):
    """To a mesh whose cells may lie in several old ones, between which the data do not change."""

    nested = False

    def __init__(
        self, problem: Problem, lines: Outline, mesh: Mesh, cells: Array, sides: Array
    ) -> None:
        super().__init__(problem.topology, mesh, cells, sides)
        self._followed, self._members = (problem.facet_tags, problem.cell_tags), lines.members

    def follows(self, sides: Array) -> bool:
        own, of_line = Numbering(self.mesh.comm, self._members, sides.size).gather(sides.ravel()).T
        comm, links = self.mesh.comm, self.source.uncut.links
        all_on_lines = total(comm, own) == total(comm, links.reduce(sides) > 0)
        return all_on_lines and not anywhere(comm, own != of_line)

    def tags(self, tags: MeshTags) -> MeshTags:
        if not any(tags is followed for followed in self._followed):
            raise ValueError("The new mesh follows only the tags that were given to the Problem.")
        return super().tags(tags)

    def _hosts(self, points: Array) -> Array:
        centres = cell_vertices(self.mesh).mean(axis=1, keepdims=True)
        return _locate(self.source, (points + 1e-3 * (centres - points)).reshape(-1, 3)[:, :2])[0]


def _check_triangles(mesh: Mesh) -> None:
    if (name := mesh.topology.cell_name()) != "triangle":
        raise ValueError(f'Remeshing needs triangles, not {name} cells. Use strategy="cells".')
    check_refinable(mesh)


def _sizes(indicators: fem.Function, target: float, order: float) -> Array:
    """The size wanted at each owned cell's vertices, from means over the cells around them."""
    values, mesh = cell_values(indicators), indicators.function_space.mesh
    _check_triangles(mesh)
    mean = total(mesh.comm, values) / total(mesh.comm, len(values))
    if not mean:
        raise ValueError("The indicators are all zero, so they say nothing about sizes.")
    x, vertices = cell_vertices(mesh), Topology(mesh).entities(0)
    lengths = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=2).mean(axis=1)
    h, eta = (vertices.combine(v[:, None]) / vertices.combine(1) for v in (lengths, values))
    return h / np.clip((eta / (target * mean)) ** (1 / order), 1 / 3, 3)


def _locate(topology: Topology, points: Array) -> tuple[Array, Array]:
    """The cell that holds each point, and the point's least barycentric coordinate. Collective.

    DOLFINx's own search has an absolute tolerance, so only its bounding boxes are used.
    """
    comm, x = topology.comm, cell_vertices(topology.mesh)
    box = [
        x[..., :2].min(axis=(0, 1), initial=np.inf),
        x[..., :2].max(axis=(0, 1), initial=-np.inf),
    ]
    low, high = np.array(comm.allgather(box)).transpose(1, 0, 2)
    asked, ranks = np.nonzero(((low <= points[:, None]) & (points[:, None] <= high)).all(axis=2))
    route = Route(comm, ranks)
    received = route.send(points[asked])

    rows = cells = np.zeros(0, int)
    straight = chart(topology.mesh)
    if len(x):
        tree = bb_tree(straight, 2, entities=np.arange(len(x), dtype=np.int32), padding=0.0)
        near = compute_collisions_points(tree, np.pad(received, ((0, 0), (0, 1))))
        rows, cells = np.repeat(np.arange(len(received)), np.diff(near.offsets)), near.array
    depth = barycentric(x[cells], received[rows, None]).min(axis=(1, 2))
    found = _deepest(len(received), rows, topology.cell_numbers[cells], depth)
    return _deepest(len(points), asked, *(route.reply(answer) for answer in found))


def _deepest(count: int, rows: Array, cells: Array, depth: Array) -> tuple[Array, Array]:
    """For each of `count` points, the candidate cell in which it lies deepest, and that depth."""
    best, host = np.full(count, -np.inf), np.zeros(count, np.int64)
    np.maximum.at(best, rows, depth)
    wins = depth == best[rows]
    host[rows[wins]] = cells[wins]
    return host, best
