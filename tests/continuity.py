"""Jumps across facets, measured with coordinates and DOLFINx's `eval` alone."""

import numpy as np

from apost.mesh.reference import tabulate


def _reference(vertices, points, element):
    """By Newton's method, the reference coordinates of each point in its cell."""
    found = np.full(points.shape, 0.3)
    for _ in range(15):
        table = tabulate(element, 1, found)[..., 0]
        x, *slopes = np.einsum("kpv,pvi->kpi", table, vertices)
        step = np.linalg.solve(np.stack(slopes, axis=2), (points - x)[..., None])[..., 0]
        found = (found + step).clip(-0.1, 1.1)
    return found


def largest_jump(function):
    """The largest jump of a scalar, or of a flux's normal part, over the function's largest value.

    At random points of each facet of each cell, it compares all cells that hold the point.
    """
    mesh = function.function_space.mesh
    dim, comm = mesh.topology.dim, mesh.comm
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    count = mesh.topology.index_map(dim).size_local
    vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], :dim]

    facets = np.array(element.entity_closure_dofs[dim - 1]).repeat(3, axis=0)
    corners = element.points[facets]
    edges = corners[:, 1:dim] - corners[:, :1]
    shares = np.random.default_rng(0).uniform(0.05, 0.95, (len(facets), 1, dim - 1))
    shares /= dim - 1 if len(element.points) == dim + 1 else 1
    table = element.tabulate(1, corners[:, 0] + (shares @ edges)[:, 0])[..., 0]
    x = (table[0] @ vertices).reshape(-1, dim)
    tangents = np.einsum("ptk,kpv,cvi->cpti", edges, table[1:], vertices).reshape(-1, dim - 1, dim)
    normals = np.linalg.svd(tangents)[2][:, -1]
    x, normals = (np.concatenate(comm.allgather(rows)) for rows in (x, normals))

    slack = 1e-8 * np.ptp(vertices, axis=1).max(axis=1, keepdims=True)
    low, high = vertices.min(axis=1) - slack, vertices.max(axis=1) + slack
    rows, cells = np.nonzero(((low <= x[:, None]) & (x[:, None] <= high)).all(axis=2))
    hats = tabulate(element, 0, _reference(vertices[cells], x[rows], element))[0, ..., 0]
    inside = (hats > -1e-10).all(axis=1)
    rows, cells = rows[inside], cells[inside].astype(np.int32)
    values = function.eval(np.pad(x[rows], ((0, 0), (0, 3 - dim))), cells, tol=1e-9, maxit=50)
    values = values.reshape(len(rows), function.function_space.value_size)
    values = np.vecdot(values, normals[rows]) if function.ufl_shape else values[:, 0]

    rows, values = (np.concatenate(comm.allgather(part)) for part in (rows, values))
    counts = np.bincount(rows, minlength=len(x))
    assert counts.min() >= 1 and counts.max() >= 2
    highest = np.full(len(x), -np.inf)
    np.maximum.at(highest, rows, values)
    return (highest[rows] - values).max() / np.abs(values).max()
