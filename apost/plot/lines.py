"""Meshes, skeletons and wells as lines."""

from __future__ import annotations

import numpy as np
from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patheffects import Normal, Stroke
from matplotlib.typing import ColorType

from apost.io.results.sampling import geometry_degree, positions
from apost.methods import Solution
from apost.parallel import Array, together
from apost.plot.figures import axes_or_new
from apost.plot.view import Plane, View, subdivide
from apost.problem import Problem


def mesh(
    mesh: Mesh,
    *,
    ax: Axes | None = None,
    color: ColorType = "black",
    linewidth: float = 0.3,
    plane: Plane | None = None,
    exaggeration: float | None = None,
    depth: bool = False,
) -> Axes:
    """Draw the edges of cells, alone or over a field. Collective.

    Args:
        mesh: The mesh.
        ax: The axes; by default those of a new figure. They are returned.
        color: The colour of the lines.
        linewidth: Their width in points.
        plane, exaggeration, depth: As for `field`.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    view = View(mesh, plane, exaggeration, depth)
    ax = axes_or_new(ax, view.comm)
    if view.solid:
        cells, facets = _front(view)
        around = view.cell.facets[facets][:, [0, 1, 2] if view.cell.is_simplex else [0, 1, 3, 2]]
        corners = positions(mesh, view.cell.vertices, cells)
        shapes = view.gather(np.take_along_axis(corners, around[..., None], axis=1))
    else:
        shapes = _traces(view, np.zeros((len(view.cells), len(view.cell.facets))))
    with together(view.comm):
        view.dress(ax)
        if view.solid:  # alone, white facets hide those behind them
            fill = "none" if ax.collections else "white"
            faces = PolyCollection(list(shapes[..., :2]), fc=fill, ec=color, lw=linewidth)
            ax.add_collection(faces, autolim=False)
        else:
            _draw(ax, shapes, color, linewidth)
    return ax


def skeleton(
    solution: Solution,
    *,
    ax: Axes | None = None,
    color: ColorType = "black",
    linewidth: float = 0.8,
    plane: Plane | None = None,
    exaggeration: float | None = None,
    depth: bool = False,
) -> Axes:
    """Draw the interfaces between subregions, with a dot where a segment ends. Collective.

    Args:
        solution: A solution by `MHM`.
        ax, color, linewidth: As for `mesh`. There are no dots on the boundary of a solid.
        plane, exaggeration, depth: As for `field`.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected the result of apost.solve, not {type(solution).__name__}.")
    if (tags := solution.skeleton) is None:
        raise ValueError(f"A solution by {solution.method!r} has no skeleton. Solve with MHM.")
    view = View(solution.problem.mesh, plane, exaggeration, depth)
    ax, facets = axes_or_new(ax, view.comm), view.mesh.topology.index_map(tags.dim)
    numbers = np.full(facets.size_local + facets.num_ghosts, -1)
    numbers[tags.indices] = tags.values
    segments = numbers[view.topology.local_entities(tags.dim)[view.cells]]
    lines = _outcrops(view, segments >= 0) if view.solid else _traces(view, segments)
    with together(view.comm):
        view.dress(ax)
        # A rim of the opposite shade shows lines and dots on every colour of a field.
        rim = "black" if sum(to_rgb(color)) > 1.5 else "white"
        halo = Stroke(linewidth=linewidth + 0.8, foreground=rim, alpha=0.7)
        _draw(ax, lines, color, linewidth).set_path_effects([halo, Normal()])
        if len(lines) and not view.solid:
            x, y = _ends(lines).T
            ax.plot(x, y, "o", ms=4.5 * linewidth, mfc=color, mec=rim, mew=0.4, clip_on=False)
    return ax


