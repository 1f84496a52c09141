"""Tables with a line for each cell: what their columns mean, and where the cells lie."""

from __future__ import annotations

import re
from math import prod

import numpy as np

from apost.io.grids.grid import Grid
from apost.io.grids.lattice import Shape, checked_shape
from apost.io.reading import listing, note
from apost.parallel import Array

_K = r"(?:k|perm|permeability|(?:hydraulic)?conductivity|cond|ksat)"
#: Coordinates x, y, z; indices i, j, l along them; and the permeability K, perhaps by direction.
_ROLES = {
    "x": r"x(?:c|coord\w*|cent\w*|loc\w*)?|east(?:ing)?",
    "y": r"y(?:c|coord\w*|cent\w*|loc\w*)?|north(?:ing)?",
    "z": r"z(?:c|coord\w*|cent\w*|loc\w*)?|depth|elev(?:ation)?",
    "i": r"i|ix|i_?index|col(?:umn)?",
    "j": r"j|iy|jy|j_?index|row",
    "l": r"iz|k_?index|lay(?:er)?",
    "K": _K,
    "Kx": _K + r"(?:x+|11)",
    "Ky": _K + r"(?:y+|22)",
    "Kz": _K + r"(?:z+|33|v)|vka?",
    "Kh": _K + r"h|hk",
}
_UNIT = re.compile(r"\s*[(\[].*|[ _](?:m|ft|cm|md|d|m2|m/[sd])$")


def role(name: str) -> str | None:
    """What a heading stands for, as a key of `_ROLES`, if it is known."""
    word = re.sub(r"[\s_.-]", "", _UNIT.sub("", name.lower()))
    return next((key for key, pattern in _ROLES.items() if re.fullmatch(pattern, word)), None)


def are_labels(names: list[str]) -> bool:
    """Whether the headings merely count the columns, as V1, V2, ... or A, B, ... do."""
    stem = re.sub(r"(?:\d+|[A-Za-z])$", "", names[0])
    counts = [range(len(names)), range(1, len(names) + 1), "abcdefghijklmnopqrstuvwxyz"]
    return any(
        [name.lower() for name in names] == [f"{stem.lower()}{n}" for n in count[: len(names)]]
        for count in counts
    )


def guess_headings(table: Array, shape: Shape | None) -> list[str]:
    """Headings for a table that has none, if its first columns run through a lattice."""
    count, width = table.shape
    for dim in (2, 3):
        if width - dim not in (1, dim) or count < 4 or not _is_lattice(table[:, :dim]):
            continue
        axes = list("xyz"[:dim])
        lines = [np.unique(values) for values in table.T[:dim]]
        if all(line[0] in (0, 1) and (np.diff(line) == 1).all() for line in lines):
            # Indices come as i, j, k or as layer, row, column. The one along x changes most often.
            changes = np.count_nonzero(np.diff(table[:, :dim], axis=0), axis=0)
            sizes = tuple(map(len, lines))
            told = sizes != sizes[::-1] and shape in (sizes, sizes[::-1])
            backwards = shape != sizes if told else changes[-1] > changes[0]
            axes = ["column", "row", "layer"][:dim][:: -1 if backwards else 1]
        names = axes + (["perm"] if width == dim + 1 else ["kx", "ky", "kz"][:dim])
        note(
            f"the columns have no headings, and are taken for {', '.join(names)}. If a line is a "
            "row of the grid instead, give the shape."
        )
        return names
    return []


def _is_lattice(points: Array) -> bool:
    """Whether the points are distinct, and each of their coordinates tends to recur."""
    sizes = [len(np.unique(values)) for values in points.T]
    recur = min(sizes[:2]) > 1 and 2 * max(sizes) <= len(points) and prod(sizes) <= 10 * len(points)
    return recur and len(np.unique(points, axis=0)) == len(points)


