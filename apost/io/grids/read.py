"""Reading permeability on a grid from a file of any supported kind."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Iterable, Sequence
from math import prod
from pathlib import Path

from mpi4py import MPI

import numpy as np

from apost.io.grids import rasters
from apost.io.grids.eclipse import is_deck, read_deck
from apost.io.grids.grid import Grid
from apost.io.grids.lattice import Shape, checked_shape
from apost.io.grids.reservoir import reservoir_grid
from apost.io.grids.tables import read_table
from apost.io.reading import decode, read_bytes, reporting, suffix

_AS_RASTER = "Export it as an ESRI ASCII raster (gdal_translate -of AAIGrid)."
_AS_DECK = "Export the grid and its properties as GRDECL text."
#: Formats that are not read: how they begin, and what to do instead.
_FOREIGN = {
    "a Surfer grid": (r"\s*\"?DSAA|DSBB|DSRB", _AS_RASTER),
    "a GeoTIFF": (r"II[*+]\0|MM\0[*+]", _AS_RASTER),
    "a GRASS raster": (r"(?i)\s*(?:north|proj):\s", _AS_RASTER),
    "a ZMAP grid": (r"(?i)(?:!.*\n)*@.*,\s*GRID", _AS_RASTER),
    "an IRAP surface": (r"\s*-996\s", _AS_RASTER),
    "Eclipse output (EGRID, GRID or INIT)": (r"\0\0\0\x10[A-Z]|\s*'\w+ *' +\d+ +'INTE'", _AS_DECK),
    "a ROFF file": (r"roff-(?:asc|bin)", _AS_DECK),
    "HDF5 or NetCDF": (r"\x89HDF|CDF[\x01\x02\x05]", "Save the array with numpy.save."),
    "a MATLAB file": (r"MATLAB \d", "Save the array with writematrix or numpy.save."),
    "a mesh or an XML file": (
        r"\s*(?:\$MeshFormat|# vtk DataFile|<\?xml|<VTKFile|<Xdmf)",
        "Read a mesh with read_mesh, or under [mesh] in a case file.",
    ),
}


def read_permeability(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    *,
    decimal: str | None = None,
    column: str | None = None,
    ignore: Iterable[str] = (),
    throws: str = "refuse",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Grid:
    """Read a table, a ``.npy`` array, or an Eclipse, ESRI, MODFLOW or GSLIB file. Collective.

    The format is found from the contents, which may be gzipped. Values keep their units.

    Args:
        path: The file. Only the first rank reads it, and all ranks get the grid.
        shape: The number of cells along x, y and perhaps z, if the file does not tell.
        decimal: A table's decimal mark, ``"."`` or ``","``, if the file leaves it in doubt.
        column: The heading of the permeability, if a table leaves it in doubt.
        ignore: Eclipse keywords to pass over, although they would change the answer.
        throws: Whether to ``"refuse"`` or to ``"seal"`` the faces of a corner-point grid that do
            not match their neighbours'.
        comm: The ranks that call this function.

    Raises:
        ValueError: If the file is malformed or ambiguous, or holds what a `Grid` cannot.
    """
    path, grid = Path(path), None
    with reporting(comm, path):
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {decimal!r}. Give '.' or ','.")
        if throws not in ("refuse", "seal"):
            raise ValueError(f"throws is {throws!r}. Give 'refuse' or 'seal'.")
        counts = None if shape is None else checked_shape(shape)
        ignored = {word.upper() for word in ([ignore] if isinstance(ignore, str) else ignore)}
        if comm.rank == 0:
            grid = _read(path, counts, decimal, column, ignored, throws == "seal")
    return grid if comm.size == 1 and grid else comm.bcast(grid)


def _read(
    path: Path,
    shape: Shape | None,
    decimal: str | None,
    column: str | None,
    ignore: set[str],
    seal: bool,
) -> Grid:
    data = read_bytes(path)
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return Grid(*_read_array(data, shape), source="a NumPy array")
    _refuse_foreign(data[:2000].decode("latin-1"))
    text = decode(data)
    _refuse_foreign(text[:2000])
    if is_deck(text):
        grid = reservoir_grid(read_deck(path, text, shape, ignore), seal)
        return grid.layer(1) if shape and len(shape) == 2 else grid
    if rasters.is_esri(text):
        return rasters.read_esri(text, shape, decimal)
    if rasters.gslib_names(text)[0]:
        return rasters.read_gslib(text, shape, decimal, column)
    if rasters.is_modflow(text):
        return rasters.read_modflow(text, shape, decimal)
    return read_table(text, shape, decimal, column, stream=suffix(path) == ".dat")


def _refuse_foreign(start: str) -> None:
    for name, (pattern, advice) in _FOREIGN.items():
        if re.match(pattern, start):
            raise ValueError(f"this is {name}, which is not read as a grid. {advice}")


def _read_array(data: bytes, shape: Shape | None) -> np.ndarray:
    """One field, or one for each axis."""
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy's header parser lets several kinds through.
        raise ValueError(f"this is not a whole .npy array of numbers ({error}).") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"the array has type {array.dtype}. Save real numbers.")
    if shape is None:
        return array if array.ndim == 4 and len(array) == 3 else array[None]
    dim, layout = len(shape), shape[::-1]
    if array.size not in (prod(shape), dim * prod(shape)):
        raise ValueError(
            f"the array has {array.size} values, but the shape {shape} needs {prod(shape)}, "
            f"or {dim * prod(shape)} with a permeability for each axis."
        )
    fields = array.reshape(-1, *layout)
    if array.squeeze().ndim > 1 and array.squeeze().shape != fields.squeeze().shape:
        raise ValueError(
            f"the array has shape {array.shape}, but x runs along the last index, so a grid of "
            f"shape {shape} needs {layout} or {(dim, *layout)}. Save it transposed."
        )
    return fields
