"""Making and saving figures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from mpi4py import MPI

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apost.io.results.atomic import PathLike, replacing
from apost.parallel import together


def subplots(
    rows: int = 1, columns: int = 1, *, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes on every rank, as from `matplotlib.pyplot.subplots`.

    Args:
        rows: The number of rows of axes.
        columns: The number of columns.
        comm: Only its first rank's figure is known to pyplot, and so can open a window.
        options: `figsize`, and those of `Figure.subplots`, such as `sharex` and `squeeze`.
    """
    create = pyplot.figure if comm.rank == 0 else Figure
    size = options.pop("figsize", (4.8 * columns, 3.8 * rows))
    figure = create(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(
    figure: Figure | Axes, path: PathLike, *, dpi: float = 150, comm: MPI.Comm = MPI.COMM_WORLD
) -> None:
    """Write the first rank's figure, and close it. Collective.

    Args:
        figure: A figure, or one of its axes.
        path: The file, whose extension gives the format. It is replaced only by a whole picture.
        dpi: The resolution.
        comm: The ranks that call this function.
    """
    with together(comm):
        if not isinstance(figure, Figure | Axes):
            raise TypeError(f"Expected a matplotlib Figure or Axes, not {type(figure).__name__}.")
        whole: Any = figure.figure
        if comm.rank == 0:
            with replacing(MPI.COMM_SELF, path) as draft:
                kind = Path(path).suffix[1:] or "png"
                whole.savefig(draft, format=kind, dpi=dpi, bbox_inches="tight")
        pyplot.close(whole)


def axes_or_new(ax: Axes | None, comm: MPI.Comm) -> Axes:
    """The given axes, or those of a new figure."""
    return subplots(comm=comm)[1] if ax is None else ax
