"""Which cells a straight piece of a well passes, and the well index of each.

A cell T that holds the length L of a well of radius r takes the flow WI (u_well - mean of u in T),

    WI = 2 pi k L / ln(r_0 / r).

Here k is the permeability across the well. If the flow is spread evenly over the section of the
well's cells, then the mean of u there is what the radial solution has at r_0, the section's
geometric mean distance from itself. Both radii are measured in the metric of K.
"""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.linalg import null_space

from apost.mesh.geometry import EPSILON, Geometry, det
from apost.parallel import Array

#: r_0 over the sum of the section's two principal standard deviations. It is exact for a square,
#: whose r_0 is 0.44705 h, and within 0.6 % for rectangles and ellipses, and 2.5 % for triangles.
_MEAN_DISTANCE = 0.44705 * np.sqrt(3)
#: Cells whose centre is within so many radii of the axis join the well, so that r_0 exceeds r.
_REACH = 5.0
#: A cell that holds less of the well than this share of its own length is only grazed.
_GRAZED = 1e-5


class Segment(NamedTuple):
    """The points origin + t axis, for t between the two `ends`.

    In two dimensions the axis is zero, and the ends are 0 and 1: a layer of unit thickness.
    """

    origin: Array
    axis: Array
    ends: tuple[float, float]
    radius: float


class Perforations(NamedTuple):
    """A segment's owned cells, with the well index of each; and its range of t in the mesh."""

    cells: Array
    indices: Array
    ends: Array | None


def perforate(comm: MPI.Comm, geometry: Geometry, K: Array, segment: Segment) -> Perforations:
    """The cells of a segment. Those that meet on its axis share it, by their sections. Collective.

    Args:
        comm: The ranks.
        geometry: The mesh's geometry.
        K: The permeability at each cell's centre: shape (cells, dim, dim) or (cells, 1, 1).
        segment: The piece of the well.
    """
    dim = geometry.cell.dim
    across = null_space(segment.axis[None])  # (dim, 2): coordinates in the section
    cells, *own = _cells_along(geometry, segment, across)
    K = K[cells] * np.eye(dim) if K.shape[1] == 1 else K[cells]
    own += [_section_moments(geometry, cells, segment.origin, across), across.T @ K @ across]
    own += [geometry.volumes[cells], np.full(len(cells), comm.rank)]
    # A well has few cells, so each rank computes the indices of all.
    chords, extents, on_axis, moments, K_across, volumes, ranks = (
        np.concatenate(rows) for rows in zip(*comm.allgather(own), strict=True)
    )
    if not on_axis.any():
        return Perforations(cells[:0], np.zeros(0), None)

    heights = extents[:, 1] - extents[:, 0]
    areas = volumes / heights
    in_cells, all_areas = _stacked(chords, 1.0 * on_axis) > 0.5, _stacked(chords, areas)
    lengths = areas * _integrals(chords, in_cells / np.where(in_cells, all_areas, 1))

    # A cell's section is that of all the well's cells beside it, weighted by their lengths.
    beside = _integrals(extents, _stacked(extents, (lengths / heights)[:, None, None] * moments))
    used = lengths > _GRAZED**2 * heights
    beside, K_across = beside[used] / beside[used, :1, :1], K_across[used]
    covariance = beside[:, 1:, 1:] - beside[:, 1:, :1] * beside[:, :1, 1:]
    r_0 = _MEAN_DISTANCE * _sum_of_semiaxes(K_across, covariance)
    r = segment.radius * _sum_of_semiaxes(K_across, np.eye(2)) / 2
    with np.errstate(divide="ignore"):
        index = 2 * np.pi * np.sqrt(det(K_across)) * lengths[used] / np.log(r_0 / r)
    mine = ranks == comm.rank
    ends = np.array([chords[on_axis].min(), chords[on_axis].max()])
    return Perforations(cells[used[mine]], index[mine[used]], ends)


