"""Potential reconstructions: continuous, and equal to u_D at the Dirichlet vertices."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.bounds.continuity import jump_tolerance
from apost.bounds.fields import Field
from apost.hybrid.potentials import Potentials
from apost.mesh.functions import degree_of, is_flux
from apost.parallel import anywhere
from apost.problem import Data
from apost.progress import phase
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.potential.average import smooth
from apost.reconstruction.potential.minimize import descend
from apost.reconstruction.potential.postprocess import broken_potential
from apost.spaces.bases import potential_basis


def oswald(data: Data, given: Approximation, degree: int | None) -> fem.Function:
    """The plain mean, at each node, of the broken potential."""
    potentials = Potentials(data, degree or max(degree_of(given.primary), 1))
    finer = max(degree_of(given.primary) + 2 * is_flux(given.primary), 1)
    broken = broken_potential(data, given.primary, given.potential, finer)
    broken = broken @ potential_basis(data.cell, finer).values(potentials.basis.nodes).T
    values = potentials.average(broken, 1.0, potentials.boundary_values())
    return potentials.function(values, "reconstructed_potential")


def average(data: Data, given: Approximation, degree: int | None) -> fem.Function:
    """Weighted means on the skeleton, then a Dirichlet problem in each subregion or cell."""
    potentials = Potentials(data, degree or max(degree_of(given.primary), 1))
    broken = data.spaces.values(given.potential, potentials.basis.nodes)
    values = smooth(potentials, broken, given.field(data), given.subregions)
    return potentials.function(values, "reconstructed_potential")


@phase("potential")
def minimize(data: Data, given: Approximation, degree: int | None) -> fem.Function:
    """Nearly the potential of its degree that makes the potential term least."""
    potentials = Potentials(data, degree or max(degree_of(given.primary) + 1, given.least_degree))
    weights = data.permeability.greatest[:, None]
    broken = broken_potential(data, given.primary, given.potential, potentials.degree)
    start = potentials.average(broken, weights, potentials.boundary_values())
    del broken
    values = descend(potentials, start, given.field(data) - Field.drive(data))
    return potentials.function(values, "reconstructed_potential")


def admissible(data: Data, function: fem.Function) -> fem.Function:
    """A potential made continuous and u_D at the Dirichlet nodes; itself, if it is. Collective."""
    potentials = Potentials(data, max(degree_of(function), 1))
    values = data.spaces.values(function, potentials.basis.nodes)
    fitted = potentials.average(values, 1.0, potentials.boundary_values())
    moved = np.abs(fitted - values)
    # Round-off is judged as the checker does: by each cell's values, and by those of u_D.
    allowed = 1e-14 * np.abs(values).max(axis=1, keepdims=True)
    fixed = data.is_dirichlet @ potentials.basis.on_facet
    allowed = np.where(fixed, jump_tolerance(data, potentials.basis) / 2, allowed)
    if not anywhere(data.comm, ~(moved <= allowed)):
        return function
    return potentials.function(fitted, "reconstructed_potential")


RECONSTRUCTIONS = {"minimize": minimize, "average": average, "oswald": oswald}
