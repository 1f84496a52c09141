"""The Dirichlet term: the energy of an explicit w in H1 that equals u_D - s on the Dirichlet part.

On the reference cell, w falls linearly from the mismatch m on a facet to zero at the centre. In 3D
the mismatch on a Dirichlet edge first falls in the same way to the centre of each other facet that
holds the edge. Either way the support is a cone over an entity with centre Y_c and tangents tau_i.
Along the ray to a point Y of that entity, the reference gradient g of w is constant, with

    g . (Y_c - centre) = m - (Y - Y_c) . grad m,        g . tau_i = tau_i . grad m,

and, for an edge, no change towards the facet's centre. `_slopes` states the right-hand sides.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.bounds.conformity import nodal_basis
from apost.bounds.continuity import check_continuity, edges_of, facets_of, jump_tolerance
from apost.bounds.hanging import DirichletLines
from apost.bounds.integrals import ACCURACY
from apost.bounds.metric import upper_metric
from apost.bounds.norms import Accuracy, Checked, joined, unproven
from apost.mesh.entities import Entities
from apost.mesh.functions import degree_of
from apost.parallel import Array, anywhere, total
from apost.problem import Data
from apost.problem.coefficients import positive_range
from apost.proof.continuity import sliver
from apost.proof.eigenvalues import onto_diagonal
from apost.proof.integration import Integrals, integrate
from apost.proof.translation import NoRule


def dirichlet_term(data: Data, s: fem.Function, accuracy: Accuracy) -> Checked:
    """The norm of w on each cell, for a potential s that equals u_D at vertices. Collective."""
    tolerance, energy = jump_tolerance(data, nodal_basis(data, s)), np.zeros(data.num_cells)
    if _has_constant_values(data, s, tolerance):
        return Checked(energy, {})
    lines = DirichletLines(data) if data.topology.lines else None
    reasons = check_continuity(data, s, lines, tolerance)

    lifting = _Lifting(data, s, accuracy)
    for mask, u_D in data.dirichlet:
        sides = data.sides(mask)
        energy += lifting.energy(sides.cells, _frames(sides)[sides.kinds], lifting.gram(sides, u_D))
        if data.reaction is not None:
            energy += lifting.reaction(sides, u_D)
    if lines:
        energy += _behind_nested_facets(data, lifting, lines, tolerance)
    elif data.cell.dim == 3:
        energy += _behind_other_facets(data, lifting)
    values = np.sqrt((energy + lifting.on_sides()).clip(min=0))
    return Checked(values, joined(reasons, lifting.reasons))


def _has_constant_values(data: Data, s: fem.Function, tolerance: float) -> bool:
    """Whether u_D is a number on each part, and all of the trace of s there is that number."""
    if not all(isinstance(part.value, fem.Constant) for part in data.dirichlet):
        return False
    basis, (cells, facets) = nodal_basis(data, s), np.nonzero(data.is_dirichlet)
    traces = np.take_along_axis(
        data.spaces.values(s, basis.nodes, cells), basis.facet_nodes[facets], 1
    )
    mismatch = traces - data.dirichlet_moments(0)[cells, facets]
    return not anywhere(data.comm, ~(np.abs(mismatch) <= tolerance))


class _Lifting:
    """The energy of w over cones. Its methods are collective.

    Attributes:
        reasons: Why the energies so far may not be proven.
    """

    def __init__(self, data: Data, s: fem.Function, accuracy: Accuracy) -> None:
        self._data, self._s, self._accuracy = data, s, accuracy
        self.reasons: dict[str, str] = {}
        holds = data.is_dirichlet @ data.cell.contains(data.cell.dim - 1, 0)
        touches = (data.topology.entities(0).combine(holds) > 0).any(axis=1)
        touches |= data.topology.lines is not None  # there w also reaches along long edges
        self._row = np.cumsum(touches) - 1
        self._metric, self._unproven = upper_metric(data, data.cells[touches])
        #: A bound on the mean of w^2 over each reference facet that is not Dirichlet.
        self._on_facets = np.zeros(data.is_dirichlet.shape)

    @cached_property
    def _position(self) -> fem.Function:
        """The coordinates Y of the reference cell."""
        data = self._data
        position = fem.Function(fem.functionspace(data.mesh, ("DG", 1, (data.cell.dim,))))
        nodes = position.function_space.element.interpolation_points
        position.x.array.reshape(-1, data.cell.dim)[position.function_space.dofmap.list] = nodes
        return position

    def _slopes(self, entities: Entities, u_D: Expr) -> list[Expr]:
        """The derivatives of w along the rows of `_frames`."""
        frames, J = _frames(entities), ufl.Jacobian(entities.mesh)
        m, tangents = u_D - self._s, entities.constant(frames[:, 1:])
        along = [ufl.dot(ufl.grad(m), J * tangents[i, :]) for i in range(entities.shape.dim)]
        # The position on the entity, in its own coordinates and from its centre.
        centre = entities.constant(frames[:, 0] + entities.cell.centre)
        offset = entities.constant(np.linalg.pinv(frames[:, 1:]).mT) * (self._position - centre)
        return [m - sum(offset[i] * slope for i, slope in enumerate(along)), *along]

    def _integrate(self, entities: Entities, products: Expr) -> Integrals:
        conductance = np.einsum("cii->c", self._metric[self._row[entities.cells]])
        floor = self._accuracy.floor[entities.cells] / (100 * conductance)
        # The slopes depend on the order of a cell's vertices, so their errors must not show.
        found = integrate(
            entities, products, degree_of(self._s) + 4, rtol=ACCURACY / 100, floor=floor
        )
        self.reasons |= unproven("u_D", found)
        with suppress(NoRule):  # a ramp may be so steep that its slope hides in the margin
            ordinary = (10 * self._data.dirichlet_range.variation) ** 2
            if place := sliver(entities, products, ordinary):
                self.reasons["u_D"] = f"u_D has a layer too thin to be integrated in {place}"
        return found

    def gram(self, entities: Entities, u_D: Expr) -> Array:
        """On each entity, a matrix that is no less than the mean of the products of `_slopes`."""
        slopes = self._slopes(entities, u_D)
        rows, columns = np.triu_indices(len(slopes))
        products = ufl.as_vector(
            [slopes[i] * slopes[j] for i, j in zip(rows, columns, strict=True)]
        )
        found = self._integrate(entities, products)
        gram, error = np.zeros((2, len(entities), len(slopes), len(slopes)))
        for matrix, entries in ((gram, found.values), (error, found.error)):
            matrix[:, rows, columns] = matrix[:, columns, rows] = entries
        return gram + onto_diagonal(error, gram + error)

    def squares(self, edges: Entities, u_D: Expr) -> Array:
        """On each edge, bounds on the means of the squares of m and of its derivative."""
        slope = self._slopes(edges, u_D)[1]
        found = self._integrate(edges, ufl.as_vector([(u_D - self._s) ** 2, slope**2]))
        return (found.values + found.error).clip(min=0)

    def energy(
        self, cells: Array, frames: Array, gram: Array, volume: float | None = None
    ) -> Array:
        """The sum over each cell's cones.

        Args:
            cells: The cell of each cone.
            frames: Its directions, as rows. w does not change along those that `gram` lacks.
            gram: As `gram` gives it.
            volume: That of a cone over the determinant of its frame; by default a facet's.
        """
        data = self._data
        volume = volume or data.cell.facet.volume / data.cell.dim
        to_gradient = np.linalg.inv(frames)[:, :, : gram.shape[1]]
        weights = to_gradient.mT @ self._metric[self._row[cells]] @ to_gradient
        energies = volume * np.abs(np.linalg.det(frames)) * (weights * gram).sum(axis=(1, 2))
        doubtful = total(data.comm, energies[self._unproven[self._row[cells]]])
        if doubtful > total(data.comm, self._accuracy.round_off):
            self.reasons["mesh"] = "some cells at the Dirichlet boundary are nearly tangled"
        return np.bincount(cells, energies, data.num_cells)

    def reaction(self, sides: Entities, u_D: Expr) -> Array:
        """(c w, w) in the cones over these Dirichlet sides."""
        found, cell = self._integrate(sides, (u_D - self._s) ** 2), sides.cell
        return self._in_cones(sides.cells, (found.values + found.error) / len(cell.facets))

    def _in_cones(self, cells: Array, squares: Array) -> Array:
        """(c w, w), from the mean of w^2 over each cone's base times its share of the cell."""
        data = self._data
        volumes = data.geometry.determinant_range[1] * data.cell.volume
        sums = np.bincount(cells, squares, data.num_cells) * data.cell.dim / (data.cell.dim + 2)
        return data.reaction_range.greatest * volumes * sums

    def from_edges(self, cells: Array, frames: Array, gram: Array) -> Array:
        """The `energy` of cones over edges, with their reaction. It notes w on their facets."""
        data, cell = self._data, self._data.cell
        energy = self.energy(cells, frames, gram, volume=1 / 6)
        if not data.lower_order:
            return energy
        # On the edge, w is the first slope plus at most half the second. Over the triangle to the
        # facet's centre, the mean of its square is half that on the edge.
        first, second = np.sqrt(np.einsum("cii->ic", gram).clip(min=0))
        squares = (first + second / 2) ** 2 / 2 * np.abs(np.linalg.det(frames)) / 6 / cell.volume
        apexes = frames[:, None, 2] + cell.centre - cell.vertices[cell.facets[:, 0]]
        facets = np.abs(np.vecdot(apexes, cell.normals)).argmin(axis=1)
        np.add.at(self._on_facets, (cells, facets), len(cell.facets) * squares)
        return energy + self._in_cones(cells, squares)

    def on_sides(self) -> Array:
        """<alpha w, w> + <[w] / R, [w]>, with each cell's half of its interior facets."""
        data = self._data
        energies = np.zeros_like(self._on_facets)
        weights = [(part.sides, part.alpha) for part in data.robin]
        for mask, weight in weights + [(sides, 1 / R) for sides, R in data.barriers]:
            if anywhere(data.comm, used := mask & (self._on_facets > 0)):
                sides = data.sides(used)
                density = positive_range(
                    "alpha or 1 / R", sides, sides.with_normal(weight * sides.measure)
                )
                if density.reason:
                    self.reasons["alpha or 1 / R"] = density.reason
                energies[used] = density.greatest * self._on_facets[used]
        # Half of [w]^2 is at most the sum of the two squares.
        both = data.topology.links.combine(energies)
        own = np.where(data.topology.boundary, energies, energies / 2)
        return np.where(data.is_barrier, both, own).sum(axis=1)


