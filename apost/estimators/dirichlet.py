"""The Dirichlet term: the energy of an explicit w in H1 that equals u_D - s on the Dirichlet part.

On the reference cell, w falls linearly from the mismatch m on a facet to zero at the centre. In 3D
the mismatch on a Dirichlet edge first falls in the same way to the centre of each other facet that
holds the edge. Along each ray the reference gradient g is constant, and follows from m alone: for
Y on the facet or edge, g . (Y - centre) = m and g . dY = dm.
"""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.bases import potential_basis
from apost.assembly.energy import metrics as energy_metrics
from apost.assembly.integrals import AGREEMENT, upper_root
from apost.estimators.terms import Terms
from apost.mesh.functions import degree_of
from apost.mesh.quadrature import FACET_RULES, chunks, in_turn, ladder, sample, settle, size
from apost.mesh.reference import ReferenceCell, interpolation, lobatto, reference_cell
from apost.parallel import Array, Numbering, anywhere, largest
from apost.problem import Data

_JUMP = "the Dirichlet data jumps, so no solution has finite energy"
_HANGING = "hanging facets of hexahedra meet Dirichlet data that the potential does not match"


def dirichlet_term(terms: Terms, potential: fem.Function) -> Array:
    """|K^1/2 grad w| on each cell, for a potential that equals u_D at vertices. Collective."""
    data = terms.data
    mismatch, result = _Mismatch(data, potential), np.zeros(data.num_cells)
    constant = all(isinstance(part.value, fem.Constant) for part in data.dirichlet)
    at_vertices = mismatch.on_lattice(2 if constant else FACET_RULES[0])[:, [0, -1]][..., [0, -1]]
    if mismatch.jumps(at_vertices):
        terms.doubt(_JUMP)
    if constant:
        return result

    holds = data.is_dirichlet @ data.cell.contains(data.cell.dim - 1, 0)
    cells = data.cells[(data.topology.entities(0).combine(holds) > 0).any(axis=1)]
    metric = _upper_metric(data, cells)
    conductance = np.einsum("cii->c", metric)
    floor = terms.floor[cells] + conductance * (1e4 * largest(data.comm, mismatch.noise)) ** 2
    rows, facets = np.nonzero(data.is_dirichlet[cells])
    corners = data.cell.facets[:, [0, 1, 2, -1] if data.cell.dim == 3 else [0, 1]]

    def evaluate(n: int, pending: Array) -> Array:
        m = mismatch.on_lattice(n)
        energy = np.zeros(len(cells))
        for facet, vertices in enumerate(corners):
            on = facets == facet
            energy[rows[on]] += _cone(data.cell, vertices, None, m[on], metric[rows[on]])
        if data.cell.dim == 3:
            spread, jump, hanging = _from_edges(data, cells, corners, m, metric)
            if mismatch.jumps(hanging):
                terms.doubt(_HANGING)
            energy += spread
            if mismatch.jumps(jump):
                terms.doubt(_JUMP)
        return energy[pending]

    found = settle(
        data.comm,
        in_turn(evaluate),
        len(cells),
        FACET_RULES,
        rtol=AGREEMENT,
        floor=floor,
        slack=100,
    )
    result[cells] = upper_root(terms.checked("Dirichlet", found))
    return result


class _Mismatch:
    """u_D - s on the Dirichlet sides."""

    def __init__(self, data: Data, potential: fem.Function) -> None:
        self._data, self._basis = data, potential_basis(data.cell, degree_of(potential))
        cells, facets = np.nonzero(data.is_dirichlet)
        self._nodal = np.take_along_axis(
            data.spaces.values(potential, self._basis.nodes, cells),
            self._basis.facet_nodes[facets],
            1,
        )
        self._scale = largest(data.comm, np.abs(potential.x.array))

    def on_lattice(self, n: int) -> Array:
        """The values on a tensor grid of `n` Lobatto points per axis of each facet."""
        facet, degree = self._data.cell.facet, self._basis.degree
        points, level = facet.lattice(lobatto(n)), self._nodal[:, :1]
        values, self.noise = self._data.dirichlet_values(points)
        to_modes = np.linalg.inv(facet.polynomials(degree, self._basis.facet_points))
        table = facet.polynomials(degree, points) @ to_modes
        return ((values - level) - (self._nodal - level) @ table.T).reshape(-1, *[n] * facet.dim)

    def jumps(self, differences: Array) -> bool:
        """Whether two values of u_D that should be one differ by more than round-off."""
        tolerance = 1e-12 * self._scale + 1e3 * largest(self._data.comm, self.noise)
        return anywhere(self._data.comm, size(differences) > tolerance)


