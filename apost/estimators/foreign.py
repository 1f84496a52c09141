"""A Function computed elsewhere, as the very same function in an element that the bounds take."""

from __future__ import annotations

from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_indices, extract_coefficients
from ufl.core.expr import Expr

from apost.mesh.curved import map_element
from apost.mesh.functions import degree_of, element, is_flux
from apost.methods.method import MAX_DEGREE
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.problem.problem import check_integer
from apost.spaces.bases import flux_basis


class Foreign(NamedTuple):
    """A user's solution.

    Attributes:
        primary: A scalar potential, or a flux in apost's Raviart-Thomas element, perhaps broken.
        potential: The potential that was given with a flux, or None.
        balance_degree: That of the potentials against which a mixed method balances this flux.
    """

    primary: fem.Function
    potential: fem.Function | None = None
    balance_degree: int = 0


def admitted(data: Data, u_h: Any) -> Foreign:
    """From a potential, a flux, or a pair of both. Collective."""
    given = [_checked(data, f) for f in (u_h if isinstance(u_h, tuple | list) else [u_h])]
    potentials, fluxes = ([f for f in given if len(f.ufl_shape) == rank] for rank in (0, 1))
    if not given or len(potentials) > 1 or len(fluxes) > 1:
        raise TypeError("u_h must be a potential, a flux, or a pair of a flux and a potential.")
    if not fluxes:
        return Foreign(potentials[0])
    balance_degree = max(fluxes[0].ufl_element().degree - 1, 0)
    return Foreign(_as_own_flux(data, fluxes[0]), next(iter(potentials), None), balance_degree)


def _checked(data: Data, u_h: Any) -> fem.Function:
    function, is_negated = _without_sign(u_h)
    if function.function_space.ufl_domain() != data.mesh.ufl_domain():
        raise ValueError("u_h is defined on another mesh than the problem.")
    if function.function_space.component():
        function = function.collapse()
    _check_element(data, function)
    function.x.scatter_forward()
    if anywhere(data.comm, ~np.isfinite(function.x.array)):
        raise ValueError("u_h has values that are not finite.")
    return negative(function) if is_negated else function


def negative(function: fem.Function) -> fem.Function:
    """A new Function with the opposite values."""
    opposite = fem.Function(function.function_space, name=function.name)
    opposite.x.array[:] = -function.x.array
    return opposite


def _without_sign(u_h: Any) -> tuple[fem.Function, bool]:
    """The Function of which this is itself or the negative; and whether it is the negative."""
    if isinstance(u_h, fem.Function):
        return u_h, False

    def components(expression: Expr) -> list[Expr]:
        indices = np.ndindex(expression.ufl_shape)
        return [expand_indices(expression[i] if i else expression) for i in indices]

    for function in extract_coefficients(u_h) if isinstance(u_h, Expr) else ():
        if any(components(u_h) == components(factor * function) for factor in (-1, -1.0)):
            return function, True
    raise TypeError(
        f"u_h must be a dolfinx.fem.Function or its negative, not {type(u_h).__name__}. "
        "Interpolate any other expression into a Function."
    )


def _check_element(data: Data, function: fem.Function) -> None:
    found = function.ufl_element()
    if found.is_mixed:
        raise TypeError("u_h is a mixed Function w. Pass its potential or its flux: w.sub(i).")
    if function.ufl_shape not in ((), (data.cell.dim,)):
        raise TypeError(
            f"u_h must be a scalar potential or a flux of {data.cell.dim} components, and not "
            f"have the shape {function.ufl_shape}."
        )
    if found.is_quadrature or found.polyset_type != basix.PolysetType.standard:
        raise TypeError(
            "u_h must be one polynomial on each cell, and a quadrature or macro element is not."
        )
    check_integer("The degree of u_h", degree_of(function), 0, MAX_DEGREE)


def _as_own_flux(data: Data, flux: fem.Function) -> fem.Function:
    """The same field, from its pull-back |det J| J^-1 sigma, which is a polynomial."""
    name, degree = data.cell.name, degree_of(flux)
    if is_flux(flux) and flux.ufl_element() == element("RT", name, degree):
        return flux
    degree, coefficients = (_embedded if is_flux(flux) else _pulled_back)(data, flux)
    return data.spaces.write("broken RT", degree, coefficients, flux.name)


def _embedded(data: Data, flux: fem.Function) -> tuple[int, Array]:
    """The least degree that holds a flux under the Piola map, and its coefficients there."""
    own = flux.ufl_element().basix_element
    basis, points = flux_basis(data.cell, degree_of(flux)), data.cell.rule(degree_of(flux) + 3)[0]
    values = own.tabulate(0, points)[0].mT
    if not np.allclose(basis.tabulate(points) @ basis.embedding(own), values, atol=1e-7, rtol=0):
        basis = flux_basis(data.cell, basis.degree + 1)
    return basis.degree, data.spaces.read(flux) @ basis.embedding(own).T


def _pulled_back(data: Data, flux: fem.Function) -> tuple[int, Array]:
    """The same for any other flux."""
    cell, mesh, degree = data.cell, data.mesh, degree_of(flux)
    if not data.geometry.affine:
        if flux.ufl_element().map_type != basix.MapType.identity:
            raise TypeError(
                "On cells that are not affine, a flux must be in a Raviart-Thomas, BDM or "
                "vector-valued Lagrange or DG space."
            )
        # Each row of det J J^-1 is a product of dim - 1 columns of J.
        columns, order = cell.dim - 1, map_element(mesh).degree
        degree += columns * (order - 1) if cell.is_simplex else columns * order - 1
    check_integer("On these cells, the degree of u_h as a flux", degree, 0, MAX_DEGREE)
    points, _ = cell.rule(degree + 2)
    fit = np.linalg.pinv(np.concatenate(flux_basis(cell, degree).tabulate(points)))
    pulled_back = abs(ufl.JacobianDeterminant(mesh)) * ufl.JacobianInverse(mesh) * flux
    return degree, data.all_cells.sample(
        pulled_back, points, lambda values: values.reshape(len(values), fit.shape[1]) @ fit.T
    )
