"""Continuous potentials: their unknowns and their boundary values."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from dolfinx import fem

from apost.parallel import Array, total
from apost.problem import Data
from apost.spaces.bases import potential_basis
from apost.spaces.dofmaps import Space
from apost.spaces.unknowns import nodal_space, splits_nodes


class Potentials:
    """Continuous polynomials, through their nodes on cell boundaries. Its methods are collective.

    Args:
        data: The problem's data.
        degree: Their degree.
        separate: Whether they may differ between cells that only touch in a vertex or an edge, as
            functions in H1 may. Across barriers and sealed facets they always may. Where they
            can differ, `function` is in a DG space.

    Attributes:
        space: All those nodes.
        own: The slots whose nodes do not hang.
        free: The owned nodes that no Dirichlet condition fixes.
    """

    def __init__(self, data: Data, degree: int, *, separate: bool = True) -> None:
        self.data, self.degree = data, degree
        self._family = "DG" if splits_nodes(data.topology, separate=separate) else "Lagrange"
        self.basis = potential_basis(data.cell, degree)
        self.space = nodal_space(data, degree, self.basis.num_outer, separate=separate)
        self.own = self.space.numbering.indices >= 0
        self._fixed = self.space.support(self.nodes_of(data.is_dirichlet))
        self.free = self.space.support(self.own) & ~self._fixed

    @cached_property
    def free_space(self) -> Space:
        """The nodes that no Dirichlet condition fixes."""
        return self.space.select(self.free)

    def nodes_of(self, sides: Array) -> Array:
        """The slots on these sides."""
        return sides @ self.basis.on_facet[:, : self.basis.num_outer].astype(np.float32) > 0

    def boundary_values(self, *, project: bool = False) -> Array:
        """u_D at the owned nodes on the Dirichlet part, and zero at the others.

        With `project`, what u_D has beyond its vertex values is taken from its L2 projection.
        """
        data, basis, facet = self.data, self.basis, self.data.cell.facet
        values = data.dirichlet_values(basis.facet_points)
        if project:
            moments = data.dirichlet_moments(self.degree)[data.is_dirichlet]
            projected = moments @ facet.polynomials(self.degree, basis.facet_points).T
            gap = (values - projected)[:, : len(facet.vertices)]
            values = projected + gap @ facet.hats(basis.facet_points)[0].T
        cells, facets = np.nonzero(data.is_dirichlet)
        where = cells[:, None], basis.facet_nodes[facets]
        nodal = np.zeros(self.own.shape)
        nodal[where] = values
        return self.space.fit(nodal, self.nodes_of(data.is_dirichlet))[:, 0]

    def lifting(self) -> Array:
        """Nodal values (cells, nodes): u_D on the Dirichlet part, and its mean elsewhere."""
        comm, boundary = self.data.comm, self.boundary_values()
        fixed = boundary[boundary != 0]
        level = total(comm, fixed) / max(total(comm, len(fixed)), 1)
        constant = np.full((self.data.num_cells, len(self.basis.nodes)), level)
        return self.average(constant, 1.0, boundary)

    def _mean(self, values: Array, weights: Array | float) -> Array:
        slots, weights = self.space.numbering, self.own * weights
        sums = slots.reduce(weights)
        return slots.reduce(weights * values) / np.where(sums > 0, sums, 1)

    def average(self, broken: Array, weights: Array | float, boundary: Array) -> Array:
        """Nodal values made continuous by weighted means, with these `boundary_values`."""
        outer = self.basis.num_outer
        mean = np.where(self._fixed, boundary, self._mean(broken[:, :outer], weights))
        return np.hstack([self.space.gather(mean[:, None]), broken[:, outer:]])

    def function(self, values: Array, name: str) -> fem.Function:
        """The Function with these continuous nodal values."""
        if self.data.topology.hanging:  # after a sum that cancels, hanging nodes are out of step
            outer = self.basis.num_outer
            on_facets = self.space.gather(self._mean(values[:, :outer], 1.0)[:, None])
            values = np.hstack([on_facets, values[:, outer:]])
        return self.data.spaces.write(self._family, self.degree, values, name)


def vertex_space(data: Data) -> Space:
    """Continuous multilinear functions that vanish on the Dirichlet part. Collective."""
    return Potentials(data, 1).free_space
