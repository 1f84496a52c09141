"""Permeability from text and CSV tables, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import re
from itertools import chain
from math import prod

import numpy as np

from apost.io.grid import Grid
from apost.io.reading import is_number, note, numbers
from apost.parallel import Array

Rows = dict[int, list[str]]  # The fields of each line, by line number.

_SPE10 = (60, 220, 85)
_COMPONENT = re.compile(r"(?:k|perm|permeability)[ _]?(x+|y+|z+)?\b(?: *[(\[].*)?", re.I)
# A spreadsheet's error values, such as #N/A and #DIV/0!, are not comments.
_COMMENT = re.compile(r"(?<![^\s])#(?![A-Z/0]+[!?]|N/A|#+[;,\t]).*")
_COORDINATE = re.compile(r"[xyzij]\b(?: *[(\[].*)?", re.I)


def read_table(
    text: str, shape: tuple[int, ...] | None, decimal: str | None, *, stream: bool
) -> Grid:
    """The grid in a table. In a `stream`, the length of the lines says nothing about the shape."""
    if "#" in text:
        text = _COMMENT.sub("", text)
    lines = text.split("\n")
    delimiter = _delimiter(lines, shape, decimal)
    rows = _split(lines, delimiter)
    header = _take_titles(rows)
    _take_margins(rows)
    values = _values(rows, delimiter, decimal)
    widths = np.fromiter(map(len, rows.values()), int)
    names = [name for name in header if name]
    if sum(bool(_COORDINATE.fullmatch(name)) for name in names) > 1:
        raise ValueError(
            f"the columns {', '.join(names)} list points. Save the permeability alone, as a table "
            "with a row for each y, or in the order of the cells with x running fastest."
        )
    if shape is None and len(values) == 3 * prod(_SPE10) and widths[0] <= 10:
        shape = _SPE10
    named = len(names) == widths[0] > 1 and any(map(_COMPONENT.fullmatch, names))
    if named or (shape is None and not stream):
        if (widths != widths[0]).any():
            lengths, odd = list(rows), np.argmax(widths != widths[0])
            raise ValueError(
                f"line {lengths[odd]} has {widths[odd]} values, but line {lengths[0]} has "
                f"{widths[0]}. Mend it, or give the shape if the lines are not rows of the grid."
            )
        table = values.reshape(len(widths), -1)
        if named:
            return _from_columns(table, names, shape)
        if min(table.shape) > 1 and (len(table) <= 1000 or widths[0] > 10):
            _check_labels(table)
            return Grid(table)
    if shape is None:
        raise ValueError(
            f"the file's {len(values)} values do not tell the grid's shape (SPE10's spe_perm.dat "
            f"has {3 * prod(_SPE10)}). Give the shape: the cells along x, y and perhaps z."
        )
    return _from_stream(values, widths, shape)


def _delimiter(lines: list[str], shape: tuple[int, ...] | None, decimal: str | None) -> str | None:
    """What separates the values, None being white space. Titles have no say."""
    data = (line for line in reversed(lines) if re.search(r"\d", line))
    sample = [line.strip() for line, _ in zip(data, range(1000), strict=False)]
    sample = [line for line in sample if not re.search(r"[^\W\d_eEdD]", line)] or sample
    text = "\n".join(sample)
    if marks := [mark for mark in ";|\t" if mark in text]:
        if marks[0] != "\t":
            return marks[0]
        if not re.search(r",\s|\s,", text):  # Tabs that only align columns are white space.
            return None if re.search(r"\t\t|\d +[-+.\d]", text) else "\t"
    if "," not in text or (decimal == "," and '",' not in text and ',"' not in text):
        return None
    if re.search(r"\d +[-+\d]", text) and not re.search(r",\s|\s,", text):
        return None
    one_column = all(re.fullmatch(r"\d+(,\d+([eEdD][-+]?\d+)?)?", line) for line in sample)
    if decimal is None and shape and one_column:
        count = sum(bool(re.match(r"\s*\d", line)) for line in lines)
        if count in (prod(shape), len(shape) * prod(shape)):
            raise ValueError(
                f"{next(line for line in sample if ',' in line)!r} may be one number or two. "
                "Give decimal=',' if it is one, or decimal='.' if it is two."
            )
    return ","


def _split(lines: list[str], delimiter: str | None) -> Rows:
    if delimiter is None:
        return {n: row for n, line in enumerate(lines, 1) if (row := line.replace('"', "").split())}
    rows = {}
    for n, line in enumerate(lines, 1):
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"line {n} is not a row of a table ({error}).") from None
        row = [field.strip() for field in fields]
        while row and not row[-1]:
            row.pop()
        if row:
            rows[n] = row
    return rows


def _numeric(field: str) -> bool:
    return is_number(re.sub(r"(?<=\d)[ ',.\u202f](?=\d)", "", field).replace(",", "."))


def _take_titles(rows: Rows) -> list[str]:
    """Remove the lines above the numbers, and return the last. A faulty row is not a title."""
    if not rows:
        raise ValueError("the file holds no values.")
    start = next((n for n, row in rows.items() if all(map(_numeric, filter(None, row)))), None)
    if start is None:
        line, row = next(reversed(rows.items()))
        word = next(field for field in row if field and not _numeric(field))
        raise ValueError(
            f"no line holds numbers alone: line {line} has {word[:40]!r}. Give a table without "
            "row labels or units, a .npy array, or an Eclipse file with PERMX."
        )
    header: list[str] = []
    for line in [n for n in rows if n < start]:
        row = rows[line]
        count = sum(map(_numeric, row))
        has_word = re.search(r"[^\W\d]{2}|^%", " ".join(row))
        if count and not (has_word and (len(row) != len(rows[start]) or 2 * count < len(row))):
            break
        header = rows.pop(line)
    return header


def _take_margins(rows: Rows) -> None:
    """Remove empty columns on the left, and row and column numbers around an empty corner."""
    while all(row[0] == "" for row in rows.values()):
        for row in rows.values():
            del row[0]
    line, top = next(iter(rows.items()))
    if top[0] == "" and len(rows) > 1:
        left = [row[0] for row in rows.values()]
        if all(_counts(labels[1:]) for labels in (top, left)):
            del rows[line]
            for row in rows.values():
                del row[0]


def _counts(labels: list[str]) -> bool:
    return any(labels == [str(n + first) for n in range(len(labels))] for first in (0, 1))


def _check_labels(table: Array) -> None:
    for name, labels in (("row", table[0]), ("column", table[:, 0])):
        if len(labels) > 3 and labels[0] in (0, 1) and (np.diff(labels) == 1).all():
            note(
                f"the first {name} counts from {labels[0]:g} to {labels[-1]:g}, and is read as "
                "permeability. Delete it if it holds labels."
            )


def _values(rows: Rows, delimiter: str | None, decimal: str | None) -> Array:
    words = list(chain.from_iterable(rows.values()))
    text = "\n".join(words)
    decimal = decimal or _decimal_mark(text, delimiter)
    if decimal == "," or "," in text:
        group = re.escape("." if decimal == "," else ",")
        grouped = rf"(?m)^[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?={re.escape(decimal)}|$)"
        text = re.sub(grouped, lambda match: re.sub(r"\D", "", match[0]), text)
        words = (text.replace(".", "?").replace(",", ".") if decimal == "," else text).split("\n")
    try:
        return numbers(words)
    except ValueError:
        places = ((n, c, field) for n, row in rows.items() for c, field in enumerate(row, 1))
        line, column, field = next(
            place for place, word in zip(places, words, strict=True) if not is_number(word)
        )
        problem = f"{field[:40]!r} is not a number with decimal mark {decimal!r}"
        raise ValueError(
            f"line {line}, column {column}: {problem if field else 'the value is missing'}. "
            "Give a plain number, and 0 for a cell that has no flow."
        ) from None


def _decimal_mark(text: str, delimiter: str | None) -> str:
    """The mark that some value proves to be decimal, since it cannot group thousands."""
    usual = "," if delimiter == ";" else "."
    marks = [mark for mark in ".," if mark in text]
    if marks in ([], [usual]):
        return usual
    for mark in marks:
        m = re.escape(mark)
        if re.search(rf"(?m){m}(?!\d{{3}}(?:[.,]|$))|^0?{m}|\d{{4}}{m}|[.,]\d+{m}\d+$", text) and (
            not re.search(rf"{m}\d+{m}", text)
        ):
            return mark
    word = next(word for word in text.split("\n") if marks[-1] in word)
    raise ValueError(
        f"in {word[:40]!r}, the {marks[-1]!r} may be a decimal mark or may group thousands. "
        "Give decimal='.' or decimal=','."
    )


def _from_columns(table: Array, names: list[str], shape: tuple[int, ...] | None) -> Grid:
    """A row for each cell, under headings such as kx, ky and kz."""
    if shape is None or len(table) != prod(shape):
        need = "Give the shape" if shape is None else f"The shape {shape} needs {prod(shape)}"
        raise ValueError(f"the columns {', '.join(names)} list {len(table)} cells. {need}.")
    matches = [(_COMPONENT.fullmatch(name), k) for name, k in zip(names, table.T, strict=True)]
    axes = [(match[1] or "x")[0].lower() if match else "?" for match, _ in matches]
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
    if len(widths) == count > 1 and (widths == dim).all() and shape[0] != dim:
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
