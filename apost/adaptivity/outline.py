"""The straight lines that a new mesh has to keep: conditions, tagged facets and interfaces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from apost.mesh.curved import cell_vertices
from apost.mesh.tags import tag_values
from apost.parallel import Array, Numbering, components, together
from apost.problem import Problem


class Outline(NamedTuple):
    """Lines that meet only at their ends. Rank 0 holds them all.

    Attributes:
        points: The ends of lines, shape (n, 2).
        lines: The two points of each line.
        sides: For each line, the global number of a side of the old mesh that lies on it.
        members: For each old side that the lines cover, its number and that of its line's side.
    """

    points: Array
    lines: Array
    sides: Array
    members: Array


def outline(problem: Problem, regions: Sequence[Array] = ()) -> Outline:
    """The outline of a problem on triangles, and of some regions. Collective.

    A region is an id per cell, or a mask of sides that have a condition.
    """
    data, topology = problem.data(), problem.topology.uncut
    comm, corners = topology.comm, topology.cell.facets
    masks = [
        p.sides for kind in (data.dirichlet, data.neumann, data.robin, data.barriers) for p in kind
    ]
    labels = np.zeros((*topology.boundary.shape, 2))
    labels[..., 0] = sum(number * sides for number, sides in enumerate(masks, start=1))
    for part in (region for region in regions if region.ndim == 2):
        labels[..., 0] = 2 * labels[..., 0] + part
    interfaces = _interfaces(problem, [region for region in regions if region.ndim == 1])
    kept = topology.boundary | problem.topology.conditioned | interfaces
    if problem.facet_tags is not None:
        labels[..., 1] = tag_values(topology, problem.facet_tags)
        kept |= np.abs(labels[..., 1]) < np.finfo(float).max

    numbers = topology.side_numbers
    kept &= numbers == topology.links.combine(numbers, np.minimum)
    columns = (
        topology.entities(0).indices[:, corners],
        cell_vertices(problem.mesh)[:, corners, :2],
    )
    vertices, x, labels, numbers = (on_root(comm, a[kept]) for a in (*columns, labels, numbers))
    with together(comm):
        return _join(vertices, x, labels, numbers, data.geometry.noise)


def on_root(comm: MPI.Comm, rows: Array) -> Array:
    """The rows of all ranks on rank 0, and none elsewhere. Collective."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def _interfaces(problem: Problem, regions: Sequence[Array]) -> Array:
    """The sides across which a tag, a well, a Function or a condition in the data may change."""
    data, values = problem.data(), [ids[:, None] for ids in regions]
    values += [numbers[:, None] for numbers in problem.completions.numbers.T]
    if problem.cell_tags is not None:
        values.append(tag_values(data.topology, problem.cell_tags))
    # Sets are sorted because all ranks have to take the same collective steps in the same order.
    functions = {u for e in data.expressions for u in extract_type(e, fem.Function)}
    for function in sorted(functions, key=fem.Function.count):
        space = function.function_space
        if space.ufl_element().embedded_superdegree > 0:
            return np.ones_like(data.topology.boundary)  # no other mesh could hold it exactly
        blocks = function.x.array.reshape(-1, space.dofmap.bs)
        values.append(blocks[space.dofmap.list[: data.num_cells]][:, None])

    middles = data.cell.vertices[data.cell.facets].mean(axis=1)
    near = middles + 1e-4 * (data.cell.centre - middles)
    in_cells = [e for e in (data.K, data.f, data.reaction, data.gravity) if e is not None]
    tests = {c.ufl_operands[0] for e in in_cells for c in extract_type(e, ufl.classes.Conditional)}
    for test in sorted(tests, key=str):
        if ufl.domain.extract_domains(test):
            values.append(data.all_cells.sample(ufl.conditional(test, 1, 0), near))

    found, links = np.zeros_like(data.topology.boundary), data.topology.links
    for value in values:
        changes = links.combine(value, np.minimum) != links.combine(value, np.maximum)
        found |= changes.any(axis=tuple(range(2, changes.ndim)))
    return found


def _join(vertices: Array, x: Array, labels: Array, sides: Array, noise: float) -> Outline:
    """Join facets that continue each other, with the same labels, where no third one meets them."""
    at_vertex = Numbering.from_keys(MPI.COMM_SELF, vertices)
    points = at_vertex.reduce(x, np.maximum)
    if len(np.unique(points, axis=0)) < len(points):
        raise ValueError('A mesh with a crack cannot be remeshed. Use strategy="cells".')
    away = x[:, ::-1] - x
    away /= np.linalg.norm(away, axis=2, keepdims=True)
    low, high = (at_vertex.combine(labels[:, None], op) for op in (np.minimum, np.maximum))
    passes = (at_vertex.combine(1) == 2) & (low == high).all(axis=2)
    passes &= np.linalg.norm(at_vertex.combine(away), axis=2) < 16 * noise
    line = components(Numbering.from_keys(MPI.COMM_SELF, vertices, where=passes))
    facet, end = np.nonzero(~passes)
    order = np.argsort(line[facet], kind="stable")
    used, lines = np.unique(at_vertex.indices[facet, end][order], return_inverse=True)
    line_sides = sides[facet[order][::2]]
    members = np.column_stack([sides, line_sides[line]])
    return Outline(points[used], lines.reshape(-1, 2), line_sides, members)
