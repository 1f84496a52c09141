"""What a problem asks of its mesh and its tags."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from apost.parallel import together
from apost.problem.data import Data

_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


def check_mesh(mesh: Mesh) -> None:
    """Refuse a mesh, or a build of PETSc, that apost does not work with."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError(
            f"apost needs PETSc with real double precision, not {np.dtype(PETSc.ScalarType)}. "
            "Use the real build of DOLFINx."
        )
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    names = [cell.name for cell in mesh.topology.entity_types[-1]]
    if len(names) > 1 or names[0] not in _CELLS:
        raise ValueError(f"Unsupported cell: {', '.join(names)}. Use one of {', '.join(_CELLS)}.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError("Unsupported mesh: a surface in space. Create a plane mesh with gdim=2.")
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError("The mesh must have float64 coordinates.")


def check_tags(mesh: Mesh, tags: MeshTags | None, dim: int, name: str) -> None:
    """Refuse tags that are not of this mesh's entities of this dimension."""
    if tags is not None and not isinstance(tags, MeshTags):
        raise TypeError(f"{name} must be MeshTags, not {type(tags).__name__}.")
    if tags is not None and (tags.dim != dim or tags.topology is not mesh.topology._cpp_object):
        raise ValueError(
            f"{name} must tag entities of dimension {dim} of this mesh. A submesh gets its "
            "parent's tags from dolfinx.mesh.transfer_meshtags_to_submesh."
        )


def check_connected(data: Data) -> None:
    """Refuse a piece of the mesh whose potential nothing fixes, unless it is the only piece."""
    pieces = data.topology.pieces
    if data.floating and pieces.global_size == 1:
        return
    fixed = (data.is_dirichlet | data.is_robin).any(axis=1) | (data.reaction_totals.values > 0)
    floating = pieces.combine(fixed) == 0
    with together(data.comm):
        if floating.any():
            place = data.geometry.place(floating.argmax())
            raise ValueError(
                f"The mesh is disconnected, or cut by seals, and its piece at {place} has no "
                "Dirichlet facet. Remove that piece, or give it a Dirichlet or Robin condition "
                "or a reaction."
            )
