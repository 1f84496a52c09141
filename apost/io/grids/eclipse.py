"""Eclipse decks and include files: what each keyword does to the arrays, as in OPM Flow."""

from __future__ import annotations

import re
from math import prod
from pathlib import Path

import numpy as np

from apost.io.grids import keywords
from apost.io.grids.deck import Deck, Record, item, whole_number
from apost.io.grids.eclipse_geometry import cell_geometry
from apost.io.grids.lattice import Shape, checked_shape
from apost.io.grids.wells import WellRecords
from apost.io.reading import decode, note, numbers, read_bytes
from apost.parallel import Array

MAX_INCLUDES, MAX_DEPTH = 10_000, 50
_CUBIC_FEET_PER_BARREL = 5.614583333
_FOOT = {"METRIC": 0.3048, "FIELD": 1.0, "LAB": 30.48}


def is_deck(text: str) -> bool:
    """Whether the text has a keyword that describes a grid, and the end of a record."""
    start = r"(?mi)^[ \t]*(?:PERM[XYZ]|DIMENS|SPECGRID|INCLUDE|EQUALS|ACTNUM|COORD|PORO|RUNSPEC)"
    if "/" not in text and "*" not in text:
        return False
    return bool(re.search(start + r"[ \t]*(?:$|--|[ \t][\d.']|[ \t].*\n\s*[\d.][^,;\n]*/)", text))


def read_deck(path: Path, text: str, shape: Shape | None, ignore: set[str]) -> Model:
    """What the keywords of a deck leave behind."""
    model = Model(path.parent, shape, ignore)
    model.read(text, depth=0)
    if model.unknown:
        note(
            f"these keywords are not known, and were passed over: {', '.join(model.unknown)}. "
            "Check that they do not change the flow, and list them in ignore."
        )
    if lost := sorted(model.ignored & keywords.SHAPING):
        note(
            f"ignoring {', '.join(lost)} changes the geometry: dips may be lost, and cells have "
            "size 1 where no other keyword and no cell_size gives one."
        )
    return model