def _frames(entities: Entities) -> Array:
    """For each kind, as rows: Y_c - centre, and then the tangents."""
    x = entities.cell.vertices[entities.corners]
    tangents = x[:, 1 : 1 + entities.shape.dim] - x[:, :1]
    return np.concatenate([x.mean(axis=1, keepdims=True) - entities.cell.centre, tangents], axis=1)


def _behind_other_facets(data: Data, lifting: _Lifting) -> Array:
    """The energy of w behind the facets that hold a Dirichlet edge, but have no such data."""
    cell, numbers = data.cell, data.topology.separated(1)
    # Reversing an edge negates the products of its two slopes.
    ends = data.topology.entities(0).indices[:, cell.entities[1]]
    backwards = np.where(ends[..., :1] > ends[..., 1:], [1, -1], 1)
    signs = backwards[..., :, None] * backwards[..., None, :]
    sums, counts = np.zeros_like(signs, float), np.zeros(ends.shape[:2])
    for mask, u_D in data.dirichlet:
        edges, edge = edges_of(data, mask)
        np.add.at(sums, (edges.cells, edge), lifting.gram(edges, u_D))
        np.add.at(counts, (edges.cells, edge), 1)
    counts = numbers.combine(counts)
    gram = signs * numbers.combine(signs * sums) / counts.clip(min=1)[..., None, None]

    holds = cell.contains(2, 1) & (counts > 0)[:, None] & ~data.is_dirichlet[..., None]
    cells, facet, edge = np.nonzero(holds)
    apex = cell.vertices[cell.facets[facet]].mean(axis=1)
    frames = _edge_frames(cell.centre, cell.vertices[cell.entities[1][edge]], apex)
    return lifting.from_edges(cells, frames, gram[cells, edge])


