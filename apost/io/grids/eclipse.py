"""Permeability from Eclipse decks and include files: what each keyword does to the grid."""

from __future__ import annotations

import re
from math import prod
from pathlib import Path

import numpy as np

from apost.io.grids import keywords
from apost.io.grids.deck import Deck
from apost.io.grids.eclipse_geometry import cell_sizes
from apost.io.grids.grid import Grid
from apost.io.grids.lattice import checked_shape, first_cell
from apost.io.reading import decode, note, numbers, read_bytes
from apost.parallel import Array

MAX_INCLUDES, MAX_DEPTH = 10_000, 50


def is_deck(text: str) -> bool:
    """Whether the text has a keyword that describes a grid, and the end of a record."""
    start = r"(?mi)^[ \t]*(?:PERM[XYZ]|DIMENS|SPECGRID|INCLUDE|EQUALS|ACTNUM|COORD|PORO|RUNSPEC)"
    if "/" not in text and "*" not in text:
        return False
    return bool(re.search(start + r"[ \t]*(?:$|--|[ \t][\d.'])", text))


def read_deck(path: Path, text: str, shape: tuple[int, ...] | None, ignore: set[str]) -> Grid:
    """The grid that a deck describes."""
    model = _Model(path.parent, shape, ignore)
    model.read(text, depth=0)
    arrays = model.arrays
    if "PERMX" not in arrays:
        raise ValueError(
            "there is no PERMX. Give the file that has it, or a deck that includes it."
        )
    if model.unknown:
        note(
            f"these keywords are not known, and were passed over: {', '.join(model.unknown)}. "
            "Check that they do not change the flow, and list them in ignore."
        )
    active = arrays.get("ACTNUM", np.ones(model.shape[::-1]))
    if (bad := ~np.isin(active, (0, 1))).any():
        raise ValueError(f"ACTNUM is {active[bad][0]:g} in {first_cell(bad)}. Give 0 or 1.")
    active = active == 1
    for name in sorted({"PORO", "PORV", "MULTPV"} & set(arrays)):
        if (closed := active & (arrays[name] == 0) & (arrays["PERMX"] > 0)).any():
            note(
                f"{closed.sum()} permeable cells are inactive because {name} is 0 there. "
                f"To keep them, give ignore=[{name!r}]."
            )
        active &= arrays[name] != 0
    for name, value in keywords.NEUTRAL.items():
        if name in arrays and (arrays[name] != value)[active].any():
            raise _unsupported(name)
    sizes = cell_sizes(arrays, model.shape)
    if missing := [name for name in ("PERMY", "PERMZ") if name not in arrays]:
        note(f"PERMX stands in for the missing {' and '.join(missing)}.")
    k = [arrays.get(name, arrays["PERMX"]) for name in ("PERMX", "PERMY", "PERMZ")]
    grid = Grid(*k, active=active, cell_size=sizes)
    return grid.layer(1) if shape and len(shape) == 2 else grid


def _unsupported(name: str) -> ValueError:
    return ValueError(
        f"{name} changes the flow, and is not supported. Fold it into the permeability or ACTNUM, "
        f"or give ignore=[{name!r}] to go without it."
    )