def wells(
    problem: Problem,
    *,
    ax: Axes | None = None,
    names: bool = True,
    plane: Plane | None = None,
    exaggeration: float | None = None,
    depth: bool = False,
) -> Axes:
    """Draw a problem's wells over a picture, as if the body were clear. Collective.

    A triangle marks a well of given rate, and a circle one of given potential.

    Args:
        problem: The problem.
        ax: As for `mesh`.
        names: Whether to write their names.
        plane, exaggeration, depth: As for `field`. A slice shows all wells, projected onto it.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    view = View(problem.mesh, plane, exaggeration, depth)
    ax = axes_or_new(ax, view.comm)
    halo = [Stroke(linewidth=1.8, foreground="white", alpha=0.8), Normal()]
    with together(view.comm):
        view.dress(ax)
        middle = np.mean([ax.get_xlim(), ax.get_ylim()], axis=1)
        for well, path in zip(problem.wells, problem.completions.paths, strict=True):
            shown = path @ view.frame[:, : path.shape[2]].T
            _draw(ax, shown, "black", 1.0).set_path_effects(halo)
            head = max(shown.reshape(-1, 3)[:, :2].tolist(), key=lambda x: x[1] * view.upwards)
            marker = "o" if well.rate is None else "v"
            ax.plot(*head, marker, ms=4.5, mfc="white", mec="black", mew=0.8, clip_on=False)
            if names and well.name:
                right, up = np.where(head <= middle, 1, -1) * [1, view.upwards]  # to the middle
                ax.annotate(
                    well.name, head, (3 * right, 3 * up), textcoords="offset points",
                    ha="left" if right > 0 else "right", va="bottom" if up > 0 else "top",
                    fontsize=8 if len(problem.wells) <= 10 else 5, path_effects=halo,
                    parse_math=False,
                )  # fmt: skip
    return ax


def _front(view: View) -> tuple[Array, Array]:
    """The boundary sides that face the eye. Collective."""
    cells, facets = np.nonzero(view.topology.boundary)
    facing = view.facing(cells, facets)
    return cells[facing], facets[facing]


def _traces(view: View, labels: Array) -> Array:
    """The lines in the picture of the sides whose label is not negative, with it. Collective."""
    points, simplices = subdivide(view.cell.facet, 1 if geometry_degree(view.mesh) == 1 else 4)
    pieces = []
    for on_facet, label in zip(view.cell.embed(points, view.cell.facets), labels.T, strict=True):
        x = positions(view.mesh, on_facet, view.cells[label >= 0])
        rows = np.dstack([x, np.broadcast_to(label[label >= 0, None], x.shape[:2])])
        pieces.append(rows[:, simplices].reshape(-1, simplices.shape[1], 4))
    shapes = np.concatenate(pieces)
    return view.gather(view.cut(shapes) if view.sliced else shapes)


def _outcrops(view: View, sides: Array) -> Array:
    """The edges in which these sides meet the front of the boundary. Collective."""
    holds, front = view.cell.contains(2, 1), np.zeros_like(sides)
    front[_front(view)] = True
    cells, edges = np.nonzero(
        front @ holds & (view.topology.entities(1).combine(sides @ holds) > 0)
    )
    corners = positions(view.mesh, view.cell.vertices, cells)
    ends = view.cell.entities[1][edges]
    return view.gather(np.take_along_axis(corners, ends[..., None], axis=1))


def _ends(lines: Array) -> Array:
    """The two ends of each straight run of lines that share a label."""
    points, labels = lines[..., :2].reshape(-1, 2), lines[..., 3].ravel()
    _, first, run = np.unique(labels, return_index=True, return_inverse=True)
    ends = []
    for _ in range(2):  # the farthest from any point of a run is an end; from there, the other
        order = np.lexsort([-np.linalg.norm(points - points[first][run], axis=1), run])
        first = order[np.unique(run[order], return_index=True)[1]]
        ends.append(points[first])
    return np.concatenate(ends)


def _draw(ax: Axes, lines: Array, color: ColorType, linewidth: float) -> Line2D:
    """All lines as one path with gaps, which is far quicker than a collection."""
    gapped = np.pad(lines[..., :2], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    x, y = gapped.reshape(-1, 2).T
    return ax.plot(x, y, color=color, linewidth=linewidth, solid_capstyle="round")[0]
