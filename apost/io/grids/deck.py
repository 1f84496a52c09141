"""The syntax of Eclipse input: keywords, records, comments and repeat counts."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator

import numpy as np

from apost.io.reading import is_number, numbers
from apost.parallel import Array

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_QUOTED})|--.*")
_END = re.compile(rf"{_QUOTED}|/.*")
_WORD = re.compile(r"(?m)^[ \t]*([A-Za-z][\w+-]*)(?![^\s/])([ \t]*$)?")

#: The items of a short record, with None for defaults.
Record = list[str | None]


class Deck:
    """A position in the text of one file."""

    def __init__(self, text: str) -> None:
        self._text = _COMMENT.sub(lambda match: match[1] or "", text) if "--" in text else text
        self._position = self._start = 0

    @property
    def line(self) -> int:
        """The line of the last keyword."""
        return self._text.count("\n", 0, self._start) + 1

    def keyword(self, known: Container[str], *, skip: bool) -> str | None:
        """The next word that is alone on its line, or is `known` and starts one.

        Only with `skip` may there be data before it.
        """
        words = _WORD.finditer(self._text, self._position)
        match = next((m for m in words if m[2] is not None or m[1].upper() in known), None)
        start = match.start() if match else len(self._text)
        stray = re.compile(r"(?m)^[ \t]*([^\s/=].*)").search(self._text, self._position, start)
        if stray and not skip:
            self._start = stray.start()
            raise ValueError(
                f"{stray[1][:40]!r} belongs to no keyword. Start a comment with --, "
                "and put each keyword on a line of its own."
            )
        self._start, self._position = start, match.end() if match else start
        return match[1].upper() if match else None

    def skip_remark(self, known: Container[str]) -> None:
        """Move past words that follow a keyword on its line, unless they are its data."""
        remark = re.compile(r"[ \t]+([^\s\d'\"/.+*-][^\s,]*).*").match(self._text, self._position)
        if remark and remark[1].upper() not in known and not is_number(remark[1]):
            self._position = remark.end()

    def skip_to(self, word: str) -> None:
        """Move past the line of the next `word`, which must come."""
        match = re.compile(rf"(?mi)^[ \t]*{word}\b.*").search(self._text, self._position)
        if match is None:
            raise ValueError(f"the closing {word} is missing.")
        self._position = match.end()

    def skip(self, pattern: str) -> None:
        """Move past the text that matches here."""
        if match := re.compile(pattern).match(self._text, self._position):
            self._position = match.end()

    def record(self) -> str:
        """The text up to the next slash; the rest of that line is a comment."""
        ends = (m for m in _END.finditer(self._text, self._position) if m[0][0] == "/")
        if (end := next(ends, None)) is None:
            raise ValueError("the closing / is missing. Is the file cut short?")
        text, self._position = self._text[self._position : end.start()], end.end()
        return text

    def items(self) -> Record:
        """The items of a short record, with None for defaults."""
        items: Record = []
        for word in re.findall(rf"{_QUOTED}|[^\s,]+", self.record()):
            repeat = re.fullmatch(r"(\d{1,2})\*(.*)", word)
            count, value = (int(repeat[1]), repeat[2]) if repeat else (1, word)
            items += [value.strip("'\"").strip() or None] * count
        return items

    def records(self) -> Iterator[Record]:
        """The items of each record, up to an empty one."""
        return iter(self.items, [])

    def array(self, *sizes: int) -> Array:
        """A record of numbers that has one of the sizes, with NaN for defaults."""
        text = self.record()
        if comma := re.search(r"\d+,\d+", text) if "," in text else None:
            raise ValueError(f"{comma[0]!r} has a comma. Use decimal points, and spaces between.")
        words = text.replace(",", " ").split()
        counts = np.ones(len(words))
        if "*" in text:
            parts = [word.rpartition("*") for word in words]
            if bad := [n + star + v for n, star, v in parts if star and not n.isdecimal()]:
                raise ValueError(f"{bad[0][:40]!r} is not of the form count*value.")
            counts = numbers([count or "1" for count, _, _ in parts])
            words = [value or "nan" for _, _, value in parts]
        try:
            values = numbers(words)
        except ValueError as error:
            raise ValueError(f"{error}. Mend it, or add the / that ends the values.") from None
        if counts.sum() not in sizes:
            raise ValueError(f"there are {counts.sum():.0f} values, but the grid needs {sizes[0]}.")
        return np.repeat(values, counts.astype(np.int64))

    def file_name(self) -> str:
        """A record that holds a path, which may have slashes even without quotes."""
        pattern = re.compile(rf"\s*({_QUOTED}|\S*[^\s/])\s*/.*")
        if (match := pattern.match(self._text, self._position)) is None:
            raise ValueError("give one file name in quotes, and then a /.")
        self._position = match.end()
        return match[1].strip("'\"").strip()


def item(items: Record, position: int, default: float) -> float:
    """The number at this position of a record, counted from 1."""
    word = items[position - 1] if position <= len(items) else None
    return default if word is None else float(numbers([word])[0])


def whole_number(word: str | None) -> int:
    """An item that must be there, and be a whole number."""
    if not word or not word.isdecimal():
        raise ValueError(f"{word or 'a missing item'} is not a whole number.")
    return int(word)
