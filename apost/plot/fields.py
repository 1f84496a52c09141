"""Fields in colour."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import TriMesh
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.tri import Triangulation
from ufl.core.expr import Expr

from apost.io.results.sampling import mesh_of
from apost.parallel import Array, together
from apost.plot.figures import axes_or_new
from apost.plot.view import Plane, View

Limits = tuple[float | None, float | None]


def field(
    value: Expr,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    log: bool = False,
    limits: Limits = (None, None),
    robust: bool = False,
    cmap: str | Colormap = "viridis",
    colorbar: bool = True,
    arrows: bool = True,
    plane: Plane | None = None,
    exaggeration: float | None = None,
    depth: bool = False,
) -> Axes:
    """Draw a scalar, or a vector's length and direction, resolved within cells. Collective.

    Args:
        value: A Function or a UFL expression.
        ax: The axes; by default those of a new figure. They are returned.
        title: By default a Function's name.
        log: Whether colours follow the logarithm. Unless `limits` says otherwise, they then leave
            out values that are mere round-off: those under 1e-12 of the largest.
        limits: The values of the first and last colour; None stands for the extreme value.
        robust: Whether the colours ignore spikes: the outer 0.5 % of values, if they lie far out.
        cmap: The colour map.
        colorbar: Whether to add a colour bar.
        arrows: Whether to show a vector's direction. There are none on the boundary of a solid.
        plane: In three dimensions, a slice such as ``("z", 0.5)``; by default the boundary.
        exaggeration: How much the last axis is stretched; by default so that a flat body shows.
        depth: Whether the last axis points down.
    """
    view = View(mesh_of(value), plane, exaggeration, depth)
    (shapes, values), ax = sample(view, value), axes_or_new(ax, view.comm)
    if title is None and isinstance(value, fem.Function) and value.name != "f":
        title = value.name.replace("_", " ").replace("$", r"\$")
    with together(view.comm):
        view.dress(ax)
        if title is not None:
            ax.set_title(title)
        if len(shapes):
            low, high = colour_range(values, log, limits, robust)
            colours = ScalarMappable((LogNorm if log else Normalize)(low, high), cmap)
            _paint(ax, view, shapes, colours.to_rgba(values.clip(low, high)))
            if colorbar:
                width = 0.045 * view.aspect**0.7
                bar = ax.inset_axes((1 + 0.7 * width, 0, width, 1))
                beyond = int((values < low).any()) + 2 * int((values > high).any())
                ax.figure.colorbar(
                    colours, cax=bar, extend=("neither", "min", "max", "both")[beyond]
                )
                if log and high > 100 * low:
                    bar.minorticks_off()
            if arrows and value.ufl_shape == (view.cell.dim,) and not view.solid:
                _arrows(ax, view, shapes.mean(axis=1))
    return ax


def indicators(
    estimate: object,
    *,
    ax: Axes | None = None,
    title: str | None = "error indicators",
    log: bool = True,
    limits: Limits = (None, None),
    plane: Plane | None = None,
    exaggeration: float | None = None,
    depth: bool = False,
) -> Axes:
    """Draw where the error is. Collective.

    Args:
        estimate: An `Estimate` or anything else that has `indicators`, or a DG0 Function.
        ax, title, log, limits, plane, exaggeration, depth: As for `field`.
    """
    value = getattr(estimate, "indicators", estimate)
    return field(
        value,
        ax=ax,
        title=title,
        log=log,
        limits=limits,
        cmap="magma",
        plane=plane,
        exaggeration=exaggeration,
        depth=depth,
    )


def common_limits(
    *values: Expr, log: bool = False, robust: bool = False, plane: Plane | None = None
) -> tuple[float, float]:
    """The `limits` that give several pictures one colour scale. Collective.

    Args:
        values: Functions or UFL expressions. Their meshes may differ, but not their ranks.
        log, robust, plane: As for `field`.
    """
    if not values:
        raise TypeError("common_limits takes at least one Function or UFL expression.")
    views = [View(mesh_of(value), plane) for value in values]
    samples = [sample(view, value)[1].ravel() for view, value in zip(views, values, strict=True)]
    with together(views[0].comm):
        low, high = colour_range(np.concatenate(samples), log, (None, None), robust)
    return views[0].comm.bcast((float(low), float(high)))


def sample(view: View, value: Expr) -> tuple[Array, Array]:
    """The view's triangles, and at their vertices a scalar or a vector's length. Collective."""
    if len(value.ufl_shape) > 1:
        raise ValueError(
            f"Cannot draw a field of shape {value.ufl_shape}. Choose a component, such as K[0, 0]."
        )
    shapes = view.triangles(value)
    return shapes, np.linalg.norm(shapes[..., 3:], axis=2) if value.ufl_shape else shapes[..., 3]


def colour_range(values: Array, log: bool, limits: Limits, robust: bool) -> tuple[float, float]:
    """The values of the first and the last colour."""
    values, (low, high) = values[np.isfinite(values)], limits
    if low is not None and high is not None and not low < high:
        raise ValueError(f"limits must be in ascending order, not {limits}.")
    if log:
        if any(limit is not None and limit <= 0 for limit in limits):
            raise ValueError(f"A logarithmic scale needs positive limits, not {limits}.")
        noise = 1e-12 * values.max(initial=0)
        if low is None and (values < -noise).any():
            raise ValueError(
                "A logarithmic scale cannot show negative values. Draw abs(value), or give limits."
            )
        values = values[values > noise]
    marks = np.quantile(values if values.size else 1.0, [0, 0.005, 0.995, 1])
    below, bulk, above = np.diff(np.log(marks) if log else marks)
    if low is None:
        low = marks[1] if robust and below > bulk / 10 > 0 else marks[0]
    if high is None:
        high = marks[2] if robust and above > bulk / 10 > 0 else marks[3]
    if high - low > 1e-12 * abs(high):
        return low, high
    middle = high if limits[0] is None else low  # a constant gets one colour, not its round-off's
    margin = abs(middle) / 10 or 1.0
    return middle - margin, middle + margin


def _paint(ax: Axes, view: View, shapes: Array, rgba: Array) -> None:
    if view.solid:  # light from above, so that the faces of a body can be told apart
        normals = np.cross(shapes[:, 1, :3] - shapes[:, 0, :3], shapes[:, 2, :3] - shapes[:, 0, :3])
        light = np.abs(normals @ [-0.25, 0.75, 0.61]) / np.linalg.norm(normals, axis=1)
        rgba[..., :3] *= (0.72 + 0.28 * light.clip(max=1))[:, None, None]
    # Matplotlib widens each triangle by half a pixel, which turns a sliver into a long needle.
    # So slivers lie beneath their neighbours, and those too thin to be seen are left out.
    edges = (shapes[:, :, :2] - shapes[:, [1, 2, 0], :2]) / view.size
    area, longest = np.abs(np.linalg.det(edges[:, :2])), np.linalg.norm(edges, axis=2).max(axis=1)
    order = np.flatnonzero(area > longest * np.minimum(1e-5, 1e-3 * longest))
    if not view.solid:
        order = order[np.argsort(area[order] / longest[order] ** 2)]
    x, y = shapes[..., :2].reshape(-1, 2).T
    triangles = Triangulation(x, y, 3 * order[:, None] + np.arange(3))
    picture = TriMesh(triangles, facecolors=rgba.reshape(-1, 4), rasterized=True)
    ax.add_collection(picture, autolim=False)


def _arrows(ax: Axes, view: View, centres: Array) -> None:
    """Arrows of one length, at the triangles nearest to the points of a grid."""
    counts = np.round(18 * np.array([view.aspect**-0.5, view.aspect**0.5]))
    place = (centres[:, :2] - view.frame[:2] @ view.low) / view.size * counts
    order = np.linalg.norm(place % 1 - 0.5, axis=1).argsort()
    _, first = np.unique(place[order].astype(int) @ [1, int(counts[0]) + 1], return_index=True)
    chosen = centres[order[first]]
    vectors = chosen[:, 3:] @ view.frame[:2, : view.cell.dim].T
    length = np.linalg.norm(vectors / view.size * counts, axis=1)
    moving = length > 1e-12 * np.nan_to_num(length).max()
    if moving.any():
        ax.quiver(
            *chosen[moving, :2].T, *(vectors[moving].T / length[moving]), color="white", alpha=0.8,
            angles="xy", scale_units="xy", scale=1.5, pivot="middle", width=0.07 / counts[0],
        )  # fmt: skip
