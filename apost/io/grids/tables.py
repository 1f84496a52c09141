"""How the numbers of a table lie on a grid: as its rows, as a list, or in named columns.

Every line and every column is either read, or reported, or a reason to refuse the file.
"""

from __future__ import annotations

import re
from math import prod

import numpy as np

from apost.io.grids import columns
from apost.io.grids.delimited import Table, parse
from apost.io.grids.grid import Grid
from apost.io.grids.lattice import Shape
from apost.io.reading import note
from apost.parallel import Array

_SPE10 = (60, 220, 85)
#: Words in a title that say that the values are not to be taken as they stand.
_SETTING = re.compile(
    r"\b(?:factor|multiplier|scale|no_?data\w*|missing|null|cell_?size|d[xyz]|n(?:cols|rows))\W*\d"
    r"|\b(?:log|ln)(?:10)?[ _(]*(?:k|perm|cond|hydr)",
    re.I,
)
_SENTENCE = re.compile(r"(?i)\b(?:in|of|for|the|from|per|with|at|by|and)\b")


def read_table(
    text: str, shape: Shape | None, decimal: str | None, column: str | None, *, stream: bool
) -> Grid:
    """The grid in a table. In a `stream`, the length of the lines says nothing about the shape."""
    counts = (prod(shape), len(shape) * prod(shape)) if shape else (3 * prod(_SPE10),) * stream
    table = parse(text, decimal, counts)
    width = table.widths[0]
    # Whether the values fill the shape, with more than one cell on a line.
    fits = len(table.values) in counts and len(table.widths) != counts[0]
    names = _headings(table, fits, column) or _commented_headings(text, width)
    if not names and not fits and (table.widths == width).all():
        names = columns.guess_headings(table.rectangle(), shape)
    if names:
        return columns.from_columns(table.rectangle(), names, shape, column, "a list")
    if column is not None:
        raise ValueError(f"column is {column!r}, but the table has no headings.")
    if shape is None:
        # Many short lines are a list of values, not the rows of a grid.
        stream = stream or (len(table.widths) > 1000 and width <= 10)
        if not stream and min((rows := table.rectangle()).shape) > 1:
            _note_doubts(rows)
            return Grid(rows, source="a table, first row at y = 0")
        if len(table.values) != 3 * prod(_SPE10):
            raise ValueError(
                f"the file's {len(table.values)} values do not tell the grid's shape (SPE10's "
                f"spe_perm.dat has {3 * prod(_SPE10)}). Give the shape: the cells along each axis."
            )
    return Grid(*arrange(table, shape or _SPE10), source="values in order, x fastest")


def _headings(table: Table, fits: bool, column: str | None) -> list[str]:
    """The names of the columns, if a title shows that a line is a cell and not a row of cells."""
    found: list[str] = []
    width = table.widths[0]
    for title in table.titles:
        line = " ".join(title).strip()
        names = [name for name in title if name and name[0] not in "([#%"]
        known = [name for name in names if columns.role(name) or name == column]
        if found and len(names) == width and not known:  # their units
            continue
        if len(names) == width > 1 and not found:
            if columns.are_labels(names) or (not table.delimiter and _SENTENCE.search(line)):
                continue
            if not fits or len(known) > 1 or column in names:
                found = names
                continue
        elif len(names) == len(known) and len(set(map(columns.role, names)) - {"K"}) > 1:
            raise ValueError(f"there are {len(names)} headings, but {width} columns of values.")
        if _SETTING.search(line):
            raise ValueError(
                f"the line {line[:60]!r} above the values may change their meaning, and is not "
                "understood. Apply it to the values, and delete it or put # before it."
            )
        if re.search(r"(?<![\w.])\d", line):
            note(f"the line {line[:60]!r} is taken for a title. Put # before it if it is one.")
    return found


def _commented_headings(text: str, width: int) -> list[str]:
    """Headings in the last comment above the values, where `numpy.savetxt` puts them."""
    comments = re.match(r"(?:\s*#(.*)\n)+", text)
    names = re.findall(r"[^\s,;|#\"]+", comments[1]) if comments else []
    known = [name for name in names if columns.role(name)]
    return names if len(names) == width and len(known) > 1 else []


def _note_doubts(rows: Array) -> None:
    """Warn of what may be labels, coordinates or several properties, and is read as a grid."""
    for name, (labels, second, *_) in (("row", rows), ("column", rows.T)):
        counts = len(labels) > 3 and labels[0] in (0, 1) and (np.diff(labels) == 1).all()
        if counts or (_evenly_spaced(labels[1:]) and not _evenly_spaced(second[1:])):
            note(
                f"the first {name} counts from {labels[0]:g} to {labels[-1]:g}, and is read as "
                "permeability. Delete it if it holds labels."
            )
    height, width = rows.shape
    if width <= 6 and height > 4 * width:
        note(
            f"the table is read as a grid of {width} x {height} cells. Confirm that by giving the "
            f"shape; or, if a line is one cell, head the columns, as x, y, k."
        )


def _evenly_spaced(values: Array) -> bool:
    steps = np.diff(values)
    return len(steps) > 2 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)


def arrange(table: Table, shape: Shape) -> Array:
    """One value for each cell, or all of kx, then ky, then kz: shape (1 or dim, ..., ny, nx)."""
    dim, count, widths = len(shape), prod(shape), table.widths
    if len(table.values) not in (count, dim * count):
        raise ValueError(
            f"the file has {len(table.values)} values, but the shape {shape} needs {count}, "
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
    return table.values.reshape(-1, *shape[::-1])