class Model:
    """The state of a deck, as the keywords read so far have left it. Arrays are ``[k, j, i]``.

    Attributes:
        arrays: The properties and the geometry, by keyword.
        factors: The multipliers that each section gives. Those of all sections multiply.
        faults: The records of FAULTS.
        fault_factors: The section, the name or pattern, and the factor of each MULTFLT record.
        pinch: The items of PINCH, or None.
        completions: The records that place wells.
        foot: The length of a foot in the deck's units.
        refused: For each keyword that cannot be followed, why.
        unknown, ignored: The keywords that were passed over unasked, and as asked.
    """

    def __init__(self, folder: Path, shape: Shape | None, ignore: set[str]) -> None:
        self.arrays: dict[str, Array] = {}
        self.factors: dict[str, dict[str, Array]] = {}
        self.faults: list[Record] = []
        self.fault_factors: list[tuple[str, str, float]] = []
        self.pinch: Record | None = None
        self.completions, self.foot = WellRecords(), _FOOT["METRIC"]
        self.refused: dict[str, str] = {}
        self.unknown: dict[str, None] = {}
        self.ignored: set[str] = set()
        self._folder, self._ignore = folder, ignore
        self._shape = None if shape is None else (*shape, 1)[:3]
        self._box: list[int] | None = None
        self._paths: dict[str, str] = {}
        self._section, self._includes, self._volume_unit = "GRID", 0, 1.0

    @property
    def shape(self) -> Shape:
        if self._shape is None:
            raise ValueError("no DIMENS or SPECGRID comes first. Give the shape (nx, ny, nz).")
        return self._shape

    def pore_volumes(self) -> Array:
        """PORV, which starts as volume x PORO x NTG x MULTPV; NaN where that is not known."""
        if "PORV" not in self.arrays:
            net = self.arrays.get("NTG", 1.0) * self.factors.get("GRID", {}).get("MULTPV", 1.0)
            porosity = self.arrays.get("PORO", np.nan)
            volumes = cell_geometry(self.arrays, self.shape).volumes() / self._volume_unit
            self.arrays["PORV"] = np.where(
                (net == 0) | (porosity == 0), 0, net * porosity * volumes
            )
        return self.arrays["PORV"]

    def read(self, text: str, depth: int) -> None:
        deck, skip = Deck(text), False
        while self._section != "END":
            name = None
            try:
                known = keywords.KNOWN if self._section in keywords.EARLY else keywords.LATE
                skip = skip or self._section not in ("GRID", "EDIT")
                if (name := deck.keyword(known, skip=skip)) in (None, "ENDINC"):
                    return
                if name != "INCLUDE" and name != "TITLE":
                    deck.skip_remark(keywords.KNOWN)
                skip = not self._apply(str(name), deck, depth)
            except ValueError as error:
                place = f"line {deck.line}" + (f", {name}" if name else "")
                raise ValueError(f"{place}: {error}") from None

    def _apply(self, name: str, deck: Deck, depth: int) -> bool:
        """Act on a keyword, and say whether its data were read."""
        if name in keywords.SECTIONS or name == "END":
            self._section, self._box = name, None
            deck.skip(r".*")
        elif name == "TITLE":  # after an empty line, a lone keyword is not the title
            deck.skip(rf"(?i)(?![ \t]*\n\s*\n[ \t]*(?:{'|'.join(keywords.KNOWN)})\W*\n)\s*.*")
        elif name in ("SKIP", "SKIP100"):
            deck.skip_to("ENDSKIP")
        elif name in keywords.OPERATIONS or name in keywords.OTHER_OPERATIONS:
            self._operate(name, deck)
        elif name in self._ignore or name in keywords.REFUSED:
            if name in keywords.LOCAL_GRIDS:  # Their arrays are not those of the main grid.
                deck.skip_to("ENDFIN")
            self._refuse(name)
            return False
        elif name == "INCLUDE":
            self._include(deck, depth)
        elif name == "PATHS":
            self._paths |= {str(items[0]): str(items[-1]) for items in deck.records()}
        elif name in ("DIMENS", "SPECGRID"):
            self._set_shape(deck.items())
        elif name in ("FIELD", "LAB") and self._section in keywords.EARLY:
            self._volume_unit = _CUBIC_FEET_PER_BARREL if name == "FIELD" else 1.0
            self.foot = _FOOT[name]
        elif name in keywords.WELLS and self._section == "SCHEDULE":
            self.completions.read(name, deck)
        elif self._section not in keywords.ARRAYS_IN:
            return False
        else:
            return self._apply_to_grid(name, deck)
        return True

    def _apply_to_grid(self, name: str, deck: Deck) -> bool:
        if name in ("BOX", "ENDBOX"):
            self._box = self.limits(deck.items(), None) if name == "BOX" else None
        elif name in keywords.TRANSMISSIBILITIES:
            self._refuse(name)
            return False
        elif name in keywords.ARRAYS_IN[self._section]:
            self._fill(name, deck)
        elif name in keywords.CELL_ARRAYS:
            self._misplaced(name)
            return False
        elif name == "MULTFLT":
            for items in deck.records():
                self.fault_factors.append((self._section, str(items[0]), item(items, 2, 1.0)))
        elif name in keywords.LISTS:
            position = keywords.LISTS[name]
            if [r for r in deck.records() if not position or item(r, position, 1.0) != 1]:
                self._refuse(name)
        elif self._section == "SCHEDULE":
            return False
        elif name in keywords.GEOMETRY:
            nx, ny, nz = self.shape
            layout = {"DXV": (nx,), "DYV": (ny,), "DZV": (nz,), "DEPTHZ": (1, ny + 1, nx + 1)}
            layout |= {"COORD": (ny + 1, nx + 1, 6), "ZCORN": (nz, ny, nx, 8)}
            self.arrays[name] = deck.array(prod(layout[name])).reshape(layout[name])
        elif name == "FAULTS":
            self.faults += deck.records()
        elif name in ("MINPV", "MINPORV"):
            self._array("MINPVV")[:] = item(deck.items(), 1, 1e-6)
        elif name == "PINCH":
            self.pinch = deck.items()
        elif name.startswith("RPT"):
            deck.record()
        else:
            if name not in keywords.HARMLESS:
                self.unknown[name] = None
            return name in keywords.SWITCHES
        return True

    def _refuse(self, name: str) -> None:
        if name in self._ignore:
            self.ignored.add(name)
        else:
            self.refused[name] = f"{name} changes the flow, and is not supported"

    def _misplaced(self, name: str) -> None:
        note(f"{name} has no effect in the {self._section} section, and is passed over there.")

    def _fill(self, name: str, deck: Deck) -> None:
        """Read an array into the current box."""
        whole, cells = self._array(name), box_cells(self._box)
        target = whole[cells]
        values = deck.array(target.size, *([target[0].size] if name in keywords.LAYERED else []))
        values = values.reshape(-1, *target.shape[1:])
        np.copyto(target[: len(values)], values, where=~np.isnan(values))
        if name in keywords.COPIED_DOWN and not cells[0].start:
            columns = whole[:, *cells[1:]]
            np.copyto(columns, values[0], where=np.isnan(columns))

    def _set_shape(self, items: Record) -> None:
        shape = checked_shape(tuple(map(whole_number, [*items, None, None, None][:3])))
        if self._shape not in (None, shape):
            raise ValueError(f"the file's shape {shape} differs from the shape {self._shape}.")
        if len(items) > 4 and (items[4] or "F").upper().startswith("T"):
            raise ValueError("the grid is radial. Export it as a corner-point grid.")
        self._shape = shape

    def _include(self, deck: Deck, depth: int) -> None:
        name = deck.file_name()
        full = re.sub(r"\$(\w+)", lambda alias: self._paths.get(alias[1], alias[0]), name)
        path = self._folder / full.replace("\\", "/")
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
        """The array that a keyword changes. In a later section, a multiplier starts anew at 1."""
        if name == "PORV":
            return self.pore_volumes()
        if name in keywords.MULTIPLIERS or name == "MULTPV":
            store = self.factors.setdefault(self._section, {})
        else:
            store = self.arrays
        if name not in store:
            store[name] = np.full(self.shape[::-1], keywords.DEFAULTS.get(name, np.nan))
        return store[name]

    def limits(self, items: Record, previous: list[int] | None) -> list[int] | None:
        """The box that a record names; without one, the previous box."""
        if not any(items):
            return previous
        whole = [end for count in self.shape for end in (1, count)]
        items = [*items, *[None] * 6][:6]
        if any(not i and p != w for i, p, w in zip(items, previous or whole, whole, strict=True)):
            raise ValueError("simulators differ on this partly defaulted box. Give all six limits.")
        box = [whole_number(word) if word else end for word, end in zip(items, whole, strict=True)]
        if not all(1 <= box[2 * a] <= box[2 * a + 1] <= n for a, n in enumerate(self.shape)):
            raise ValueError(f"the box {box} does not lie in the grid of shape {self.shape}.")
        return box

    def _operate(self, operation: str, deck: Deck) -> None:
        box = self._box
        for items in deck.records():
            first, second = ((word or "").upper() for word in [*items, None][:2])
            name = second if operation.startswith("COPY") else first
            if operation in self._ignore and name in keywords.SHAPING:
                self.ignored.add(name)
            if operation in self._ignore or self._section not in keywords.ARRAYS_IN:
                continue
            if not second or not first[:1].isalpha() or first in keywords.OPERATIONS:
                raise ValueError("each record needs an array and a value, and a lone / ends them.")
            if operation in keywords.OPERATIONS:
                box = self.limits(items[2:], box)
            if name in self._ignore or name in keywords.REFUSED:
                self._refuse(name)
            elif name not in keywords.CELL_ARRAYS:
                if name not in keywords.HARMLESS:
                    self.unknown[name] = None
            elif self._section == "SCHEDULE" and name not in keywords.MULTIPLIERS:
                self._misplaced(name)
            elif operation not in keywords.OPERATIONS:
                if not _is_neutral(operation, second):
                    self._refuse(operation)
            elif name in keywords.TRANSMISSIBILITIES and not _is_factor(operation, second):
                if not _is_neutral(operation, second):
                    self._refuse(name)
            else:
                if operation != "EQUALS" and first not in {
                    *self.arrays,
                    *keywords.DEFAULTS,
                    "PORV",
                }:
                    raise ValueError(f"{first} has no values yet. Give them before this keyword.")
                cells, target = box_cells(box), self._array(name)
                value = self._array(first)[cells] if operation == "COPY" else numbers([second])
                target[cells] = keywords.OPERATIONS[operation](target[cells], value)


def _is_factor(operation: str, value: str) -> bool:
    return operation == "MULTIPLY" or (operation == "EQUALS" and numbers([value])[0] == 0)


def _is_neutral(operation: str, value: str) -> bool:
    neutral = {"MULTIREG": 1, "ADDREG": 0, "ADD": 0}
    return operation in neutral and numbers([value])[0] == neutral[operation]


def box_cells(box: list[int] | None) -> tuple[slice, ...]:
    """The index of the cells i1 to i2, j1 to j2 and k1 to k2; of all if there is no box."""
    return tuple(slice(box[a] - 1, box[a + 1]) for a in (4, 2, 0)) if box else (slice(None),)
