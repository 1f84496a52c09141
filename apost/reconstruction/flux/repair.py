"""Giving any Raviart-Thomas flux the means that the bound needs."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from apost.assembly.bases import flux_basis
from apost.assembly.cells import flat
from apost.assembly.integrals import norm
from apost.hybrid.condensation import Structure
from apost.hybrid.mixed import DarcyCells
from apost.hybrid.traces import Conditions, FacetSystem, conform, free_traces, solve_traces
from apost.mesh.functions import degree_of, element
from apost.parallel import Array, anywhere, total
from apost.problem import Data
from apost.solvers.options import Options

#: An imbalance below this share of the flux through a cell is round-off. So is one below the
#: second share, if it could move the estimate by a millionth at most.
_ROUND_OFF, _ACCUMULATED = 2e-14, 1e-11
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
    scale = np.abs(flat(q)).sum(axis=1) + np.abs(conditions.source[:, 0])
    scale += total(data.comm, scale) / total(data.comm, len(scale))
    # A DOLFINx Function is in H(div) already, except across hanging facets.
    fix = np.zeros_like(flat(q))
    if hanging:
        own = q * data.is_neumann[..., None]
        fix = conform(data, free_traces(data, degree), flat(q), own) - flat(q)
    outflow = (q + fix.reshape(q.shape))[..., 0]
    source = conditions.source[:, 0] - outflow.sum(axis=1)
    neumann = (conditions.neumann[..., 0] - outflow) * data.is_neumann
    if _is_round_off(
        data, np.abs(np.column_stack([source, neumann, fix])).sum(axis=1), scale, estimate
    ):
        return flux

    correction = _correction(data, source, neumann, estimate)
    lowest = basis.embedding(element("RT", data.cell.name, 0).basix_element)
    coefficients += correction @ (lowest @ flux_basis(data.cell, 0).lifts(0)).T
    return data.spaces.write("RT", degree, coefficients + fix @ basis.lifts(degree).T, flux.name)


def _is_round_off(data: Data, imbalance: Array, scale: Array, estimate: float) -> bool:
    if not anywhere(data.comm, imbalance > _ROUND_OFF * scale):
        return True
    volumes = data.geometry.volumes
    extent = total(data.comm, volumes) ** (1 / data.cell.dim)
    effect = extent * norm(data, imbalance / np.sqrt(volumes * data.permeability.least))
    return effect < 1e-6 * estimate and not anywhere(data.comm, imbalance > _ACCUMULATED * scale)


def _correction(data: Data, source: Array, neumann: Array, estimate: float) -> Array:
    """Lowest-order outflows with these sums per cell, and these values on Neumann sides."""
    defects = Conditions(source[:, None], 0 * neumann[..., None], neumann[..., None])

    def solve(options: Options | None) -> Array:
        cells = DarcyCells(data, 0, 0, defects.source)
        system = FacetSystem(0, *cells.hybridize(), defects, Structure(data.floating))
        return solve_traces(data, system, options).flux

    if data.topology.hanging:  # a tree cannot cross a hanging facet, so the solve has to be exact
        return solve({"ksp_type": "preonly"})
    resistances = _resistances(data)
    swept = _sweep(data, resistances, source, neumann)
    if total(data.comm, swept**2 * resistances) <= (_NEGLIGIBLE * estimate) ** 2:
        return swept
    return _sweep(data, resistances, source, solve(None))


def _resistances(data: Data) -> Array:
    """A rough and high value for the energy of a unit flow through each side."""
    geometry = data.geometry
    sides = np.nonzero(np.ones_like(data.is_neumann))
    areas = (geometry.area_vectors(*sides) ** 2).sum(axis=1).reshape(data.is_neumann.shape)
    return (geometry.volumes / data.permeability.least)[:, None] / areas


def _sweep(data: Data, resistances: Array, source: Array, start: Array) -> Array:
    """Outflows that add up to `source` in each cell: `start`, and the rest sent down a tree.

    Each piece of a rank's cells drains along its paths of least resistance, to the Dirichlet
    boundary or to a piece that is nearer to it.
    """
    topology, count = data.topology, data.num_cells
    facets = count + topology.local_entities(topology.dim - 1)
    cells = np.broadcast_to(data.cells[:, None], facets.shape)
    nodes = facets.max(initial=0) + 1
    graph = csr_array((resistances.ravel(), (cells.ravel(), facets.ravel())), (nodes, nodes))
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
