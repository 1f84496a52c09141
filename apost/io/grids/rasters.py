"""The formats of hydrogeology and geostatistics: ESRI rasters, MODFLOW arrays, GSLIB and SGeMS.

Each has a header of its own above a table of numbers. A header is blanked, not cut off, so that
messages have the file's line numbers.
"""

from __future__ import annotations

import re
from math import prod

import numpy as np

from apost.io.grids.columns import from_columns
from apost.io.grids.delimited import Table, parse
from apost.io.grids.grid import Grid
from apost.io.grids.lattice import Shape, checked_shape
from apost.io.grids.tables import arrange
from apost.io.reading import is_number, note, numbers
from apost.parallel import Array

_ESRI_KEY = re.compile(
    r"(?i)[\s,;\"]*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)"
    r"[ \t,;=\"]+([^\s;\"]*[^\s;,\"])[ \t,;\"]*(?=\n)"
)
_MODFLOW_RECORD = re.compile(
    r"(?im)^[ \t\"]*(INTERNAL|CONSTANT|OPEN/CLOSE|EXTERNAL"
    r"|\d+(?=[ \t]+\S+[ \t]*\([\dF]\S*\)))\b(.*)"
)
_GSLIB_COUNT = re.compile(r"(.*)\n\s*([1-9]\d{0,2})((?:[ \t,;]+[-+.\d][-+.\deE]*)*)[ \t,;]*\n")
_SGEMS_NO_DATA = -9966699


def is_esri(text: str) -> bool:
    """Whether the text begins as an ESRI ASCII raster does."""
    return _ESRI_KEY.match(text) is not None


def read_esri(text: str, shape: Shape | None, decimal: str | None) -> Grid:
    """The raster in its map coordinates. Its first row is the northern one."""
    header, end = {}, 0
    while line := _ESRI_KEY.match(text, end):
        header[line[1].lower()], end = _number(line[2]), line.end()
    size = [header.get(key, header.get("cellsize")) for key in ("dx", "dy")]
    counts = np.array([header.get("ncols", np.nan), header.get("nrows", np.nan)])
    if None in size or not ((counts % 1 == 0) & (counts < 2**62)).all():
        raise ValueError("an ESRI raster needs a cellsize, and whole numbers as ncols and nrows.")
    found = checked_shape(tuple(counts.astype(np.int64).tolist()))
    if shape not in (None, found):
        raise ValueError(f"the file's shape {found} differs from the shape {shape}.")
    values = _values(text, end, len(text), decimal, prod(found)).values
    if len(values) != prod(found):
        raise ValueError(f"there are {len(values)} values, but ncols x nrows is {prod(found)}.")
    k = values.reshape(found[::-1])[::-1]
    # Single precision rounds the usual marker, -3.4028235e38, in several ways.
    absent = np.isclose(k, header.get("nodata_value", -9999), rtol=1e-6, atol=0, equal_nan=True)
    origin = [
        header[f"{axis}llcenter"] - h / 2
        if f"{axis}llcenter" in header
        else header.get(f"{axis}llcorner", 0.0)
        for axis, h in zip("xy", np.array(size), strict=True)
    ]
    source = "an ESRI raster, first row north"
    return Grid(k, active=~absent, cell_size=size, origin=origin, source=source)


def is_modflow(text: str) -> bool:
    """Whether the control record of a MODFLOW array comes early in the text."""
    record = _MODFLOW_RECORD.search(text[:10_000])
    return record is not None and bool(
        re.match(r"(?i)[\s,;\"]*(?:$|[-+.\d]|FACTOR|IPRN)", record[2])
        or record[1].upper() == "OPEN/CLOSE"
    )


def read_modflow(text: str, shape: Shape | None, decimal: str | None) -> Grid:
    """One array, or one for each layer, times its factor. Its first row is the northern one."""
    records = list(_MODFLOW_RECORD.finditer(text))
    above = re.sub(r"[#!].*", "", text[: records[0].start()]).strip()
    if not re.fullmatch(r"(?i)(?:k|hk|k11)?\s*(?:layered)?", above):
        raise ValueError(
            f"{above[:40]!r} stands above a MODFLOW array. Of a package file, save the "
            "conductivity's array alone, from its INTERNAL or CONSTANT line on."
        )
    layers: list[Array] = []
    factors = []
    for record, end in zip(records, [*(r.start() for r in records[1:]), len(text)], strict=True):
        kind, factor = record[1].upper(), _factor(record[1].upper(), record[2])
        if kind == "CONSTANT":
            if re.sub(r"[#!].*", "", text[record.end() : end]).strip():
                raise ValueError("values or other arrays follow a CONSTANT. Save one array alone.")
            layers.append(np.array(factor))
            continue
        factors.append(factor or 1.0)  # MODFLOW takes 0 for no factor
        layout = shape and (shape if len(records) == 1 else shape[:2])
        table = _values(text, record.end(), end, decimal, prod(layout) if layout else 0)
        if layout and len(table.values) != prod(layout):
            raise ValueError(f"an array has {len(table.values)} values, not {prod(layout)}.")
        wrapped = re.search(r"\((\d+)", record[2])
        if not layout and (len(table.widths) == 1 or (wrapped and int(wrapped[1]) in table.widths)):
            raise ValueError("the array's lines may not be the grid's rows. Give the shape.")
        layers.append(factors[-1] * (arrange(table, layout)[0] if layout else table.rectangle()))
    layouts = {layer.shape for layer in layers} - {()}
    if shape is None and len(layouts) != 1:
        raise ValueError("the arrays do not tell the grid's shape. Give it.")
    if shape is None:
        note("each line of the MODFLOW array is taken for one row. If rows wrap, give the shape.")
        shape = (*layouts.pop()[::-1], len(layers))[: 2 + (len(layers) > 1)]
    if len(layers) not in (1, prod(shape[2:])):
        raise ValueError(f"there are {len(layers)} arrays, but the shape is {shape}.")
    each = shape[::-1] if len(layers) == 1 else shape[1::-1]
    k = np.reshape([np.broadcast_to(layer, each) for layer in layers], shape[::-1])
    times = "".join(f" times {factor:g}," for factor in dict.fromkeys(factors) if factor != 1)
    return Grid(k[..., ::-1, :], source=f"a MODFLOW array,{times} first row north")


