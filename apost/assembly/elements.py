"""The elements of the weak forms that Basix does not have by name."""

from __future__ import annotations

from functools import cache

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.assembly.bases import flux_basis
from apost.assembly.memo import memoised
from apost.mesh.functions import element
from apost.mesh.reference import ReferenceCell
from apost.mesh.topology import numbering
from apost.parallel import Array, anywhere
from apost.problem import Data


def flux_jumps(data: Data) -> bool:
    """Whether sigma . n may jump, across interior Dirichlet or Robin facets. Collective."""
    return anywhere(data.comm, (data.is_dirichlet | data.is_robin) & ~data.topology.boundary)


def potential_jumps(data: Data) -> bool:
    """Whether u may jump, across barriers or seals. Collective."""
    topology, dim = data.topology, data.cell.dim - 1
    facets = numbering(data.comm, data.mesh.topology.index_map(dim), topology.local_entities(dim))
    return anywhere(data.comm, data.is_barrier | (topology.boundary & (facets.combine(1) > 1)))


@cache
def enriched_raviart_thomas(
    cell: ReferenceCell, degree: int, enrich: int, broken: bool = False
) -> ufl.AbstractFiniteElement:
    """The fields of Raviart-Thomas(degree + enrich) whose normal traces have only `degree`."""
    if not enrich:
        return _broken_raviart_thomas(cell, degree) if broken else element("RT", cell.name, degree)
    low, rich = (element("RT", cell.name, k).basix_element for k in (degree, degree + enrich))
    lifts = flux_basis(cell, degree + enrich).lifts(degree)
    interior = rich.coefficient_matrix[rich.entity_dofs[-1][0]]
    span = np.vstack([lifts.T @ rich.coefficient_matrix, interior])
    points, functionals = low.x, low.M
    points[cell.dim], functionals[cell.dim] = rich.x[cell.dim], rich.M[cell.dim]
    return _flux_element(cell, span, points, functionals, degree, degree + enrich + 1, broken)


@cache
def normal_traces(
    cell: ReferenceCell, degree: int, broken: bool = False
) -> ufl.AbstractFiniteElement:
    """Raviart-Thomas without its interior dofs: a field stands for its normal traces alone."""
    full = element("RT", cell.name, degree).basix_element
    span = full.coefficient_matrix[np.ravel(full.entity_dofs[-2])]
    points, functionals = full.x, full.M
    points[cell.dim] = [np.zeros((0, cell.dim))]
    functionals[cell.dim] = [np.zeros((0, cell.dim, 0, 1))]
    return _flux_element(cell, span, points, functionals, -1, degree + 1, broken)


def _flux_element(
    cell: ReferenceCell,
    span: Array,
    points: list[list[Array]],
    functionals: list[list[Array]],
    subdegree: int,
    superdegree: int,
    broken: bool,
) -> ufl.AbstractFiniteElement:
    sobolev = basix.SobolevSpace.L2 if broken else basix.SobolevSpace.HDiv
    found = basix.create_custom_element(
        cell.type, (cell.dim,), span, points[: cell.dim + 1], functionals[: cell.dim + 1], 0,
        basix.MapType.contravariantPiola, sobolev, broken, subdegree, superdegree,
        basix.PolysetType.standard,
    )  # fmt: skip
    return _CustomFlux(found)


class _CustomFlux(basix.ufl._BasixElement):
    """`basix.ufl.wrap_element`, but named by the element's hash.

    Basix names a custom element by a print of all its coefficients, which takes 8 s for degree 4
    on a hexahedron.
    """

    def __init__(self, found: basix.finite_element.FiniteElement) -> None:
        cell, degree = found.cell_type.name, found.degree
        name = f"custom flux element ({cell}, {degree}, {found.dim}, {found.hash()})"
        basix.ufl._ElementBase.__init__(
            self, name, cell, tuple(found.value_shape), degree, ufl.contravariant_piola
        )
        self._element, self._is_custom = found, True


@memoised
def function_space(data: Data, of: ufl.AbstractFiniteElement) -> fem.FunctionSpace:
    """The space of an element on the problem's mesh. Collective."""
    degree = of.embedded_superdegree - 1
    if of.map_type == basix.MapType.contravariantPiola and of == element(
        "RT", data.cell.name, degree
    ):
        return data.spaces("RT", degree)
    return fem.functionspace(data.mesh, of)


def side_density(data: Data, moments: Array) -> Expr:
    """The function on cell boundaries with these moments, to be integrated over facets. Collective.

    It is the normal trace of a discontinuous Raviart-Thomas Function: a polynomial of the reference
    facet, divided by the area element.

    Args:
        data: The problem's data.
        moments: Its integrals against the facets' polynomials, of shape (cells, facets, moments).
    """
    cell, (count, facets, size) = data.cell, moments.shape
    degree = next(k for k in range(size) if cell.facet.dimension(k) == size)
    field = fem.Function(function_space(data, _broken_raviart_thomas(cell, degree)))
    coefficients = moments.reshape(count, facets * size) @ flux_basis(cell, degree).lifts(degree).T
    dofs = field.function_space.dofmap.list[:count]
    field.x.array[dofs] = coefficients * data.geometry.sign[:, None]
    field.x.scatter_forward()
    return ufl.dot(field, ufl.FacetNormal(data.mesh))


@cache
def _broken_raviart_thomas(cell: ReferenceCell, degree: int) -> ufl.AbstractFiniteElement:
    return basix.ufl.element("RT", cell.name, degree + 1, discontinuous=True)
