"""Giving any Raviart-Thomas flux the means that the bound needs."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from apost.linalg.bases import flux_basis
from apost.linalg.fluxes import LocalFluxes
from apost.linalg.traces import Conditions, conform, flat, free_traces, solve_traces
from apost.mesh.functions import degree_of, element
from apost.parallel import Array, anywhere, total
from apost.problem import Data

#: Imbalances below this share of the flux through a cell are round-off.
_ROUND_OFF = 2e-14
#: A sweep alone will do if its energy is below this share of the estimate.
_NEGLIGIBLE = 1e-3


def repair(data: Data, flux: fem.Function, conditions: Conditions, estimate: float) -> fem.Function:
    """A flux in H(div) with the conditions' total source per cell and outflow per Neumann side.

    It is `flux` itself if that has them to round-off. Otherwise a lowest-order mixed solve
    removes the imbalance, and a sweep along a spanning tree removes what that leaves. Collective.

    Args:
        data: The problem's data.
        flux: The flux.
        conditions: Moments of degree zero.
        estimate: The size of the error, beside which a correction may be negligible.
    """
    degree, hanging = degree_of(flux), data.topology.hanging
    basis = flux_basis(data.cell, degree)
    coefficients = data.spaces.read(flux)
    q = np.tensordot(coefficients, basis.trace, axes=(1, 2))
    scale = np.abs(q).sum(axis=(1, 2)) + np.abs(conditions.source[:, 0])
    scale += total(data.comm, scale) / total(data.comm, len(scale))
    outflow = q[..., 0].copy()
    fix = np.zeros_like(flat(q))
    if hanging:
        fix = conform(
            data, free_traces(data, degree), flat(q), q * data.is_neumann[..., None]
        ) - flat(q)
        outflow += fix.reshape(q.shape)[..., 0]
    source = conditions.source[:, 0] - outflow.sum(axis=1)
    neumann = (conditions.neumann[..., 0] - outflow) * data.is_neumann
    if not anywhere(
        data.comm, _ROUND_OFF * scale < np.abs(np.column_stack([source, neumann, fix])).T
    ):
        return flux

    correction = None if hanging else _sweep(data, source, neumann)
    if (
        correction is None
        or total(data.comm, correction**2 * _resistances(data)) > (_NEGLIGIBLE * estimate) ** 2
    ):
        defects = Conditions(source[:, None], 0 * neumann[..., None], neumann[..., None])
        cells = LocalFluxes(data, 0, 0, defects.source)
        # A tree cannot cross a hanging facet, so there the solve has to be exact.
        options = {"ksp_type": "preonly"} if hanging else None
        correction = solve_traces(data, 0, *cells.hybridize(), defects, options).flux
        if not hanging:
            correction = _sweep(data, source, correction)
    lowest = basis.embedding(element("RT", data.cell.name, 0).basix_element)
    coefficients += correction @ (lowest @ flux_basis(data.cell, 0).lifts(0)).T
    return data.spaces.write("RT", degree, coefficients + fix @ basis.lifts(degree).T, flux.name)


def _resistances(data: Data) -> Array:
    """A rough and high value for the energy of a unit flow through each side."""
    geometry = data.geometry
    sides = np.nonzero(np.ones_like(data.is_neumann))
    areas = (geometry.area_vectors(*sides) ** 2).sum(axis=1).reshape(data.is_neumann.shape)
    return (geometry.volumes / data.permeability.least)[:, None] / areas


def _sweep(data: Data, source: Array, start: Array) -> Array:
    """Outflows that add up to `source` in each cell: `start`, and the rest sent down a tree.

    Each piece of a rank's cells drains along its paths of least resistance, to the Dirichlet
    boundary or to a piece that is nearer to it.
    """
    topology, count = data.topology, data.num_cells
    facets = count + topology.local_entities(topology.dim - 1)
    cells = np.broadcast_to(data.cells[:, None], facets.shape)
    nodes = facets.max(initial=0) + 1
    graph = csr_array((_resistances(data).ravel(), (cells.ravel(), facets.ravel())), (nodes, nodes))
    exits, drain = data.is_dirichlet, np.zeros_like(data.is_dirichlet)
    if data.floating:  # the sources add up to round-off, which stays in one cell
        drain[topology.cell_numbers == 0, 0] = True
    stages, reached = [], np.zeros(count, bool)
    while anywhere(data.comm, ~reached):
        roots = np.concatenate([facets[exits], cells[drain & ~reached[:, None]]])
        parent, new = np.full(nodes, -1), np.zeros(count, bool)
        if len(roots):
            distance, parent, _ = dijkstra(
                graph, False, roots, return_predecessors=True, min_only=True
            )
            new = np.isfinite(distance[:count])
        stages.append((parent, reached))
        reached = reached | new
        exits = (topology.facets.combine(reached[:, None]) > 0) & ~reached[:, None]

    q = start.copy()
    for parent, earlier in reversed(stages):
        flow = _subtree_sums(parent, np.pad(source - q.sum(axis=1), (0, nodes - count)))
        step = flow[cells] * (parent[cells] == facets) - flow[facets] * (parent[facets] == cells)
        q += step - topology.facets.combine(step) * earlier[:, None]
    return q


def _subtree_sums(parent: Array, values: Array) -> Array:
    """The sum over each node's subtree, in a logarithmic number of doublings."""
    top = len(parent)
    ancestor, sums = np.append(np.where(parent < 0, top, parent), top), np.append(values, 0)
    while (ancestor < top).any():
        sums += np.bincount(ancestor, sums, top + 1)
        ancestor = ancestor[ancestor]
    return sums[:top]
