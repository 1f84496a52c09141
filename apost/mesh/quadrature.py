"""Sampling UFL expressions, and raising a quadrature rule until two rules agree.

A rule is named by `n`, its number of points per axis. Every function here is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.linalg import block_diag
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from apost.mesh.compile import compile_at
from apost.mesh.reference import ReferenceCell, reference_cell
from apost.parallel import Array, anywhere, total

#: The points of this rule lie less than a tenth of a cell apart.
PROBE = 17
#: Boundary facets are few, so their rules start dense.
FACET_RULES = [12, PROBE, 48, 65]
#: The rules that follow the first two on cells, by dimension.
_LATER = {2: (9, PROBE, 32, 48, 65), 3: (9, PROBE, 24)}
#: How many numbers a chunk of cells may take, so that it stays in the cache.
_CHUNK = 2**19


def chunks(count: int, cost: int) -> Iterator[slice]:
    """Split `count` items of `cost` numbers each; there is always at least one chunk."""
    step = max(_CHUNK // max(cost, 1), 16)
    return (slice(i, min(i + step, count)) for i in range(0, max(count, 1), step))


def is_cellwise_constant(expression: Expr) -> bool:
    """Whether the expression is made of numbers, Constants and DG0 Functions alone."""
    return all(
        t.ufl_element().embedded_superdegree == 0
        if isinstance(t, fem.Function)
        else not isinstance(t, ufl.classes.GeometricQuantity)
        for t in traverse_unique_terminals(expression)
    )


def sample(
    mesh: Mesh, expression: Expr, points: Array, cells: Array, digest: Callable[[Array], Array]
) -> Array:
    """`digest` of the values (cells, points, ...) at reference points, a chunk at a time."""
    evaluate = compile_at(mesh, expression, points)
    return np.concatenate([digest(evaluate(cells[c])) for c in chunks(len(cells), len(points))])


class SideValues(NamedTuple):
    """A scalar on sides, at points that follow the cell's own orientation of the facet.

    Attributes:
        values: One row per side.
        area: The area element, whose mean over the reference facet is the facet's area.
        nearby: The range of values on all facets of the cell, which scales their round-off.
    """

    values: Array
    area: Array
    nearby: Array


def sample_sides(
    mesh: Mesh, expression: Expr, points: Array, sides: tuple[Array, ...], margin: float = 0.0
) -> SideValues:
    """A scalar, which may hold the `FacetNormal`, at points of the reference facet.

    `sides` holds their cells and their facets. The points are moved by the share `margin` towards
    the cell's centre.
    """
    cell, (cells, facets) = reference_cell(mesh.topology.cell_name()), sides
    normal = fem.Constant(mesh, np.zeros(cell.dim))
    area = abs(ufl.JacobianDeterminant(mesh)) * ufl.JacobianInverse(mesh).T * normal
    size = ufl.sqrt(ufl.dot(area, area))
    lowered = ufl.algorithms.expand_derivatives(expression)
    pair = ufl.as_vector([ufl.replace(lowered, {ufl.FacetNormal(mesh): area / size}), size])
    evaluate = compile_at(mesh, pair, cell.inside(cell.embed(points, cell.facets), margin))
    result, nearby = np.empty((len(cells), len(points), 2)), np.empty(len(cells))
    for facet, normal.value in enumerate(cell.normals):
        rows = np.flatnonzero(facets == facet)
        own = slice(facet * len(points), (facet + 1) * len(points))
        for chunk in chunks(len(rows), len(points) * len(cell.facets)):
            values = evaluate(cells[rows[chunk]])
            result[rows[chunk]] = values[:, own]
            nearby[rows[chunk]] = np.ptp(np.nan_to_num(values[..., 0], posinf=0, neginf=0), axis=1)
    return SideValues(result[..., 0], result[..., 1], nearby)


def ladder(n: int, dim: int) -> list[int]:
    """The rules to try in turn, from `n` on."""
    return [n, n + 1] + [m for m in _LATER[dim] if m > n + 2 or m == PROBE > n + 1]


def stack(cell: ReferenceCell, rules: Sequence[int]) -> tuple[Array, Array]:
    """The points of several rules, to be compiled as one, and a row of weights for each rule."""
    points, weights = zip(*map(cell.rule, rules), strict=True)
    return np.vstack(points), block_diag(*weights)


def in_turn(evaluate: Callable[[int, Array], Array]) -> Callable[[Sequence[int], Array], Array]:
    """What `settle` takes, from a function that evaluates one rule at a time."""
    return lambda rules, items: np.stack([evaluate(n, items) for n in rules], axis=1)


def size(rows: Array) -> Array:
    """The largest magnitude in each row."""
    columns = np.abs(rows.T, order="C")  # many times faster than reducing along short rows
    return columns.max(axis=tuple(range(rows.ndim - 1)), initial=0)


class Settled(NamedTuple):
    """The last rule's values, how far they moved from the rule before, and if that is small."""

    values: Array
    change: Array
    agreed: bool


def settle(
    comm: MPI.Comm,
    evaluate: Callable[[Sequence[int], Array], Array],
    count: int,
    rules: list[int],
    *,
    rtol: float,
    floor: Array | float = 0.0,
    suspect: Array | bool = False,
    slack: float = 10.0,
) -> Settled:
    """Evaluate with ever finer rules, on those items where the last two rules still differ.

    Args:
        comm: The communicator.
        evaluate: Maps some rules and item numbers to values of shape (items, rules, ...).
        count: The number of items on this rank.
        rules: The rules to try. A single rule is taken to be exact.
        rtol: The change allowed, relative to the item's values plus their mean over all items.
        floor: A change, per item, that round-off explains.
        suspect: Items on which no rule coarser than `PROBE` is believed.
        slack: When the rules run out, the changes may add up to this many tolerances.
    """
    pending = np.arange(count, dtype=np.int32)
    first = evaluate(rules[:2], pending)
    values, change = first[:, 0].copy(), np.zeros(count)
    for n in rules[1:]:
        finer = (first if n == rules[1] else evaluate([n], pending))[:, -1]
        change[pending], values[pending] = size(finer - values[pending]), finer
        sizes = size(values)
        tolerance = rtol * (sizes + total(comm, sizes) / max(total(comm, count), 1)) + floor
        pending = pending[((change > tolerance) | (suspect & (n < PROBE)))[pending]]
        if not anywhere(comm, len(pending)):
            return Settled(values, change, True)
    agreed = len(rules) == 1 or total(comm, change) <= slack * total(comm, tolerance)
    return Settled(values, change, agreed)
