"""Convergence, and a whole solution at a glance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation
from numpy.typing import ArrayLike

from apost.estimators import Enclosure, Estimate
from apost.methods import Solution
from apost.parallel import Array
from apost.plot import fields, lines
from apost.plot.figures import axes_or_new, subplots
from apost.plot.view import Plane, View


def convergence(
    history: Sequence[Mapping[str, float]] | None = None,
    *,
    x: str | ArrayLike = "unknowns",
    y: str | ArrayLike = "bound",
    ax: Axes | None = None,
    label: str | None = None,
    slope: bool = True,
    **style: Any,
) -> Axes:
    """Add a curve to logarithmic axes. Each rank draws its own, so this is not collective.

    Args:
        history: One dict of numbers per step, such as the `history` of an adaptive run.
        x: A key of the history, or the values themselves.
        y: Likewise.
        ax: The axes; by default those of a new figure. They are returned.
        label: The curve's name in the legend, which is below the axes; by default the key `y`.
        slope: Whether the legend gives the slope, fitted to the last half of the points.
        style: Options of `Axes.plot`, such as `color` and `linestyle`.
    """
    across, up = _column(history, x), _column(history, y)
    if across.ndim != 1 or across.shape != up.shape:
        raise ValueError(f"x and y must be equally long, not {across.shape} and {up.shape}.")
    shown = (across > 0) & (up > 0) & np.isfinite(across * up)
    across, up, ax = across[shown], up[shown], axes_or_new(ax, MPI.COMM_WORLD)
    if label is None:
        label = y.replace("$", r"\$") if isinstance(y, str) else ""
    tail = slice(-max(2, (len(up) + 1) // 2), None)
    if slope and len(set(across[tail])) > 1:
        fitted = np.polyfit(np.log(across[tail]), np.log(up[tail]), 1)[0]
        label = f"{label} (slope {fitted:.2f})" if label else f"slope {fitted:.2f}"
    ax.loglog(across, up, **{"marker": "o", "markersize": 4, **style}, label=label)
    ax.grid(True, alpha=0.3)
    if len(across):
        _label_sparsely(ax)
    if isinstance(x, str):
        ax.set_xlabel(x, parse_math=False)
    if label:
        _legend_below(ax)
    return ax


def _label_sparsely(ax: Axes) -> None:
    """Give the horizontal axis a few labels, however many decades it spans."""
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 2:
        steps = LogLocator(subs=(1, 2, 5) if decades < 1.4 else (1, 3))
        ax.xaxis.set_major_locator(MaxNLocator(4) if decades < 0.7 else steps)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())


def _legend_below(ax: Axes) -> None:
    """Under the axis' name, where it covers no curve."""
    below = ax.transAxes + ScaledTranslation(0, -0.46, ax.figure.dpi_scale_trans)
    labels = ax.get_legend_handles_labels()[1]
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, frameon=False,
        ncols=2 if max(map(len, labels), default=0) <= 30 else 1, fontsize="small", columnspacing=1,
    )  # fmt: skip


def _column(history: Sequence[Mapping[str, float]] | None, key: str | ArrayLike) -> Array:
    if not isinstance(key, str):
        return np.asarray(key, float)
    if history is None or not all(isinstance(row, Mapping) for row in history):
        raise TypeError("Give a history, which is a list of dicts, or arrays as x= and y=.")
    if history and not any(key in row for row in history):
        raise ValueError(f"The history has no {key!r}: use one of {list(history[0])}.")
    return np.array([row.get(key, np.nan) for row in history], float)


def overview(
    solution: Solution,
    estimate: Estimate | Enclosure | None = None,
    *,
    plane: Plane | None = None,
    exaggeration: float | None = None,
    depth: bool = False,
) -> Figure:
    """A figure of permeability, potential, flux, indicators, and skeleton or mesh. Collective.

    Wells are drawn over the potential.

    Args:
        solution: The solution. Of a matrix K, the mean of the diagonal is drawn.
        estimate: Its estimate, or an enclosure. Without one, the indicators are left out.
        plane, exaggeration, depth: As for `field`.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected the result of apost.solve, not {type(solution).__name__}.")
    mesh, K = solution.problem.mesh, solution.problem.K
    look: dict[str, Any] = {"plane": plane, "exaggeration": exaggeration, "depth": depth}
    aspect, count = View(mesh, **look).aspect, 4 if estimate is None else 5
    columns = 1 if aspect < 0.3 else count if aspect > 1.8 else 2 if aspect < 0.6 else count - 2
    rows, width = -(-count // columns), min(3.6 / aspect**0.55, 9.0)
    size = (columns * (width + 1.5), rows * (width * aspect + 0.85))
    figure, grid = subplots(rows, columns, comm=mesh.comm, figsize=size)
    axes = list(grid.flat)

    mean = ufl.tr(K) / K.ufl_shape[0] if K.ufl_shape else K
    name = "permeability (mean of the diagonal)" if K.ufl_shape else "permeability"
    varies = not isinstance(K, fem.Constant)
    fields.field(mean, ax=axes.pop(0), title=name, log=varies, cmap="cividis", **look)
    fields.field(solution.potential, ax=axes.pop(0), title="potential", robust=True, **look)
    lines.wells(solution.problem, ax=grid.flat[1], **look)
    fields.field(solution.flux, ax=axes.pop(0), title="flux", log=varies, robust=True, **look)
    if estimate is not None:
        if isinstance(estimate, Enclosure):
            title = f"indicators (interval {estimate.lower:.4g} to {estimate.upper:.4g}"
        else:
            title = f"error indicators (bound {estimate.bound:.3g}"
        title += ")" if estimate.guaranteed else ", not guaranteed)"
        fields.indicators(estimate, ax=axes.pop(0), title=title, **look)
    ax = axes.pop(0)
    if solution.skeleton is None:
        lines.mesh(mesh, ax=ax, **look)
    else:
        lines.mesh(mesh, ax=ax, color="0.8", linewidth=0.2, **look)
        lines.skeleton(solution, ax=ax, **look)
    kind = "mesh" if solution.skeleton is None else "skeleton"
    ax.set_title(f"{kind} ({solution.num_global_dofs:,} global unknowns)")
    for unused in axes:
        unused.remove()
    return figure
