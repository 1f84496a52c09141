"""A Function computed elsewhere, as the very same function in an element that the bounds take."""

from __future__ import annotations

from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_indices, extract_coefficients
from ufl.core.expr import Expr

from apost.arguments import check_integer
from apost.mesh.curved import map_element
from apost.mesh.functions import degree_of, element, is_flux
from apost.methods.method import MAX_DEGREE
from apost.parallel import Array, anywhere, together
from apost.problem import Data
from apost.reconstruction.approximation import Copies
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

    def opposite(self) -> Foreign:
        """The same, with the other sign of `primary`. Collective."""
        return self._replace(primary=_negative(self.primary))


def admitted(
    data: Data, given: Any, copies: Copies, name: str = "u_h", *, flux: bool | None = None
) -> Foreign:
    """From a potential, a flux, or a pair of both. It shares no values with them. Collective.

    Args:
        data: The problem's data.
        given: The user's argument.
        copies: Where the copies of its Functions are kept.
        name: That of the argument, for messages.
        flux: Whether it must hold a flux, or must not; by default it may.
    """
    with together(data.comm):
        parts = given if isinstance(given, tuple | list) else [given]
        signed = [_without_sign(part, name) for part in parts]
        for function, _ in signed:
            _check_function(data, function, name)
        ranks = sorted(len(function.ufl_shape) for function, _ in signed)
        if ranks not in ([0], [1], [0, 1]):
            raise TypeError(
                f"{name} must be a potential, a flux, or a pair of a flux and a potential."
            )
        if flux is not None and flux != (1 in ranks):
            raise TypeError(f"{name} must be a {'vector' if flux else 'scalar'} Function.")
    by_rank = {len(f.ufl_shape): _own(data, f, negated, copies, name) for f, negated in signed}
    if 1 not in by_rank:
        return Foreign(by_rank[0])
    balance_degree = max(by_rank[1].ufl_element().degree - 1, 0)
    return Foreign(_as_own_flux(data, by_rank[1]), by_rank.get(0), balance_degree)


def _own(
    data: Data, function: fem.Function, negated: bool, copies: Copies, name: str
) -> fem.Function:
    function.x.scatter_forward()
    function = function.collapse() if function.function_space.component() else copies(function)
    function.x.scatter_forward()
    if anywhere(data.comm, ~np.isfinite(function.x.array)):
        raise ValueError(f"{name} has values that are not finite.")
    return _negative(function) if negated else function


def _negative(function: fem.Function) -> fem.Function:
    opposite = function.copy()
    opposite.x.array[:] *= -1
    return opposite


def _without_sign(given: Any, name: str) -> tuple[fem.Function, bool]:
    """The Function of which this is itself or the negative; and whether it is the negative."""
    if isinstance(given, fem.Function):
        return given, False

    def components(expression: Expr) -> list[Expr]:
        indices = np.ndindex(expression.ufl_shape)
        return [expand_indices(expression[i] if i else expression) for i in indices]

    for function in extract_coefficients(given) if isinstance(given, Expr) else ():
        if any(components(given) == components(factor * function) for factor in (-1, -1.0)):
            return function, True
    raise TypeError(
        f"{name} must be a dolfinx.fem.Function or its negative, not {type(given).__name__}. "
        "Interpolate any other expression into a Function."
    )


def _check_function(data: Data, function: fem.Function, name: str) -> None:
    if function.function_space.ufl_domain() != data.mesh.ufl_domain():
        raise ValueError(f"{name} is defined on another mesh than the problem.")
    found = function.ufl_element()
    if found.is_mixed:
        raise TypeError(f"{name} is a mixed Function w. Pass its potential or its flux: w.sub(i).")
    if function.ufl_shape not in ((), (data.cell.dim,)):
        raise TypeError(
            f"{name} must be a scalar potential or a flux of {data.cell.dim} components, and not "
            f"have the shape {function.ufl_shape}."
        )
    if found.is_quadrature or found.polyset_type != basix.PolysetType.standard:
        raise TypeError(
            f"{name} must be one polynomial on each cell, and a quadrature or macro element is not."
        )
    check_integer(
        f"The degree of {name}", degree_of(function), 0, MAX_DEGREE + 2 * (name == "potential")
    )


def _as_own_flux(data: Data, flux: fem.Function) -> fem.Function:
    """The same field, from its pull-back |det J| J^-1 sigma, which is a polynomial."""
    name, degree = data.cell.name, degree_of(flux)
    if is_flux(flux) and flux.ufl_element() in (
        element(family, name, degree) for family in ("RT", "broken RT")
    ):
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
