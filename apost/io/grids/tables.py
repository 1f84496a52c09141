"""How the numbers of a table lie on a grid."""

from __future__ import annotations

import re
from math import prod

import numpy as np

from apost.io.grids.delimited import parse
from apost.io.grids.grid import Grid
from apost.io.reading import note
from apost.parallel import Array

_SPE10 = (60, 220, 85)
_COMPONENT = re.compile(r"(?:k|perm|permeability)[ _]?(x+|y+|z+)?(?: *[(\[].*)?", re.I)
_COORDINATE = re.compile(r"[xyzij](?: *[(\[].*)?", re.I)


def read_table(
    text: str, shape: tuple[int, ...] | None, decimal: str | None, *, stream: bool
) -> Grid:
    """The grid in a table. In a `stream`, the length of the lines says nothing about the shape."""
    counts = (prod(shape), len(shape) * prod(shape)) if shape else ()
    titles, values, lines, widths = parse(text, decimal, counts or (3 * prod(_SPE10),) * stream)
    if names := _headings(titles, widths[0]):
        return _from_columns(_rectangle(values, lines, widths), names, shape)
    if shape is None:
        # Many short lines are a list of values, not the rows of a grid.
        stream = stream or (len(widths) > 1000 and widths[0] <= 10)
        if not stream and min((table := _rectangle(values, lines, widths)).shape) > 1:
            _check_labels(table)
            return Grid(table)
        if len(values) != 3 * prod(_SPE10):
            raise ValueError(
                f"the file's {len(values)} values do not tell the grid's shape (SPE10's "
                f"spe_perm.dat has {3 * prod(_SPE10)}). Give the shape: the cells along each axis."
            )
    return _from_stream(values, widths, shape or _SPE10)


def _headings(titles: list[list[str]], width: int) -> list[str]:
    """The names of the columns, if a title shows that a line is a cell and not a row of cells."""
    for title in titles:
        names = [name for name in title if name and name[0] not in "([#%"]
        coordinates = sum(bool(_COORDINATE.fullmatch(name)) for name in names)
        components = [match[1] for match in map(_COMPONENT.fullmatch, names) if match]
        if len(names) < 2 or len(names) not in (width, coordinates + sum(map(bool, components))):
            continue
        if coordinates > 1:
            raise ValueError(
                f"the columns {', '.join(names)} list points. Save the permeability alone: as a "
                "table with a row for each y, or in the order of the cells with x running fastest."
            )
        if components and len(names) != width:
            raise ValueError(f"there are {len(names)} headings, but {width} columns of values.")
        if components:
            return names
    return []


def _rectangle(values: Array, lines: Array, widths: Array) -> Array:
    usual = np.argmax(widths == np.bincount(widths).argmax())
    if (odd := widths != widths[usual]).any():
        raise ValueError(
            f"line {lines[odd][0]} has {widths[odd][0]} values, but line {lines[usual]} has "
            f"{widths[usual]}. Mend it, or give the shape if the lines are not rows of the grid."
        )
    return values.reshape(len(widths), -1)


def _check_labels(table: Array) -> None:
    for name, labels in (("row", table[0]), ("column", table[:, 0])):
        if len(labels) > 3 and labels[0] in (0, 1) and (np.diff(labels) == 1).all():
            note(
                f"the first {name} counts from {labels[0]:g} to {labels[-1]:g}, and is read as "
                "permeability. Delete it if it holds labels."
            )


def _from_columns(table: Array, names: list[str], shape: tuple[int, ...] | None) -> Grid:
    """A row for each cell, under headings such as kx, ky and kz."""
    if shape is None or len(table) != prod(shape):
        need = "Give the shape" if shape is None else f"The shape {shape} needs {prod(shape)}"
        raise ValueError(f"the columns {', '.join(names)} list {len(table)} cells. {need}.")
    axes = [(m[1] or "x")[0].lower() if m else "?" for m in map(_COMPONENT.fullmatch, names)]
    if sorted(axes) != list("xyz"[: len(shape)]):
        wanted = ", ".join(f"k{axis}" for axis in "xyz"[: len(shape)])
        raise ValueError(f"the columns are {', '.join(names)}. Keep just {wanted}, or one alone.")
    return Grid(*table.T[np.argsort(axes)].reshape(-1, *shape[::-1]))


def _from_stream(values: Array, widths: Array, shape: tuple[int, ...]) -> Grid:
    """One value for each cell, or all of kx, then ky, then kz."""
    dim, count = len(shape), prod(shape)
    if len(values) not in (count, dim * count):
        raise ValueError(
            f"the file has {len(values)} values, but the shape {shape} needs {count}, "
            f"or {dim * count} with a permeability for each axis."
        )
    if len(widths) == count > 1 and (widths == dim).all():
        raise ValueError(
            f"there is a line of {dim} values for each cell. If these are its permeabilities, "
            f"head the columns {', '.join(['kx', 'ky', 'kz'][:dim])}."
        )
    if 1 < len(widths) == shape[0] != shape[1] > 1 and (widths == shape[1]).all():
        raise ValueError(
            f"the table has {shape[0]} rows of {shape[1]} values, and a row runs along x. "
            f"Give the shape {(shape[1], shape[0], *shape[2:])}, or transpose the table."
        )
    return Grid(*values.reshape(-1, *shape[::-1]))
