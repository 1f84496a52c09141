"""A field in the plane as a surface, on which a jump is a gap."""

from __future__ import annotations

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from ufl.core.expr import Expr

from apost.io.results.sampling import mesh_of
from apost.parallel import together
from apost.plot.fields import Limits, colour_range, sample
from apost.plot.figures import subplots
from apost.plot.view import View


def surface(
    value: Expr,
    *,
    ax: Axes3D | None = None,
    title: str | None = None,
    limits: Limits = (None, None),
    cmap: str | Colormap = "viridis",
) -> Axes3D:
    """Draw a scalar, or a vector's length, as the height over a plane mesh. Collective.

    Args:
        value: A Function or a UFL expression.
        ax: Axes made with ``subplot_kw={"projection": "3d"}``; by default those of a new figure.
            They are returned.
        title: The title.
        limits: The ends of the vertical axis and of the colours; None stands for the extreme value.
        cmap: The colour map.
    """
    view = View(mesh_of(value), None)
    if view.solid:
        raise ValueError("Only a field in the plane is a surface. In space, use plot.field.")
    if ax is None:
        ax = subplots(comm=view.comm, subplot_kw={"projection": "3d"})[1]
    with together(view.comm):
        if not isinstance(ax, Axes3D):
            raise TypeError('A surface needs axes made with subplot_kw={"projection": "3d"}.')
    shapes, heights = sample(view, value)
    with together(view.comm):
        low, high = colour_range(heights, False, limits, False)
        (x0, y0, _), (x1, y1, _) = view.low, view.high
        ax.set(xlim=(x0, x1), ylim=(y0, y1), zlim=(low, high), xlabel="x", ylabel="y")
        ax.set_box_aspect((1, view.aspect, 0.6 * max(1, view.aspect)), zoom=0.92)
        ax.locator_params(nbins=4)
        ax.locator_params("y", prune="lower")  # its label would meet the last one of x
        if title is not None:
            ax.set_title(title)
        if len(shapes):
            rgba = ScalarMappable(Normalize(low, high), cmap).to_rgba(heights.mean(axis=1))
            triangles = np.dstack([shapes[..., :2], heights])
            faces = Poly3DCollection(triangles, fc=rgba, lw=0, antialiased=False, rasterized=True)
            ax.add_collection3d(faces, autolim=False)
    return ax
