"""Giving any Raviart-Thomas flux the means of the data. The bound would charge what it misses."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from apost.bounds.fields import Flux
from apost.bounds.integrals import norm
from apost.bounds.tree import subtree_sums
from apost.hybrid.mixed import solve_mixed
from apost.hybrid.traces import Conditions, conform, free_traces
from apost.mesh.functions import degree_of, element
from apost.mesh.geometry import adjugate
from apost.parallel import Array, anywhere, largest, total
from apost.problem import Data
from apost.solvers.options import CORRECTION, Options, sufficient
from apost.spaces.bases import flux_basis, potential_basis
from apost.spaces.rows import flat

#: An imbalance below this share of the flux through a cell is round-off. So is one below the
#: second share, if it could move the estimate by a millionth at most.
_ROUND_OFF, _ACCUMULATED = 2e-14, 1e-11
#: A sweep alone will do if its energy is below this share of the estimate.
_NEGLIGIBLE = 2e-2


def repair(data: Data, flux: Flux, conditions: Conditions, estimate: Callable[[], float]) -> Flux:
    """A flux in H(div) with the conditions' total source per cell and outflow per Neumann side.

    It is `flux` itself if that has them to round-off. Otherwise a lowest-order mixed
    solve removes the imbalance, and a sweep along a spanning tree removes what that leaves.
    Collective.

    Args:
        data: The problem's data.
        flux: The flux. What its reaction takes up counts as outflow.
        conditions: Moments of degree zero.
        estimate: Gives the size of the error, beside which a correction may be negligible.
    """
    t, p = flux
    assert (p is None) == (data.reaction is None), "a reaction needs its potential"
    degree, coefficients = degree_of(t), data.spaces.read(t)
    basis = flux_basis(data.cell, degree)
    q, left = np.tensordot(coefficients, basis.trace, axes=(1, 2)), conditions.source[:, 0]
    scale = np.abs(flat(q)).sum(axis=1) + np.abs(left)
    if p is not None:
        left = left - data.uptake(p, 0).values[:, 0]
    scale += total(data.comm, scale) / total(data.comm, len(scale))
    # A DOLFINx Function is in H(div) already, unless facets hang or its space is broken.
    fix = np.zeros_like(flat(q))
    if data.topology.hanging or data.topology.has_sinks:
        own = q * (data.is_neumann | data.is_robin)[..., None]
        fix = conform(data, free_traces(data, degree), flat(q), own) - flat(q)
    outflow = (q + fix.reshape(q.shape))[..., 0]
    source = left - outflow.sum(axis=1)
    neumann = (conditions.neumann[..., 0] - outflow) * data.is_neumann
    imbalance = np.abs(np.column_stack([source, neumann, fix])).sum(axis=1)
    if not anywhere(data.comm, imbalance > _ROUND_OFF * scale):
        return flux
    size = estimate()
    if _is_accumulated_round_off(data, imbalance, scale, size):
        return flux

    correction = _correction(data, source, neumann, size)
    lowest = basis.embedding(element("RT", data.cell.name, 0).basix_element)
    coefficients += correction[:, :-1] @ (lowest @ flux_basis(data.cell, 0).lifts(0)).T
    t = data.spaces.write("RT", degree, coefficients + fix @ basis.lifts(degree).T, t.name)
    if p is None:
        return Flux(t)
    capacity, p_degree = data.reaction_totals, max(degree_of(p), 1)
    rise = correction[:, -1] / np.where(capacity.values > 0, capacity.values, 1)
    nodal = data.spaces.values(p, potential_basis(data.cell, p_degree).nodes) + rise[:, None]
    p = data.spaces.write("DG", p_degree, nodal, p.name)
    return Flux(t, p)


def normal_continuous(data: Data, flux: fem.Function) -> fem.Function:
    """A Raviart-Thomas flux with the mean of its normal traces on each facet that joins two cells.

    It is the Function itself if that changes nothing. Collective.
    """
    degree = degree_of(flux)
    is_in_space = flux.ufl_element() == data.spaces("RT", degree).ufl_element()
    if is_in_space and not data.topology.has_sinks:
        return flux
    coefficients = data.spaces.read(flux)
    joined = data.spaces.write("RT", degree, coefficients, "flux")
    moved = largest(data.comm, np.abs(data.spaces.read(joined) - coefficients))
    is_unchanged = moved <= _ROUND_OFF * largest(data.comm, np.abs(coefficients))
    return flux if is_in_space and is_unchanged else joined


def before_repair(data: Data, share: float = 1.0) -> Options | None:
    """Options for a flux that is then repaired, if an error of this share of it is to be bounded.

    With hanging facets a repair costs more than the iterations that it would save.
    """
    return None if data.topology.hanging else sufficient(share)


def _series_resistance(data: Data) -> float:
    """A rough and high value for what a flow must pass, besides K, to leave the domain.

    That is all barriers; and, where a piece has no Dirichlet part, its Robin sides and its
    reaction in parallel. Collective.
    """
    if not data.lower_order:
        return 0.0
    conductances, pieces = data.conductances, data.topology.pieces
    exits = conductances[:, -1] + (conductances[:, :-1] * data.is_robin).sum(axis=1)
    closed = (pieces.reduce(data.is_dirichlet.any(axis=1)) == 0) & (not data.floating)
    way_out = max(largest(data.comm, 1 / pieces.reduce(exits)[closed]), 0)
    return total(data.comm, 1 / conductances[:, :-1][data.is_barrier]) + way_out


def _is_accumulated_round_off(data: Data, imbalance: Array, scale: Array, estimate: float) -> bool:
    volumes = data.geometry.volumes
    extent = total(data.comm, volumes) ** (1 / data.cell.dim)
    effect = extent * norm(data, imbalance / np.sqrt(volumes * data.permeability.least))
    effect += total(data.comm, imbalance) * np.sqrt(_series_resistance(data))
    return effect < 1e-6 * estimate and not anywhere(data.comm, imbalance > _ACCUMULATED * scale)


def _correction(data: Data, source: Array, neumann: Array, estimate: float) -> Array:
    """Lowest-order outflows with these sums per cell, and these values on Neumann sides.

    Here and below a cell has a column for each side, and a last one for its reaction.
    """
    defects = Conditions(source[:, None], 0 * neumann[..., None], neumann[..., None])

    def solve(options: Options | None) -> Array:
        averaged, capacity = data, data.reaction_totals.values
        if data.reaction is not None:  # the solver's rule is exact for its means
            averaged = copy(data)
            averaged.reaction = data.spaces.cellwise(capacity / data.geometry.volumes, "reaction")
        t, p = solve_mixed(averaged, 0, defects, None, options)
        return np.column_stack([t @ flux_basis(data.cell, 0).trace[:, 0].T, capacity * p[:, 0]])

    if data.topology.hanging:  # a tree cannot cross a hanging facet, so the solve has to be exact
        return solve({"ksp_type": "preonly"})
    resistances = _resistances(data)
    swept = _sweep(data, resistances, source, np.pad(neumann, ((0, 0), (0, 1))))
    if total(data.comm, swept**2 * resistances) <= (_NEGLIGIBLE * estimate) ** 2:
        return swept
    return _sweep(data, resistances, source, solve(CORRECTION))


def _resistances(data: Data) -> Array:
    """A rough and high value for the energy of a unit outflow; zero for a missing reaction."""
    geometry, conductances = data.geometry, data.conductances
    normals = data.cell.normals @ adjugate(geometry.jacobian(data.cell.centre))
    areas = np.einsum("cfi,cfi->cf", normals, normals)
    resistances = np.where(conductances > 0, 1 / conductances.clip(min=1e-150), 0)
    resistances[:, :-1] += (geometry.volumes / data.permeability.least)[:, None] / areas
    return resistances


def _sweep(data: Data, resistances: Array, source: Array, start: Array) -> Array:
    """Outflows that add up to `source` in each cell: `start`, and the rest sent down a tree.

    Each piece of a rank's cells drains along its paths of least resistance: to a Dirichlet or Robin
    facet, into the reaction, or to a piece that is nearer to those.
    """
    topology, count = data.topology, data.num_cells
    facets = 2 * count + topology.local_entities(topology.dim - 1)
    outlets = np.column_stack([facets, count + data.cells])
    cells = np.broadcast_to(data.cells[:, None], outlets.shape)
    nodes, reacts = outlets.max(initial=0) + 1, resistances[:, -1] > 0
    is_open = np.column_stack([~data.is_neumann, reacts])
    graph = csr_array((resistances[is_open], (cells[is_open], outlets[is_open])), (nodes, nodes))

    def on_facets(values: Array) -> Array:
        return np.pad(topology.facets.combine(values), ((0, 0), (0, 1)))

    exits = np.column_stack([data.is_dirichlet | data.is_robin, reacts])
    # If nothing fixes u, the sources add up to round-off, which stays in one cell.
    drain = (topology.cell_numbers == 0) & data.floating
    stages, reached = [], np.zeros(count, bool)
    while anywhere(data.comm, ~reached):
        roots = np.concatenate([outlets[exits], data.cells[drain & ~reached]])
        parent, new = np.full(nodes, -1), np.zeros(count, bool)
        if len(roots):
            distance, parent, _ = dijkstra(
                graph, False, roots, return_predecessors=True, min_only=True
            )
            new = np.isfinite(distance[:count])
        stages.append((parent, reached))
        reached = reached | new
        exits = (on_facets(reached[:, None]) > 0) & ~reached[:, None]

    q = start.copy()
    for parent, earlier in reversed(stages):
        flow = subtree_sums(parent, np.pad(source - q.sum(axis=1), (0, nodes - count)))
        downwards, upwards = parent[cells] == outlets, parent[outlets] == cells
        step = (flow[cells] * downwards - flow[outlets] * upwards) * is_open
        q += step - on_facets(step[:, :-1]) * earlier[:, None]
    return q
