"""Reading permeability on a Cartesian grid from a file of any supported kind."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Sequence
from math import prod
from pathlib import Path

from mpi4py import MPI

import numpy as np

from apost.io.grids.eclipse import is_deck, read_deck
from apost.io.grids.grid import Grid
from apost.io.grids.lattice import checked_shape
from apost.io.grids.tables import read_table
from apost.io.reading import decode, read_bytes, reporting, suffix


def read_permeability(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    *,
    decimal: str | None = None,
    ignore: Iterable[str] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Grid:
    """Read SPE10's ``spe_perm.dat``, a ``.npy`` array, a table, or an Eclipse file. Collective.

    The file may be gzipped. Values run along x first, then y, then z, and keep their units.

    Args:
        path: The file. Only the first rank reads it, and all ranks get the grid.
        shape: The number of cells along x, y and perhaps z, if the file does not tell.
        decimal: A table's decimal mark, ``"."`` or ``","``, if the file leaves it in doubt.
        ignore: Eclipse keywords to pass over, although they would change the answer.
        comm: The ranks that call this function.

    Raises:
        ValueError: If the file is malformed or ambiguous, or holds what a `Grid` cannot.
    """
    path, grid = Path(path), None
    with reporting(comm, path):
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {decimal!r}. Give '.' or ','.")
        counts = None if shape is None else checked_shape(shape)
        ignored = {word.upper() for word in ([ignore] if isinstance(ignore, str) else ignore)}
        if comm.rank == 0:
            data = read_bytes(path)
            if data.startswith(np.lib.format.MAGIC_PREFIX):
                grid = _read_array(data, counts)
            elif is_deck(text := decode(data)):
                grid = read_deck(path, text, counts, ignored)
            else:
                grid = read_table(text, counts, decimal, stream=suffix(path) == ".dat")
    return grid if comm.size == 1 and grid else comm.bcast(grid)


def _read_array(data: bytes, shape: tuple[int, ...] | None) -> Grid:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy's header parser lets several kinds through.
        raise ValueError(f"this is not a whole .npy array of numbers ({error}).") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"the array has type {array.dtype}. Save real numbers.")
    if shape is None:
        return Grid(*array) if array.ndim == 4 and len(array) == 3 else Grid(array)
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
    return Grid(*fields)
