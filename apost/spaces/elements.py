"""The elements of the weak forms that Basix does not have by name."""

from __future__ import annotations

from functools import cache

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import block_diag
from ufl.core.expr import Expr

from apost.mesh.functions import element
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array
from apost.problem import Data
from apost.spaces.bases import flux_basis
from apost.spaces.memo import memoised


@cache
def enriched_raviart_thomas(
    cell: ReferenceCell, degree: int, enrich: int, broken: bool = False
) -> ufl.AbstractFiniteElement:
    """The fields of Raviart-Thomas(degree + enrich) whose normal traces have only `degree`."""
    if not enrich:
        return element("broken RT" if broken else "RT", cell.name, degree)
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
    if broken:  # the cell takes over the functionals of its facets
        x, M = ([*given[cell.dim - 1], *given[cell.dim]] for given in (points, functionals))
        joined = np.stack([block_diag(*(m[:, i, :, 0] for m in M)) for i in range(cell.dim)], 1)
        points = [[p[:0] for p in own] for own in points[: cell.dim]] + [[np.vstack(x)]]
        functionals = [[m[:0, :, :0] for m in own] for own in functionals[: cell.dim]]
        functionals.append([joined[..., None]])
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
    usual = "broken RT" if data.topology.has_sinks else "RT"
    if of.map_type == basix.MapType.contravariantPiola and of == element(
        usual, data.cell.name, degree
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
    field = fem.Function(function_space(data, element("broken RT", cell.name, degree)))
    coefficients = moments.reshape(count, facets * size) @ flux_basis(cell, degree).lifts(degree).T
    dofs = field.function_space.dofmap.list[:count]
    field.x.array[dofs] = coefficients * data.geometry.sign[:, None]
    field.x.scatter_forward()
    return ufl.dot(field, ufl.FacetNormal(data.mesh))