def _behind_nested_facets(
    data: Data, lifting: _Lifting, lines: DirichletLines, tolerance: float
) -> Array:
    """The same on nested hexahedra, from norms along the edges."""
    squares = np.zeros((*data.is_dirichlet.shape, len(data.cell.entities[1]), 2))
    for mask, u_D in data.dirichlet:
        edges, edge = edges_of(data, mask)
        squares[edges.cells, facets_of(edges), edge] = lifting.squares(edges, u_D)
    cones, continuous = lines.cones(squares, tolerance)
    if lines.run_inside:
        lifting.reasons["continuity"] = (
            "an interior Dirichlet facet has an edge with hanging vertices"
        )
    if not continuous:
        lifting.reasons["continuity"] = "a Dirichlet part ends inside the edge of a coarser cell"
    # The slopes are w - (t - 1/2) w' and w', and 2 |x y| <= x^2 + y^2.
    value, slope = cones.norms.T
    gram = 2 * np.eye(2) * np.column_stack([value + slope / 2, slope])[..., None] ** 2
    frames = _edge_frames(data.cell.centre, cones.ends, cones.apex)
    return lifting.from_edges(cones.cells, frames, gram)


def _edge_frames(centre: Array, ends: Array, apex: Array) -> Array:
    """As rows: from the cell's centre to an edge's middle, along the edge, and to the apex."""
    return np.stack([ends.mean(axis=1) - centre, ends[:, 1] - ends[:, 0], apex - centre], axis=1)
