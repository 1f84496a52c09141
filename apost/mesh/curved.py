"""Curved meshes as images of straight ones, and the meshes that have lost their curves.

The *chart* of a curved mesh is a straight mesh with the same topology. Cells are split, nested and
searched there, and the children are then bent by the map of their parent. So the domain stays what
it is, and a polynomial on the parent's reference cell is one on the child's.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from apost.mesh.maps import CellMaps
from apost.mesh.quadrature import chunks
from apost.mesh.reference import det, reference_cell
from apost.parallel import Array, Numbering, anywhere

#: What a result says of a mesh for which `why_flattened` has a reason.
FLATTENED = "flattened: this is for straight sides in the place of the curved ones"

_CHARTS: WeakKeyDictionary[Mesh, Mesh] = WeakKeyDictionary()
_FLATTENED: WeakKeyDictionary[Mesh, str] = WeakKeyDictionary()


def map_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element of the map from the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def cell_nodes(mesh: Mesh) -> Array:
    """The three coordinates of each owned cell's nodes, vertices first."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]


def charted(mesh: Mesh) -> Mesh:
    """A mesh whose vertices are those of the chart: itself, unless it is curved and was refined."""
    return _CHARTS.get(mesh, mesh)


def chart(mesh: Mesh) -> Mesh:
    """The chart. That of a straight mesh is the mesh itself. Collective."""
    if map_element(mesh := charted(mesh)).degree == 1:
        return mesh
    return fem.interpolate_geometry(mesh, fem.coordinate_element(mesh.topology.cell_type, 1))


def cell_vertices(mesh: Mesh) -> Array:
    """The three coordinates, in the chart, of each owned cell's vertices."""
    return cell_nodes(charted(mesh))[:, : len(basix.geometry(mesh.basix_cell()))]


def has_chart(mesh: Mesh) -> bool:
    """Whether the vertices of each curved cell span a convex cell that is not flat. Collective."""
    if map_element(mesh).degree == 1:
        return True
    cell = reference_cell(mesh.topology.cell_name())
    x = cell_vertices(mesh)[..., : cell.dim]
    J = cell.jacobians(x, np.broadcast_to(cell.vertices, x.shape))
    sines = det(J / np.linalg.norm(J, axis=2, keepdims=True))
    return not anywhere(mesh.comm, ~(sines * np.sign(sines[:, :1]) > 1e-12))


def with_nodes(
    like: Mesh, element: basix.finite_element.FiniteElement, nodes: Array
) -> tuple[Mesh, Array]:
    """The mesh with the same topology, and these nodes (owned cells, nodes, 3). Collective.

    It also returns by how much each cell's nodes gave way to those of its neighbours.
    """
    mesh = fem.interpolate_geometry(like, fem.coordinate_element(element))
    geometry, index_map = mesh.geometry, mesh.geometry.index_map()
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    of_cells = Numbering(
        mesh.comm, numbers[geometry.dofmaps[0][: len(nodes)]], index_map.size_local
    )
    owned = of_cells.reduce(nodes, np.maximum)
    geometry.x[:] = Numbering(mesh.comm, numbers, index_map.size_local).gather(owned)
    return mesh, np.abs(cell_nodes(mesh) - nodes).max(axis=(1, 2))


def bend(source: Mesh, refined: Mesh, parents: Array) -> Mesh:
    """The refinement of `source`, from that of its chart. Collective.

    Args:
        source: A mesh, straight or curved.
        refined: The refined chart.
        parents: For each of its owned cells, the global number of a cell of `source`.
    """
    declare_flattened(refined, why_flattened(source))
    if (element := map_element(source)).degree == 1:
        return refined
    cell, outer = reference_cell(source.topology.cell_name()), cell_vertices(source)
    of_parents = Numbering(source.comm, parents, len(outer))

    def straight_nodes(vertices: Array) -> Array:
        return vertices[:, :1] + cell.hats(element.points)[0] @ (vertices - vertices[:, :1])

    bulge = CellMaps(element, of_parents.gather(cell_nodes(source) - straight_nodes(outer)))
    outer, inner = of_parents.gather(outer), cell_vertices(refined)
    nodes = straight_nodes(inner)
    for rows in chunks(len(nodes), element.dim**2):
        corners = cell.locate(outer[rows, :, : cell.dim], inner[rows, :, : cell.dim])
        nodes[rows] += bulge.positions(straight_nodes(corners), rows)
    mesh, _ = with_nodes(refined, element, nodes)
    _CHARTS[mesh] = refined
    return mesh


def restrict(source: Mesh, submesh: Mesh, parents: Array) -> None:
    """Give a submesh its part of the chart, from the global numbers of its cells. Collective."""
    declare_flattened(submesh, why_flattened(source))
    if source in _CHARTS:
        vertices = cell_vertices(source)
        own = Numbering(source.comm, parents, len(vertices)).gather(vertices)
        _CHARTS[submesh], _ = with_nodes(submesh, map_element(_CHARTS[source]), own)


def declare_flattened(mesh: Mesh, reason: str | None) -> None:
    """Say that a straight mesh stands for one with curved cells, if there is a reason."""
    if reason:
        _FLATTENED[mesh] = reason


def why_flattened(mesh: Mesh) -> str | None:
    """Why this mesh has straight sides in the place of the user's curved ones; or None."""
    return _FLATTENED.get(mesh)