def _upper_metric(data: Data, cells: Array) -> Array:
    """For each cell one matrix that is no less than its stiffness metric anywhere in it."""
    cell, metrics = data.cell, energy_metrics(data)
    centre = sample(data.mesh, metrics, cell.centre[None], cells, lambda values: values[:, 0])
    if data.uniform:
        return centre[:, 0]

    def evaluate(n: int, rows: Array) -> Array:
        lattice = cell.inside(cell.lattice(lobatto(n)), data.geometry.margin)

        def digest(values: Array) -> Array:
            return np.linalg.eigvals(values[:, :1, 1] @ values[:, 1:, 0]).real.max(axis=(1, 2))

        return sample(data.mesh, metrics, np.vstack([cell.centre, lattice]), cells[rows], digest)

    rules = [4] if data.permeability.constant else ladder(4, cell.dim)
    ratio = settle(
        data.comm, in_turn(evaluate), len(cells), rules, rtol=0.02, suspect=data.suspect_K[cells]
    )
    return centre[:, 0] * (1.04 * ratio.values + 2 * ratio.change)[:, None, None]


def _cone(
    cell: ReferenceCell, vertices: Array, apex: Array | None, m: Array, metric: Array
) -> Array:
    """The energy of w over the cone from the cell's centre to a facet, or to an edge and an apex.

    `m` holds the mismatch on a tensor grid of Lobatto points between the `vertices`.
    """
    n, axes = m.shape[1], m.ndim - 1
    gauss, weights = reference_cell("interval").rule(n)
    box = reference_cell("interval" if axes == 1 else "quadrilateral")
    frame = (box.hats(box.lattice(gauss[:, 0])) @ cell.vertices[vertices]).transpose(1, 0, 2)
    frame[:, 0] -= cell.centre
    if apex is not None:
        frame = np.concatenate([frame, np.broadcast_to(apex - cell.centre, (n, 1, 3))], axis=1)
    volume = (weights if axes == 1 else np.kron(weights, weights)) * np.abs(np.linalg.det(frame))
    volume /= cell.dim if apex is None else 6
    solve = np.linalg.inv(frame)[:, :, : axes + 1]
    value, slope = interpolation(lobatto(n), gauss[:, 0])
    result = np.empty(len(m))
    for c in chunks(len(m), 8 * len(volume)):
        if axes == 1:
            known = [m[c] @ value.T, m[c] @ slope.T]
        else:
            known = [a @ m[c] @ b.T for a, b in ((value, value), (slope, value), (value, slope))]
        g = np.einsum("qij,jcq->cqi", solve, np.reshape(known, (axes + 1, -1, len(volume))))
        result[c] = np.vecdot(g @ metric[c], g) @ volume
    return result


def _from_edges(
    data: Data, cells: Array, corners: Array, m: Array, metric: Array
) -> tuple[Array, Array, Array]:
    """The energy of w behind the other facets at Dirichlet edges; and how far u_D differs there.

    Last comes the mismatch on the edges of hanging facets, across which w would jump.
    """
    cell, on_dirichlet = data.cell, data.is_dirichlet[cells]
    count = len(cell.facet.vertices)
    ends = corners[:, [[0, 1], [0, 2], [1, 3], [2, 3]][:count]]
    numbers = data.topology.entities(0).indices[cells][:, ends]
    edges = Numbering.from_keys(data.comm, numbers.min(axis=3), numbers.max(axis=3))
    backwards = numbers[..., :1] > numbers[..., 1:]
    own = np.zeros((*edges.indices.shape, m.shape[1]))
    own[on_dirichlet] = np.stack([m[:, :, 0], m[:, 0], m[:, -1], m[:, :, -1]][:count], axis=1)
    own = np.where(backwards, own[..., ::-1], own)
    sharers = edges.combine(on_dirichlet[..., None])
    shared = edges.combine(own) / sharers.clip(min=1)[..., None]
    jump = (shared - own)[on_dirichlet]
    shared = np.where(backwards, shared[..., ::-1], shared)

    energy = np.zeros(len(cells))
    for facet, edge in np.ndindex(ends.shape[:2]):
        on = (sharers[:, facet, edge] > 0) & ~on_dirichlet[:, facet]
        apex = cell.vertices[cell.facets[facet]].mean(axis=0)
        energy[on] += _cone(cell, ends[facet, edge], apex, shared[on, facet, edge], metric[on])
    return energy, jump, shared[(data.topology.coarse | data.topology.fine)[cells]]
