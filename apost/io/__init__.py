"""Reading meshes and permeability fields, and writing results."""

from apost.io.grid import Grid, GridMesh
from apost.io.meshes import read_mesh
from apost.io.permeability import read_permeability
from apost.io.results import write_fields, write_history, write_summary
from apost.io.tagged import TaggedMesh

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
