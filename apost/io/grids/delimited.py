"""The numbers in delimited text, as people and spreadsheets save it."""

from __future__ import annotations

import csv
import re
from itertools import chain
from typing import NamedTuple

import numpy as np

from apost.io.reading import is_number, numbers
from apost.parallel import Array

Rows = dict[int, list[str]]  # The fields of each line, by line number.

# A spreadsheet's error values, such as #N/A and #DIV/0!, are not comments.
_COMMENT = re.compile(r"""(?m)(?:^[ \t]*"?|(?<=[^\s;,])[ ]+)#(?![A-Z/0]+[!?]|N/A|#+[;,\t]).*""")


class Table(NamedTuple):
    """The numbers of a text, and how they were laid out."""

    titles: list[list[str]]  # The fields of the lines above the numbers.
    values: Array
    lines: Array  # The number of each line that has values,
    widths: Array  # and how many it has.
    delimiter: str | None = None  # None is white space.

    def rectangle(self) -> Array:
        """The values with a row for each line; these must be equally long."""
        lines, widths = self.lines, self.widths
        usual = np.argmax(widths == np.bincount(widths).argmax())
        if (odd := widths != widths[usual]).any():
            raise ValueError(
                f"line {lines[odd][0]} has {widths[odd][0]} values, but line {lines[usual]} has "
                f"{widths[usual]}. Mend it, or give the shape if the lines are not its rows."
            )
        return self.values.reshape(len(widths), -1)


def parse(text: str, decimal: str | None, counts: tuple[int, ...]) -> Table:
    """The table in a text, which should have one of the `counts` of values, if any are given."""
    if "#" in text:
        text = _COMMENT.sub("", text)
    if decimal != "," and (counts or "\t" not in text) and (table := _plain(text)):
        return table
    lines = text.split("\n")
    delimiter = _delimiter(lines, decimal, counts)
    rows = _split(lines, delimiter)
    titles = _take_titles(rows)
    _take_margins(rows)
    widths = np.array([len(row) for row in rows.values()])
    values = _values(rows, delimiter, decimal)
    return Table(titles, values, np.array(list(rows)), widths, delimiter)


def _plain(text: str) -> Table | None:
    """A fast path for nothing but numbers and white space."""
    data = text.encode()
    if data.translate(None, b"0123456789.eE+- \t\n") or not data.strip() or data[:1] == b"\t":
        return None
    try:
        values = np.loadtxt([text.replace("\n", " ")], ndmin=1)
    except ValueError:
        return None
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    starts = np.flatnonzero((codes[:-1] <= ord(" ")) & (codes[1:] > ord(" ")))
    widths = np.diff(np.searchsorted(starts, np.flatnonzero(codes == ord("\n"))))
    return Table([], values, np.flatnonzero(widths) + 1, widths[widths > 0])


def _delimiter(lines: list[str], decimal: str | None, counts: tuple[int, ...]) -> str | None:
    """What separates the values, None being white space. Titles have no say."""
    data = (line for line in reversed(lines) if re.search(r"\d", line))
    sample = [line.strip() for line, _ in zip(data, range(1000), strict=False)]
    sample = [line for line in sample if not re.search(r"[^\W\d_eEdD]", line)] or sample
    text = "\n".join(sample)
    if marks := [mark for mark in ";|\t" if mark in text]:
        if marks[0] != "\t":
            return marks[0]
        if not re.search(r",\s|\s,", text):
            # Two tabs may enclose a missing value, which only a known count would show.
            aligned = re.search(r"\d +[-+.\d]", text) or (counts and "\t\t" in text)
            return None if aligned else "\t"
    if "," not in text or (decimal == "," and '",' not in text and ',"' not in text):
        return None
    if re.search(r"\d +[-+\d]", text) and not re.search(r",\s|\s,", text):
        return None
    one_column = all(re.fullmatch(r"\d+(,\d+([eEdD][-+]?\d+)?)?", line) for line in sample)
    if decimal is None and one_column and sum(line[:1].isdigit() for line in lines) in counts:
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
            quoted = '"' in line and csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            fields = next(quoted) if quoted else line.split(delimiter)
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


def _take_titles(rows: Rows) -> list[list[str]]:
    """Remove and return the lines above the numbers. A faulty row is not a title."""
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
    titles = []
    for line in [n for n in rows if n < start]:
        row = rows[line]
        count = sum(map(_numeric, row))
        has_word = re.search(r"[^\W\d]{2}|^%", " ".join(row))
        if count and not (has_word and (len(row) != len(rows[start]) or 2 * count < len(row))):
            break
        titles.append(rows.pop(line))
    return titles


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


def _values(rows: Rows, delimiter: str | None, decimal: str | None) -> Array:
    words = list(chain.from_iterable(rows.values()))
    text = "\n".join(words)
    decimal = decimal or _decimal_mark(text, delimiter)
    if decimal == "," or re.search(r"[, '\u202f]", text):
        group = "[.' \u202f]" if decimal == "," else "[,' \u202f]"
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
        problem = f"{field[:40]!r} is not a number"
        if _numeric(field):
            problem += f" where the decimal mark is {decimal!r}, as it must be throughout"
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
