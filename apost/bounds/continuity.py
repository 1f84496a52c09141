"""Checking that the Dirichlet data is continuous. If it is not, no solution has finite energy."""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.bounds.hanging import DirichletLines
from apost.bounds.norms import Reasons
from apost.mesh.entities import Entities
from apost.mesh.geometry import EPSILON
from apost.parallel import Array, anywhere, largest
from apost.problem import Data
from apost.proof.boxes import Boxes
from apost.proof.continuity import jump_inside, step_at_kink
from apost.proof.evaluation import Evaluator, margin_of
from apost.proof.integration import Integrals, integrate
from apost.proof.translation import NoRule
from apost.spaces.bases import PotentialBasis, potential_basis

#: The two values of u_D on an edge are compared through their moments up to this degree.
_MOMENTS = 4


def jump_tolerance(data: Data, basis: PotentialBasis) -> float:
    """The difference between values of u_D, or of u_D and s, that is round-off. Collective.

    It is taken from u_D alone, at the nodes of the basis of s among other points, so that no s
    can widen it.
    """
    values = data.dirichlet_range
    at_nodes = largest(data.comm, np.abs(data.dirichlet_values(basis.facet_points)))
    return 1e-12 * values.variation + 100 * max(values.round_off, EPSILON * at_nodes)


def check_continuity(
    data: Data, s: fem.Function, lines: DirichletLines | None, tolerance: float
) -> Reasons:
    """Why u_D is not continuous, or not equal to s at the vertices. Collective.

    With `lines`, the vertices that hang on them are exempt.
    """
    # A condition may switch anywhere in the margin around a vertex or an edge.
    slack = margin_of(data.geometry) * data.dirichlet_range.variation
    try:
        place = _in_facets(data, _at_vertices(data, s), lines, tolerance, slack)
        if data.cell.dim == 3 and not place:
            place = _on_edges(data, lines, tolerance + slack)
    except NoRule as name:
        return {"u_D": f"u_D holds {name}, for which no proof is known"}
    if not place:
        return {}
    ending = (
        "or ends at a hanging node" if data.topology.hanging else "so no solution has finite energy"
    )
    return {"continuity": f"the Dirichlet data jumps in {place}, {ending}"}


def _at_vertices(data: Data, s: fem.Function) -> fem.Function:
    """A Function that is s at the Dirichlet vertices, without the round-off of its other values."""
    basis = potential_basis(data.cell, 1)
    values = np.where(data.is_dirichlet @ basis.on_facet, data.spaces.values(s, basis.nodes), 0)
    return data.spaces.write("DG", 1, values, "vertex_values")


def _in_facets(
    data: Data, s: fem.Function, lines: DirichletLines | None, tolerance: float, slack: float
) -> str | None:
    """A place where u_D jumps inside a facet, or where its limit at a vertex is not that of s."""
    for mask, u_D in data.dirichlet:
        sides = data.sides(mask)
        mismatch = Evaluator(sides, u_D - s)
        whole = Boxes.whole(np.arange(len(sides)), sides.shape.dim)
        limits = np.abs(mismatch.values(whole, np.array([0.0, 1.0])))
        if lines:
            hangs = lines.hangs[sides.cells[:, None], sides.corners[sides.kinds]]
            limits = np.where(hangs.reshape(-1, 2, 2).T, 0, limits)
        gap = np.fmax.reduce(limits, axis=tuple(range(limits.ndim - 1)))
        allowed = tolerance + bool(mismatch.conditions) * slack
        if anywhere(data.comm, gap > allowed):
            return sides.worst_place(gap)
        if place := jump_inside(sides, u_D) or step_at_kink(sides, u_D, tolerance + slack):
            return place
    return None


def _on_edges(data: Data, lines: DirichletLines | None, tolerance: float) -> str | None:
    """A place where two Dirichlet facets give different values to the edge between them.

    A narrow difference hardly shows in the moments of u_D, but all the more in those of its
    squared slope.
    """
    values, slopes, level = [], [], fem.Constant(data.mesh, data.dirichlet_range.least)
    for mask, u_D in data.dirichlet:
        edges, edge = edges_of(data, mask)
        found = integrate(edges, u_D - level, 8, rtol=1e-12, floor=tolerance / 100, degree=_MOMENTS)
        values.append((edges, edge, found))
        floor = (1e3 * tolerance / data.geometry.diameters[edges.cells]) ** 2
        found = integrate(edges, _slope(edges, u_D) ** 2, 8, rtol=1e-5, floor=floor, degree=0)
        slopes.append((edges, edge, found._replace(error=found.error + floor)))
    steepest = max(largest(data.comm, found.values) for *_, found in slopes)
    unsure = max(largest(data.comm, found.error) for *_, found in slopes)
    for moments, allowed in ((values, tolerance), (slopes, 1e-3 * steepest + 2 * unsure)):
        if anywhere(data.comm, (gaps := _gaps(data, lines, moments)) > max(allowed, 0)):
            return data.all_cells.worst_place(gaps)
    return None


def _slope(edges: Entities, u_D: Expr) -> Expr:
    x = edges.cell.vertices[edges.corners]
    tangent = ufl.Jacobian(edges.mesh) * edges.constant(x[:, 1] - x[:, 0])
    return ufl.dot(ufl.grad(u_D), tangent) / ufl.sqrt(ufl.dot(tangent, tangent))


def _gaps(
    data: Data, lines: DirichletLines | None, parts: list[tuple[Entities, Array, Integrals]]
) -> Array:
    """For each cell, the most that two sides' moments differ on one of its edges."""
    ends = data.topology.entities(0).indices[:, data.cell.entities[1]]
    count = parts[0][2].values.shape[1]
    low, high = (np.full((*ends.shape[:2], count), end) for end in (np.inf, -np.inf))
    by_side = np.zeros((*data.is_dirichlet.shape, *low.shape[1:])) if lines else np.empty(0)
    for edges, edge, found in parts:
        if lines:
            by_side[edges.cells, facets_of(edges), edge] = found.values
        first, second = ends[edges.cells, edge].T
        moments = found.values * np.where(first > second, -1, 1)[:, None] ** np.arange(count)
        np.minimum.at(low, (edges.cells, edge), moments)
        np.maximum.at(high, (edges.cells, edge), moments)
    numbers = data.topology.separated(1)
    with np.errstate(over="ignore"):
        gap = numbers.combine(high, np.maximum) - numbers.combine(low, np.minimum)
    gap = gap.max(axis=(1, 2), initial=0)
    return np.maximum(gap, lines.jumps(by_side)) if lines else gap


def edges_of(data: Data, sides: Array) -> tuple[Entities, Array]:
    """The edges of each side in a mask, with limits from that side; and their local numbers."""
    cell = data.cell
    facet, edge = np.nonzero(cell.contains(2, 1))
    cells, kinds = np.nonzero(sides[:, facet])
    inside = cell.vertices[cell.facets[facet]].mean(axis=1)
    edges = Entities(data.topology, data.geometry, cell.entities[1][edge], cells, kinds, inside)
    return edges, edge[kinds]


def facets_of(edges: Entities) -> Array:
    """The facet of each of the `edges_of` some sides."""
    return np.nonzero(edges.cell.contains(2, 1))[0][edges.kinds]