def _cells_along(
    geometry: Geometry, segment: Segment, across: Array
) -> tuple[Array, Array, Array, Array]:
    """The owned cells that the axis passes, or that are within reach of it.

    Returns:
        The cells; the range of t in which each holds the axis, or its parallel through the cell's
        centre; the range of t of the whole cell; and whether it holds the axis itself.
    """
    origin, axis, (first, last), radius = segment
    offsets = geometry.midpoints - origin
    distance, t = np.linalg.norm(offsets @ across, axis=1), offsets @ axis
    cells = np.flatnonzero(
        (distance <= geometry.diameters + _REACH * radius)
        & (np.abs(t - t.clip(first, last)) <= geometry.diameters)
    )
    t = (geometry.origin[cells, None] - origin + geometry.vertices[cells]) @ axis
    extents = np.column_stack([t.min(axis=1), t.max(axis=1) if axis.any() else t[:, 0] + 1])
    least = _GRAZED * np.minimum(extents[:, 1] - extents[:, 0], last - first)

    own, parallel = (
        _chords(geometry, cells, _straightened(geometry, cells, point, axis), axis).clip(
            first, last
        )
        for point in (origin, origin + offsets[cells] @ across @ across.T)
    )
    on_axis = own[:, 1] - own[:, 0] > least
    near = (distance[cells] <= _REACH * radius) & (parallel[:, 1] - parallel[:, 0] > least)
    chords = np.where(near[:, None], parallel, own)
    return tuple(rows[on_axis | near] for rows in (cells, chords, extents, on_axis))


def _straightened(geometry: Geometry, cells: Array, points: Array, axis: Array) -> Array:
    """The points of lines, each moved as its cell is there if that loses its curved sides."""
    if not geometry.curved[cells].any():
        return points
    cell, vertices = geometry.cell, geometry.vertices[cells]
    beside = points + np.outer((geometry.midpoints[cells] - points) @ axis, axis)
    target, bulge = (beside - geometry.origin[cells])[:, None], np.zeros(())
    for _ in range(30):  # a fixed point: the map takes x to the target, if that lies in the cell
        x = cell.locate(vertices, target - bulge)
        bulge = geometry.maps.positions(x, cells) - cell.map(vertices, x)
    return points - bulge[:, 0]


def _chords(geometry: Geometry, cells: Array, points: Array, axis: Array) -> Array:
    """The range of t for which point + t axis lies below all of a cell's facets: (cells, 2)."""
    count = len(geometry.cell.facets)
    sides = np.repeat(cells, count), np.tile(np.arange(count), len(cells))
    normals = geometry.area_vectors(*sides).reshape(len(cells), count, len(axis))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    centres = geometry.facet_vertices(*sides).mean(axis=1).reshape(normals.shape)
    slack = 1e-9 * geometry.thickness[cells] + 16 * EPSILON * np.abs(points).max(axis=-1)
    depth = np.vecdot(centres - (points - geometry.origin[cells])[:, None], normals)
    depth, slope = depth + slack[:, None], normals @ axis
    crossing = depth / np.where(slope == 0, 1, slope)
    enters = np.where(slope < 0, crossing, np.where((slope == 0) & (depth < 0), np.inf, -np.inf))
    return np.column_stack([enters.max(axis=1), np.where(slope > 0, crossing, np.inf).min(axis=1)])


def _section_moments(geometry: Geometry, cells: Array, origin: Array, across: Array) -> Array:
    """Each cell's mean of p p^T, for p = (1, the two coordinates across the well)."""
    points, weights = geometry.cell.rule(2)
    weights = weights * np.abs([det(geometry.jacobian(point, cells)) for point in points]).T
    vertices = geometry.origin[cells, None] - origin + geometry.vertices[cells]
    y = geometry.cell.hats(points)[0] @ vertices @ across
    p = np.pad(y, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    return p.mT @ (p * (weights / weights.sum(axis=1, keepdims=True))[..., None])


def _stacked(ranges: Array, values: Array) -> Array:
    """Between each two consecutive ends of ranges, the sum of the values of those that hold it."""
    ends, position = np.unique(ranges, return_inverse=True)
    steps = np.zeros((len(ends), *values.shape[1:]))
    np.add.at(steps, position[:, 0], values)
    np.subtract.at(steps, position[:, 1], values)
    return steps.cumsum(axis=0)[:-1]


def _integrals(ranges: Array, function: Array) -> Array:
    """The integral over each range of a function that is given as `_stacked` gives it."""
    ends, position = np.unique(ranges, return_inverse=True)
    primitive = np.cumulative_sum((function.T * np.diff(ends)).T, axis=0, include_initial=True)
    return primitive[position[:, 1]] - primitive[position[:, 0]]


def _sum_of_semiaxes(K: Array, ellipse: Array) -> Array:
    """The sum of the roots of the two eigenvalues of K^-1 times the ellipse's matrix."""
    matrix = np.linalg.inv(K) @ ellipse
    return np.sqrt(np.einsum("cii->c", matrix) + 2 * np.sqrt(det(matrix)))