def _factor(kind: str, options: str) -> float:
    """The factor or the constant in a control record, of MODFLOW 6 or of earlier versions."""
    if kind in ("OPEN/CLOSE", "EXTERNAL"):
        raise ValueError(
            f"the MODFLOW array is in another file ({kind}). Read that one, and apply its factor."
        )
    words = re.findall(r"(?:[^\s,;\"(]|(?<=\d),(?=\d))+", re.split(r"[#!(]", options.upper())[0])
    if words and words[0] not in ("FACTOR", "IPRN"):
        return _number(words[0])
    settings = dict(zip(words[::2], words[1::2], strict=False))
    if kind == "CONSTANT" or len(words) % 2 or set(settings) - {"FACTOR", "IPRN"}:
        raise ValueError(f"the MODFLOW record {kind + options[:40]!r} is not understood.")
    return _number(settings.get("FACTOR", "1"))


def gslib_names(text: str) -> tuple[list[str], int]:
    """The names in a GSLIB header, and where it ends; no names if the text has no such header."""
    names: list[str] = []
    if (header := _GSLIB_COUNT.match(text)) is None:
        return [], 0
    end = header.end()
    for _ in range(int(header[2])):
        line = re.compile(r"[\s\"]*([^\W\d].*)\n").match(text, end)
        if line is None or is_number(line[1].split()[0]):
            return [], 0
        names.append(line[1].strip(' \t,;"'))
        end = line.end()
    return names, end


def read_gslib(text: str, shape: Shape | None, decimal: str | None, column: str | None) -> Grid:
    """A title, the number of variables, their names, and a line for each cell.

    The shape may follow the number of variables, and the first centre and the cell size may follow
    that. SGeMS has it in the title instead, as (nx x ny x nz).
    """
    (names, end), header = gslib_names(text), _GSLIB_COUNT.match(text)
    assert header is not None
    extra = numbers(re.findall(r"[^\s,;]+", header[3]))
    if len(extra) not in (0, 3, 4, 9, 10) or (extra[:3] % 1).any():
        raise ValueError("after the number of variables, give nothing, or nx ny nz x y z dx dy dz.")
    title = re.search(r"\((\d+) *x *(\d+) *x *(\d+)\)", header[1])
    counts = tuple(map(int, title.groups() if title else extra[:3]))
    if counts and shape not in (None, counts, counts[: 2 + (counts[2] > 1)]):
        raise ValueError(f"the file's shape {counts} differs from the shape {shape}.")
    if counts and shape is None:
        shape = checked_shape(counts[: 2 + (counts[2] > 1)])
    table = _values(text, end, len(text), decimal, len(names) * prod(shape) if shape else 0)
    rows = table.values[:, None] if len(names) == 1 else table.rectangle()
    if rows.shape[1] != len(names):
        raise ValueError(
            f"there are {len(names)} variables, but {rows.shape[1]} columns of values."
        )
    rows = np.where(rows == _SGEMS_NO_DATA, np.nan, rows)
    grid = from_columns(rows, names, shape, column, "a GSLIB file").replace(depth=False)
    if len(extra) < 9:
        return grid
    centre, size = extra[3:9].reshape(2, 3)[:, : len(grid.shape)]
    return grid.replace(cell_size=size, origin=centre - size / 2)


def _number(word: str) -> float:
    return float(numbers([word.replace(",", ".")])[0])


def _values(text: str, start: int, end: int, decimal: str | None, count: int) -> Table:
    """The numbers in a part of the text, which must hold nothing else."""
    table = parse(
        "\n" * text.count("\n", 0, start) + text[start:end], decimal, (count,) * (count > 0)
    )
    if table.titles:
        raise ValueError(f"the line {' '.join(table.titles[0])[:40]!r} is not understood.")
    return table
