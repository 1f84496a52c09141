"""The flux nearest to a target, from one global mixed problem."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.bases import flux_basis
from apost.assembly.cells import Quadrature, Table
from apost.assembly.fields import Field
from apost.hybrid.condensation import Structure
from apost.hybrid.mixed import DarcyCells, energy_mass
from apost.hybrid.traces import Conditions, FacetSystem, solve_traces
from apost.problem import Data
from apost.solvers.options import Options


def closest_flux(
    data: Data,
    degree: int,
    conditions: Conditions,
    target: Field | None = None,
    options: Options | None = None,
) -> fem.Function:
    """The Raviart-Thomas t that minimises |t - target|^2 / 2 + <u_D, t . n>. Collective.

    The norm is that of K^-1. The `conditions` give u_D, and the moments of div t and of t . n on
    the Neumann part. With no target, t is the mixed solution under them.
    """
    rule, load = Quadrature(data, max(degree + 1, target.degree if target else 0)), None
    if target:
        table = Table(rule, flux_basis(data.cell, degree).tabulate(rule.points))
        sample = target.sampler(data, rule)
        load = np.concatenate([table.test(sample(chunk)[1]) for chunk in rule])
    cells = DarcyCells(data, degree, degree, conditions.source, load, energy_mass(rule))
    system = FacetSystem(degree, *cells.hybridize(), conditions, Structure(data.floating))
    q = solve_traces(data, system, options).flux
    return data.spaces.write("RT", degree, cells.flux(q), "flux")


def nearest_equilibrated(data: Data, target: Field, degree: int) -> fem.Function:
    """The flux nearest to the target that has the moments of f and g_N. Collective."""
    conditions = Conditions.of(data, degree, degree)
    conditions = conditions._replace(dirichlet=np.zeros_like(conditions.dirichlet))
    return closest_flux(data, degree, conditions, target)
