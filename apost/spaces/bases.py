"""Bases of the reference cell in which the local problems split."""

from __future__ import annotations

from functools import cache
from typing import Literal, NamedTuple

import basix
import numpy as np
from scipy.linalg import null_space

from apost.mesh.functions import element
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array

Operator = Literal["value", "grad", "div", "normal"]


class Basis(NamedTuple):
    """Functions on the reference cell, as columns of coefficients in the basis of an element."""

    cell: ReferenceCell
    element: basix.finite_element.FiniteElement
    columns: Array

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.columns.shape[1]

    @property
    def one(self) -> Array:
        """The coefficients of the constant one, in a basis of all the nodal element's functions."""
        return np.linalg.solve(self.columns, np.ones(self.size))

    def degree(self, operator: Operator) -> int:
        """The degree of the P or Q that holds the functions' images under this operator."""
        lower = operator in ("div", "normal") or (operator == "grad" and self.cell.is_simplex)
        return self.element.embedded_superdegree - lower

    def tabulate(self, operator: Operator, points: Array, facet: int | None = None) -> Array:
        """Shape (points, components, functions), at points of the cell or of the given facet."""
        if facet is not None:
            points = self.cell.embed(points, self.cell.facets[facet])
        table = self.element.tabulate(1, np.ascontiguousarray(points))
        values, derivatives = table[0].mT, table[1:]
        if operator == "grad":
            values = derivatives[..., 0].transpose(1, 0, 2)
        elif operator == "div":
            values = np.einsum("iqai->qa", derivatives)[:, None]
        elif operator == "normal":
            values = self.cell.normals[facet][None] @ values
        return values @ self.columns


class FluxBasis:
    """Raviart-Thomas, split into trace lifts, source lifts and divergence-free bubbles.

    Under the Piola map the traces and the divergence do not depend on the cell, so they are lifted
    once, here. A trace lift has one unit outward moment and a constant divergence; a source lift
    has no trace and one unit moment of its divergence, past the first.

    Attributes:
        trace: From coefficients to outward moments: shape (facets, moments, coefficients).
        divergence: From coefficients to the moments of the divergence.
    """

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        self.cell, self.degree = cell, degree
        self._element = element("RT", cell.name, degree).basix_element
        points, weights = cell.facet.rule(degree + 1)
        values = np.stack([self.tabulate(x) for x in cell.embed(points, cell.facets)])
        tests = cell.facet.polynomials(degree, points)
        self.trace = np.einsum(
            "q,qm,fi,fqia->fma", weights, tests, cell.normals, values, optimize=True
        )
        points, weights = cell.rule(degree + 1)
        div = np.einsum("iqai->qa", self._element.tabulate(1, points)[1:])
        self.divergence = cell.volume * (weights * cell.polynomials(degree, points).T) @ div

        constraints = np.vstack([*self.trace, self.divergence[1:]])
        lifts = np.linalg.pinv(constraints)
        count = len(constraints) - len(self.divergence) + 1
        self._trace_lifts = lifts[:, :count].reshape(len(lifts), len(cell.facets), -1)
        self.source_lifts = lifts[:, count:]
        self.bubbles = null_space(constraints)

    def tabulate(self, points: Array) -> Array:
        """The Basix basis: shape (points, dim, coefficients)."""
        return self._element.tabulate(0, np.ascontiguousarray(points))[0].mT

    def embedding(self, other: basix.finite_element.FiniteElement) -> Array:
        """From the coefficients of an element that this one contains, to this one's."""
        points, _ = self.cell.rule(self.degree + 2)
        own, theirs = self.tabulate(points), other.tabulate(0, points)[0].mT
        return np.linalg.lstsq(np.concatenate(own), np.concatenate(theirs))[0]

    def join(self, traces: Array, source: Array, bubbles: Array) -> Array:
        """The coefficients of the fluxes with these trace moments, source moments and bubbles."""
        lifts = self._trace_lifts[:, :, : traces.shape[1] // len(self.cell.facets)]
        columns = np.hstack([lifts.reshape(len(lifts), -1), self.source_lifts, self.bubbles])
        return np.hstack([traces, source[:, 1:], bubbles]) @ columns.T

    def combined(self, *columns: Array) -> Basis:
        """The functions with these columns of coefficients."""
        return Basis(self.cell, self._element, np.hstack(columns))

    def lifts(self, trace_degree: int) -> Array:
        """The trace lifts up to this degree, facet by facet, as columns."""
        lifts = self._trace_lifts[:, :, : self.cell.facet.dimension(trace_degree)]
        return lifts.reshape(len(lifts), -1)


class PotentialBasis:
    """Nodal Lagrange polynomials, with the nodes on the cell's boundary first.

    Attributes:
        nodes: The nodes.
        num_outer: How many of them are on the boundary.
        entity_nodes: ``entity_nodes[dim]`` lists the nodes inside each entity of that dimension.
        facet_points: The nodes of the reference facet.
        facet_nodes: Which of the cell's nodes they are, on each facet.
        on_facet: Whether each facet, with its boundary, holds each node.
    """

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        self.cell, self.degree = cell, degree
        self._element = element("Lagrange", cell.name, degree).basix_element
        self.nodes = self._element.points
        self.entity_nodes = [np.array(nodes, int) for nodes in self._element.entity_dofs]
        self.num_outer = len(self.nodes) - self.entity_nodes[-1].size
        self.facet_points = element("Lagrange", cell.facet.name, degree).basix_element.points
        self.facet_nodes = self.values(cell.embed(self.facet_points, cell.facets)).argmax(axis=2)
        self.on_facet = (self.facet_nodes[:, :, None] == np.arange(len(self.nodes))).any(axis=1)

    def values(self, points: Array) -> Array:
        """Shape (..., functions), for points of shape (..., dim)."""
        flat = np.ascontiguousarray(points.reshape(-1, self.cell.dim))
        return self._element.tabulate(0, flat).reshape(*points.shape[:-1], -1)

    def gradients(self, points: Array) -> Array:
        """Shape (points, dim, functions)."""
        return self._element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)

    def combined(self, columns: Array) -> Basis:
        """The functions with these columns of coefficients."""
        return Basis(self.cell, self._element, columns)

    def modes(self) -> Array:
        """From coefficients to those of the cell's orthonormal polynomials."""
        return np.linalg.inv(self.cell.polynomials(self.degree, self.nodes))

    def moments(self, degree: int) -> Array:
        """From coefficients to the reference facets' moments: (facets, moments, functions)."""
        points, weights = self.cell.facet.rule((degree + self.degree) // 2 + 1)
        tests = weights * self.cell.facet.polynomials(degree, points).T
        return tests @ self.values(self.cell.embed(points, self.cell.facets))


@cache
def orthonormal_basis(cell: ReferenceCell, degree: int) -> Basis:
    """`ReferenceCell.polynomials`, of which the first is the constant one, in the DG element."""
    nodal = element("DG", cell.name, degree).basix_element
    return Basis(cell, nodal, cell.polynomials(degree, nodal.points))


flux_basis = cache(FluxBasis)
potential_basis = cache(PotentialBasis)
