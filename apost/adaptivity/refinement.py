"""Refining the cells that a user has marked."""

from __future__ import annotations

from typing import Any

from dolfinx.mesh import Mesh

from apost.adaptivity.marking import as_mask
from apost.mesh.refinement import check_refinable, split
from apost.mesh.topology import Topology
from apost.parallel import together
from apost.problem import Problem
from apost.problem.transfer import Transfer


def refine(mesh: Mesh | Problem, marked: Any) -> tuple[Mesh, Transfer]:
    """Split the marked cells, and share the new mesh evenly among the ranks. Collective.

    Triangles and tetrahedra are split by DOLFINx, with as many neighbours as keep the mesh
    conforming. Quadrilaterals are split in four and hexahedra in eight, and so are their
    coarser neighbours. apost's methods handle the hanging nodes; DOLFINx's own assembly takes
    their facets for boundary.

    Args:
        mesh: A mesh; curved cells keep their shape. Given a `Problem` in its place, the two cells
            of a facet with an interior condition are split alike, as that condition needs.
        marked: A mask of the owned cells, or their indices.

    Returns:
        The new mesh, and the `Transfer` that carries data over to it.
    """
    check_refinable(mesh.mesh if isinstance(mesh, Problem) else mesh)
    topology = mesh.topology if isinstance(mesh, Problem) else Topology(mesh)
    with together(topology.comm):
        mask = as_mask(marked, topology.num_cells)
    transfer = Transfer(split(topology, mask))
    return transfer.mesh, transfer