def from_columns(
    table: Array, names: list[str], shape: Shape | None, column: str | None, kind: str
) -> Grid:
    """The grid whose cells are the rows of the table. NaN in all of a cell's K makes it inactive.

    Args:
        table: Shape (cells, columns).
        names: The columns' headings.
        shape: Needed unless the columns hold coordinates or indices.
        column: The heading of the permeability, if the user has chosen it.
        kind: The format, in words.
    """
    found = _find_roles(names, column)
    place = {axis: found.get(axis, found.get(i)) for axis, i in zip("xyz", "ijl", strict=True)}
    position = {axis: index for axis, index in place.items() if index is not None}
    if len(position) == 1:
        raise ValueError(f"of the columns {listing(names)}, one alone is a coordinate. Give two.")
    if not position and (shape is None or len(table) != prod(shape)):
        need = "Give the shape" if shape is None else f"The shape {shape} needs {prod(shape)}"
        raise ValueError(f"the columns {', '.join(names)} list {len(table)} cells. {need}.")
    section = "xz" if "Kz" in found and "Ky" not in found else "xy"
    axes = "".join(position) or ("xyz" if shape and len(shape) == 3 else section)
    chosen = []
    for axis in axes:
        wanted = [key for key in ("K" + axis, "Kh" * (axis != "z"), "K") if key in found]
        if not wanted and axis != "y" and {"Kx", "Ky", "Kz"} & set(found):
            raise ValueError(f"the columns {listing(names)} have no k{axis}. Add it.")
        chosen.append(found[wanted[0] if wanted else "Kx" if "Kx" in found else "Kh"])
    if unused := [n for i, n in enumerate(names) if i not in [*chosen, *position.values()]]:
        note(f"these columns are not used: {listing(unused)}.")
    used = ", ".join(names[index] for index in dict.fromkeys(chosen))
    values, source = table.T[chosen], f"{kind}, K from {used}"
    if shape and not position:
        k = values.reshape(-1, *shape[::-1])
        return Grid(*k, active=~np.isnan(k).all(axis=0), source=source)

    lines = [
        _grid_lines(table[:, index], names[index], counted=axis not in found)
        for axis, index in position.items()
    ]
    counts = checked_shape([len(faces) - 1 for _, faces in lines])
    cells = np.ravel_multi_index([index for index, _ in lines], counts, order="F")
    if len(np.unique(cells)) < len(cells):
        twice = table[cells == np.bincount(cells).argmax()][0, list(position.values())]
        raise ValueError(f"the point {tuple(twice.tolist())} is listed twice. Keep one value.")
    if prod(counts) > 100 * len(cells):
        raise ValueError("the points are scattered. Interpolate them onto a grid first.")
    if shape not in (None, counts):
        raise ValueError(f"the points form a grid of shape {counts}, not {shape}.")
    k = np.full((len(axes), prod(counts)), np.nan)
    k[:, cells] = values
    k = k.reshape(-1, *counts[::-1])
    sizes = [np.diff(f) if a in found else None for a, (_, f) in zip(axes, lines, strict=True)]
    origin = [faces[0] for _, faces in lines]
    source += f" at {', '.join(names[index] for index in position.values())}"
    depth = "l" in found or ("z" in found and "depth" in names[found["z"]].lower())
    grid = Grid(*k, active=~np.isnan(k).all(axis=0), depth=depth, source=source)
    return grid.replace(cell_size=sizes, origin=origin)


def _find_roles(names: list[str], column: str | None) -> dict[str, int]:
    """The position of the column that has each role. One at least is a permeability."""
    if column is not None and column not in names:
        raise ValueError(f"there is no column {column!r}. There are {listing(names)}.")
    roles = [role(name) or "" for name in names]
    if {"i", "j"} <= set(roles) and "k" in (after := [name.lower() for name in names[:-1]]):
        roles[after.index("k")] = "l" if after[after.index("k") - 1] == "j" else "K"
    if column is not None:
        roles = ["" if key.startswith("K") else key for key in roles]
        roles[names.index(column)] = "K"
    elif not any(key.startswith("K") for key in roles):
        others = [index for index, key in enumerate(roles) if not key]
        others = [2] if roles == ["x", "y", "z"] else others
        if len(others) != 1 or re.match(r"(?i)l(?:og|n)", names[others[0]]):
            raise ValueError(
                f"none of the columns {listing(names)} is known as a permeability. Choose one with "
                "column='...'; or, if a line is a row of the grid, give the shape."
            )
        note(f"the column {names[others[0]]!r} is taken for the permeability.")
        roles[others[0]] = "K"
    if same := [
        name for name, key in zip(names, roles, strict=True) if key and roles.count(key) > 1
    ]:
        raise ValueError(f"the columns {listing(same)} mean the same. Keep or choose one.")
    return {key: index for index, key in enumerate(roles) if key}


def _grid_lines(values: Array, name: str, *, counted: bool) -> tuple[Array, Array]:
    """Each point's index along an axis, and the grid lines, from cell centres or cell numbers."""
    if not np.isfinite(values).all() or (counted and (values % 1).any()):
        raise ValueError(f"the column {name!r} needs a {'whole ' * counted}number on every line.")
    centres, index, repeats = np.unique(values, return_inverse=True, return_counts=True)
    if len(centres) == 1 and not counted:
        raise ValueError(f"{name!r} is constant, so it tells no cell size. Delete that column.")
    gaps = np.diff(centres)
    ratios = gaps if counted else gaps / gaps.min()
    steps = ratios.round()  # more than one where whole lines of cells are absent
    even = (abs(ratios - steps) < 0.02).all() and 2 * (steps > 1).sum() < len(steps)
    if (counted or even) and steps.sum() <= 100 * len(values):
        if (steps > 1).any():
            note(f"{name!r} skips some lines of the grid, whose cells are inactive.")
        width = 1 if counted else gaps.sum() / steps.sum()
        start = 0 if counted else centres[0] - width / 2
        number = np.append(0, steps.cumsum()).astype(np.int64)
        return number[index], start + width * np.arange(number[-1] + 2)
    if counted or repeats.min() < repeats.max() or repeats.max() == 1:
        raise ValueError(f"{name!r} does not follow a grid. Interpolate the points onto one.")
    note(f"{name!r} is unevenly spaced, so the cells' faces are put midway between the points.")
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return index, (padded[:-1] + padded[1:]) / 2
