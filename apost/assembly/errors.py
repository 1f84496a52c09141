"""The error of an extended flux against an exact potential; the mean of a floating potential."""

from __future__ import annotations

import warnings

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from apost.bounds.fields import Field, summed
from apost.bounds.integrals import on_sides, over_cells, with_sides
from apost.mesh.functions import degree_of
from apost.parallel import Array, total
from apost.problem import Data
from apost.problem.permeability import divisors
from apost.proof.integration import integrate


def energy_error(data: Data, field: Field, exact: Expr, floor: Array) -> Array:
    """The norm of the field's difference from that of the potential `exact`, per cell. Collective.

    It warns unless the norm over all cells is proven right to 1 %.
    """
    sigma_h, inverse_K_sigma_h = (field - Field.drive(data)).expressions(data.K)
    gradient = ufl.grad(exact)
    integrand = ufl.dot(inverse_K_sigma_h + gradient, sigma_h + data.K * gradient)
    if data.reaction is not None:
        integrand += data.reaction * (summed(field.reacting) - exact) ** 2
    in_cells = over_cells(data, integrand, field.degree + 2, floor, over=divisors(data.K))
    found = with_sides(in_cells, on_sides(data, [field], floor, exact))
    allowed = 0.02 * total(data.comm, found.values) + 1e6 * total(data.comm, floor)
    if found.obstacle or total(data.comm, found.error) > allowed:
        place = data.all_cells.worst_place(found.error)
        cause = found.obstacle or f"is too rough to be integrated well in {place}"
        warnings.warn(f"The error may be inaccurate: u_exact or K {cause}.", stacklevel=4)
    return np.sqrt(found.values.clip(min=0))


def remove_mean(data: Data, potential: fem.Function) -> fem.Function:
    """Give a nodal potential zero mean, in place, if nothing fixes it. Collective."""
    if data.floating:
        cells, n = data.all_cells, degree_of(potential) + data.cell.dim
        integral = total(data.comm, integrate(cells, potential * cells.measure, n, rtol=0).values)
        potential.x.array[:] -= integral / data.volume
    return potential
