"""The smoothing of Batistela's thesis (section 5.2) and of Oliari et al."""

from __future__ import annotations

import numpy as np

from apost.bounds.fields import Field
from apost.hybrid.potentials import Potentials
from apost.mesh.skeleton import homes, interfaces
from apost.parallel import Array
from apost.reconstruction.potential.local import LocalPotentials
from apost.solvers.local import LocalSolver


def smooth(potentials: Potentials, broken: Array, target: Field, subregions: Array | None) -> Array:
    """Continuous nodal values from broken ones. Collective.

    On the skeleton, vertex values and what the traces have beyond them are averaged apart. Off
    it, it is the potential whose field is nearest to the target, in each subregion on its own.
    Barriers count as skeleton.
    """
    data, basis, topology = potentials.data, potentials.basis, potentials.data.topology
    ids = topology.cell_numbers if subregions is None else subregions
    skeleton = interfaces(topology, ids) | topology.boundary | data.is_barrier
    weights, boundary = _weights(potentials, skeleton), potentials.boundary_values(project=True)
    on_skeleton = potentials.space.numbering.reduce(weights * potentials.own) > 0
    weights += ~potentials.space.numbering.gather(on_skeleton)

    count = len(data.cell.vertices)
    shift = (potentials.average(broken, weights, boundary) - broken)[:, :count]
    start = potentials.average(broken + shift @ data.cell.hats(basis.nodes)[0].T, weights, boundary)
    inner = potentials.space.select(potentials.free & ~on_skeleton)
    if not inner.global_size and basis.num_outer == len(basis.nodes):
        return start
    local = LocalPotentials(potentials, start, target - Field.drive(data))
    if not inner.global_size:
        return local.result()
    owners = inner.numbering.reduce(homes(topology, ids)[:, None], np.maximum)
    space = inner.moved(owners)
    solver = LocalSolver(space, local.cells.matrix)
    return local.result(space.gather(solver(space.scatter(local.cells.load))))


def _weights(potentials: Potentials, skeleton: Array) -> Array:
    """Each cell's share in the mean at each of its nodes.

    A facet takes the mean of its cells, weighted by their greatest eigenvalues of K. Then each
    edge takes the mean of its facets, and each vertex that of its edges; every entity weighs as
    much as the heaviest one around it.
    """
    data, basis = potentials.data, potentials.basis
    result = np.zeros(potentials.own.shape)
    weight, share = data.permeability.greatest[:, None], np.ones((data.num_cells, 1))
    for dim in reversed(range(data.cell.dim)):
        on_facets = dim == data.cell.dim - 1
        entities = data.topology.links if on_facets else data.topology.separated(dim)
        around = data.cell.contains(dim + 1, dim)
        share = (weight * share) @ around * (skeleton if on_facets else 1)
        sums = entities.combine(share)
        share /= np.where(sums > 0, sums, 1)
        if dim:
            weight = entities.combine(
                (weight[:, :, None] * around).max(axis=1) * (share > 0), np.maximum
            )
        result[:, basis.entity_nodes[dim]] = share[:, :, None]
    return result
