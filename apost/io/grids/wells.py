"""The wells of an Eclipse deck: their cells from WELSPECS and COMPDAT, and their place in space."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from apost.io.grids.cornerpoint import face_corners
from apost.io.grids.deck import Deck, Record, item, whole_number
from apost.io.grids.lattice import Shape
from apost.io.reading import note
from apost.parallel import Array

#: The most connections that the records of a deck may name.
MAX_CONNECTIONS = 2_000_000


class Bore(NamedTuple):
    """The `where` and the `radius` of a `Well`; and whether the deck gave factors of its own."""

    where: Any
    radius: Array
    has_factors: bool


class Connections(NamedTuple):
    """The cells in which a well is open. Arrays have a row for each.

    Attributes:
        cells: Their indices (i, j, k), counted from 0.
        axes: The axis along which the well passes.
        radii: Its radius, times exp(-skin).
        has_factors: Whether the deck gives a connection factor or a Kh.
    """

    cells: Array
    axes: Array
    radii: Array
    has_factors: Array

    def _rows(self, chosen: Array) -> Connections:
        return Connections(*(column[chosen] for column in self))

    def among(self, active: Array) -> Connections:
        """Those in the cells of a mask [k, j, i]."""
        return self._rows(active[*self.cells.T[::-1]])

    def in_box(self, cuts: Sequence[slice]) -> Connections:
        """Those in a range of cells along each axis, numbered from its start."""
        low, high = np.array([(cut.start, cut.stop) for cut in cuts]).T
        inside = ((low <= self.cells) & (self.cells < high)).all(axis=1)
        return self._replace(cells=self.cells - low)._rows(inside)

    def in_layer(self, axis: int, index: int) -> Connections:
        """Those that cross a layer, as points of it."""
        crossing = (self.cells[:, axis] == index) & (self.axes == axis)
        return self._replace(cells=np.delete(self.cells, axis, axis=1))._rows(crossing)

    def bore(self, corners: Array, *, split: bool) -> Bore:
        """The well through the middle of its cells, whose `corners` are given.

        If the cells are `split` into tetrahedra, a face's middle is that of its diagonal.
        """
        has_factors = bool(self.has_factors.any())
        if corners.shape[2] == 2:
            return Bore(tuple(corners[0].mean(axis=0)), self.radii, has_factors)
        faces = np.array([[face_corners(3, axis, end) for end in (0, 1)] for axis in range(3)])
        chosen = faces[self.axes][..., [0, 3] if split else slice(None)]
        ends = corners[np.arange(len(corners))[:, None, None], chosen].mean(axis=2)
        long = (ends[:, 0] != ends[:, 1]).any(axis=1)
        return Bore(ends[long], self.radii[long], has_factors)


class WellRecords:
    """Collects WELSPECS and COMPDAT. A fault in them costs the wells, and not the grid."""

    def __init__(self) -> None:
        self._records: list[tuple[str, Record]] = []
        self._fault: str | None = None

    def read(self, keyword: str, deck: Deck) -> None:
        """Take the records of one keyword."""
        try:
            self._records += [(keyword, [*items, *[None] * 13]) for items in deck.records()]
        except ValueError as error:
            self._fault = self._fault or f"{keyword}: {error}"

    def connections(self, shape: Shape, foot: float) -> dict[str, Connections]:
        """Each well's open cells. Of several records for one cell, the last holds."""
        try:
            if self._fault:
                raise ValueError(self._fault)
            return _connections(self._records, shape, foot)
        except ValueError as error:
            note(f"the wells are not read. {error}")
            return {}


def _connections(
    records: list[tuple[str, Record]], shape: Shape, foot: float
) -> dict[str, Connections]:
    heads: dict[str, Record] = {}
    latest: dict[str, dict[tuple[int, ...], tuple[int, float, bool] | None]] = {}
    count = 0
    for keyword, items in records:
        pattern = str(items[0])
        if keyword == "WELSPECS":  # a later record keeps what it leaves out
            before = heads.get(pattern, [None, None])
            heads[pattern] = [new or old for new, old in zip(items[2:4], before, strict=True)]
            continue
        try:
            names = [pattern] if pattern in heads else [n for n in heads if fnmatchcase(n, pattern)]
            if not names:
                raise ValueError("no WELSPECS before it names that well.")
            for name in names:
                cells = _cells(items, heads[name], shape)
                if (count := count + len(cells)) > MAX_CONNECTIONS:
                    raise ValueError(f"the limit is {MAX_CONNECTIONS:,} connections.")
                latest.setdefault(name, {}).update(dict.fromkeys(cells, _properties(items, foot)))
        except ValueError as error:
            raise ValueError(f"COMPDAT of {pattern!r}: {error}") from None
    rows = {name: [(c, *p) for c, p in cells.items() if p] for name, cells in latest.items()}
    return {
        name: Connections(*map(np.array, zip(*own, strict=True)))
        for name, own in rows.items()
        if own
    }


def _cells(items: Record, head: Record, shape: Shape) -> list[tuple[int, ...]]:
    """The cells of a COMPDAT record. An i or j that is 0 or missing is that of the well's head."""
    i, j = (
        whole_number(h if own in (None, "0") else own)
        for own, h in zip(items[1:3], head, strict=True)
    )
    top, bottom = whole_number(items[3]), whole_number(items[4])
    if not (1 <= i <= shape[0] and 1 <= j <= shape[1] and 1 <= top <= bottom <= shape[2]):
        raise ValueError(f"the cells ({i}, {j}, {top} to {bottom}) are not in the grid {shape}.")
    return [(i - 1, j - 1, k) for k in range(top - 1, bottom)]


def _properties(items: Record, foot: float) -> tuple[int, float, bool] | None:
    """The axis, the radius with the skin, and whether a factor is given; None if it is shut."""
    status, direction = (items[5] or "OPEN").upper(), (items[12] or "Z").upper()
    if status not in ("OPEN", "SHUT", "AUTO"):
        raise ValueError(f"the status is {status!r}. Give OPEN, SHUT or AUTO.")
    if direction not in ("X", "Y", "Z"):
        raise ValueError(f"the direction is {direction!r}. Give X, Y or Z.")
    diameter, skin = item(items, 9, foot), item(items, 11, 0.0)
    if not (0 < diameter < np.inf and abs(skin) < 500):
        raise ValueError(f"the diameter is {diameter:g}, and the skin {skin:g}.")
    has_factor = item(items, 8, 0.0) > 0 or item(items, 10, 0.0) > 0
    radius = float(diameter / 2 * np.exp(-skin))
    return ("XYZ".index(direction), radius, has_factor) if status == "OPEN" else None
