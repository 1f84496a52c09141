"""Sharing the cells of a new mesh among the ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx
from dolfinx.mesh import GhostMode, create_cell_partitioner


def partitioner(
    comm: MPI.Comm, ghosts: GhostMode = GhostMode.shared_facet
) -> Callable[..., Any] | None:
    """DOLFINx's partitioner of cells; None for one rank.

    It is PT-Scotch where DOLFINx has that. ParMETIS, its default, fails where no cell has a
    neighbour, and on some other small meshes.
    """
    if comm.size == 1:
        return None
    choose = dolfinx.graph.partitioner_scotch if dolfinx.has_ptscotch else dolfinx.graph.partitioner
    return create_cell_partitioner(choose(), ghosts, 2)
