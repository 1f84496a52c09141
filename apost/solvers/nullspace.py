"""Problems that fix their potential only up to a constant."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from apost.parallel import Array, Numbering, anywhere


def pinned(
    matrices: Array, groups: Numbering, floating: Array | bool, shifts: Array | None = None
) -> Array:
    """Cell matrices whose sum is regular on each floating group of cells. Collective.

    The group's largest shift is added to the first diagonal entry of its cell. For a load that sums
    to zero this picks, of the solutions that differ by a constant, the one that vanishes there.

    Args:
        matrices: The cell matrices. The constant function has a nonzero first coefficient.
        groups: The group of each cell.
        floating: For each cell, whether the constants are in the kernel of its group's matrix.
        shifts: A positive number for each cell; by default that diagonal entry.
    """
    if not anywhere(groups.comm, floating):
        return matrices
    shifts = matrices[:, 0, 0] if shifts is None else shifts
    numbers = np.arange(len(shifts)) * groups.comm.size + groups.comm.rank
    candidate = np.where(shifts == groups.combine(shifts, np.maximum), numbers, -1)
    result = matrices.copy()
    result[:, 0, 0] += shifts * (floating & (numbers == groups.combine(candidate, np.maximum)))
    return result


def regular(comm: MPI.Comm, matrices: Array, floating: bool, shifts: Array | None = None) -> Array:
    """The cell matrices, `pinned` if the whole domain is `floating`. Collective."""
    if not floating:
        return matrices
    everything = Numbering(comm, np.zeros(len(matrices), int), int(comm.rank == 0))
    return pinned(matrices, everything, True, shifts)