class _Model:
    """The arrays, as the keywords read so far have left them."""

    def __init__(self, folder: Path, shape: tuple[int, ...] | None, ignore: set[str]) -> None:
        self.arrays: dict[str, Array] = {}
        self.unknown: dict[str, None] = {}
        self._folder, self._ignore = folder, ignore
        self._shape = None if shape is None else (*shape, 1)[:3]
        self._box: list[int] | None = None
        self._section, self._includes = "GRID", 0

    @property
    def shape(self) -> tuple[int, ...]:
        if self._shape is None:
            raise ValueError("no DIMENS or SPECGRID comes first. Give the shape (nx, ny, nz).")
        return self._shape

    def read(self, text: str, depth: int) -> None:
        deck, skip = Deck(text), False
        while self._section != "END":
            name = None
            try:
                known = (
                    keywords.KNOWN
                    if self._section in keywords.EARLY
                    else keywords.SECTIONS | {"INCLUDE"}
                )
                skip = skip or self._section not in ("GRID", "EDIT")
                if (name := deck.keyword(known, skip=skip)) in (None, "ENDINC"):
                    return
                skip = not self._apply(str(name), deck, depth)
            except ValueError as error:
                place = f"line {deck.line}" + (f", {name}" if name else "")
                raise ValueError(f"{place}: {error}") from None

    def _apply(self, name: str, deck: Deck, depth: int) -> bool:
        """Act on a keyword, and say whether its data were read."""
        if name in keywords.SECTIONS or name == "END":
            self._section, self._box = name, None
            deck.skip(r".*")
        elif name == "TITLE":
            deck.skip(r"\s*.*")
        elif name in ("SKIP", "SKIP100"):
            deck.skip_to("ENDSKIP")
        elif name in keywords.OPERATIONS or name in keywords.OTHER_OPERATIONS:
            self._operate(name, deck)
        elif name in self._ignore:
            if name in keywords.LOCAL_GRIDS:  # Their arrays are not those of the main grid.
                deck.skip_to("ENDFIN")
            return False
        elif name == "INCLUDE":
            self._include(deck, depth)
        elif name in keywords.REFUSED or (name in keywords.NEUTRAL and self._section == "SCHEDULE"):
            raise _unsupported(name)
        elif name in ("DIMENS", "SPECGRID"):
            self._set_shape(deck.items())
        elif self._section not in ("GRID", "EDIT"):
            return False
        elif name in ("BOX", "ENDBOX"):
            self._box = self._limits(deck.items(), None) if name == "BOX" else None
        elif name in keywords.CELL_ARRAYS:
            target = self._array(name)[_cells(self._box)]
            values = deck.array(
                target.size, *([target[0].size] if name in keywords.LAYERED else [])
            )
            values = values.reshape(-1, *target.shape[1:])
            np.copyto(target[: len(values)], values, where=~np.isnan(values))
        elif name in keywords.GEOMETRY:
            nx, ny, nz = self.shape
            layout = {"DXV": (nx,), "DYV": (ny,), "DZV": (nz,), "DEPTHZ": (1, ny + 1, nx + 1)}
            layout |= {"COORD": (ny + 1, nx + 1, 6), "ZCORN": (nz, ny, nx, 8)}
            self.arrays[name] = deck.array(prod(layout[name])).reshape(layout[name])
        elif name.startswith("RPT"):
            deck.record()
        else:
            if name not in keywords.HARMLESS:
                self.unknown[name] = None
            return name in keywords.SWITCHES
        return True

    def _set_shape(self, items: list[str | None]) -> None:
        shape = checked_shape(tuple(map(_whole, [*items, None, None, None][:3])))
        if self._shape not in (None, shape):
            raise ValueError(f"the file's shape {shape} differs from the shape {self._shape}.")
        if len(items) > 4 and (items[4] or "F").upper().startswith("T"):
            raise ValueError("the grid is radial. Only Cartesian grids are supported.")
        self._shape = shape

    def _include(self, deck: Deck, depth: int) -> None:
        name = deck.file_name()
        path = self._folder / name.replace("\\", "/")
        self._includes += 1
        if depth >= MAX_DEPTH or self._includes > MAX_INCLUDES:
            raise ValueError(
                f"the limit is {MAX_INCLUDES} includes, {MAX_DEPTH} deep. Is {name} in a loop?"
            )
        if not path.is_file():
            if self._section in keywords.EARLY:
                raise ValueError(f"there is no file {path}. Paths start at the main file's folder.")
            note(f"the included file {name} is missing, so its keywords were not checked.")
            return
        try:
            self.read(decode(read_bytes(path)), depth + 1)
        except ValueError as error:
            place = "" if "INCLUDE: " in str(error) else f"{name}: "
            raise ValueError(place + str(error).rpartition("INCLUDE: ")[2]) from None

    def _array(self, name: str) -> Array:
        if name not in self.arrays:
            self.arrays[name] = np.full(self.shape[::-1], keywords.DEFAULTS.get(name, np.nan))
        return self.arrays[name]

    def _limits(self, items: list[str | None], previous: list[int] | None) -> list[int] | None:
        """The box that a record names; without one, the previous box."""
        if not any(items):
            return previous
        whole = [end for count in self.shape for end in (1, count)]
        items = [*items, *[None] * 6][:6]
        if any(not i and p != w for i, p, w in zip(items, previous or whole, whole, strict=True)):
            raise ValueError("simulators differ on this partly defaulted box. Give all six limits.")
        box = [_whole(item) if item else end for item, end in zip(items, whole, strict=True)]
        if not all(1 <= box[2 * a] <= box[2 * a + 1] <= n for a, n in enumerate(self.shape)):
            raise ValueError(f"the box {box} does not lie in the grid of shape {self.shape}.")
        return box

    def _operate(self, operation: str, deck: Deck) -> None:
        box = self._box
        while items := deck.items():
            first, second = ((item or "").upper() for item in [*items, None][:2])
            name = second if operation.startswith("COPY") else first
            if operation in self._ignore or self._section not in ("GRID", "EDIT", "SCHEDULE"):
                continue
            if not second or not first[:1].isalpha() or first in keywords.OPERATIONS:
                raise ValueError("each record needs an array and a value, and a lone / ends them.")
            if operation in keywords.OPERATIONS:
                box = self._limits(items[2:], box)
            if name in self._ignore:
                continue
            if name in keywords.REFUSED:
                raise _unsupported(name)
            if name not in keywords.CELL_ARRAYS:
                if name not in keywords.HARMLESS:
                    self.unknown[name] = None
                continue
            if operation not in keywords.OPERATIONS:
                raise _unsupported(operation)
            if (
                operation != "EQUALS"
                and first not in self.arrays
                and first not in keywords.DEFAULTS
            ):
                raise ValueError(f"{first} has no values yet. Give them before this keyword.")
            cells = _cells(box)
            value = self._array(first)[cells] if operation == "COPY" else numbers([second])
            self._array(name)[cells] = keywords.OPERATIONS[operation](
                self._array(name)[cells], value
            )


def _whole(item: str | None) -> int:
    if not item or not item.isdecimal():
        raise ValueError(f"{item or 'a missing item'} is not a whole number.")
    return int(item)


def _cells(box: list[int] | None) -> tuple[slice, ...]:
    return tuple(slice(box[a] - 1, box[a + 1]) for a in (4, 2, 0)) if box else (slice(None),)
