"""Reading meshes and permeability fields, and writing results."""

from apost.io.grids.grid import Grid
from apost.io.grids.gridmesh import GridMesh
from apost.io.grids.read import read_permeability
from apost.io.meshes.read import read_mesh
from apost.io.meshes.tagged import TaggedMesh
from apost.io.results.write import write_fields, write_history, write_summary

__all__ = [
    "Grid",
    "GridMesh",
    "TaggedMesh",
    "read_mesh",
    "read_permeability",
    "write_fields",
    "write_history",
    "write_summary",
]
