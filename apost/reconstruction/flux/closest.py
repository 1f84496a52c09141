"""The flux nearest to a target, from one global mixed problem."""

from __future__ import annotations

import numpy as np

from apost.assembly.cells import Quadrature, Table
from apost.assembly.sampling import outflow_moments, sampler
from apost.bounds.fields import Field, Flux
from apost.bounds.outflows import over_both_sides
from apost.hybrid.mixed import solve_mixed
from apost.hybrid.traces import Conditions
from apost.mesh.functions import degree_of
from apost.parallel import Array
from apost.problem import Data
from apost.progress import phase
from apost.solvers.options import Options
from apost.spaces.bases import flux_basis


@phase("flux")
def closest_flux(
    data: Data,
    degree: int,
    conditions: Conditions,
    target: Field | None = None,
    options: Options | None = None,
) -> Flux:
    """The Raviart-Thomas t, with p, that minimises |t - target|^2 / 2 + <u_D, t . n>. Collective.

    The norm is that of extended fluxes. The `conditions` give u_D, and the moments of div t + c p
    and of t . n on the Neumann part. If the target is the problem's drive, t and p are the mixed
    solution under them.
    """
    target, basis = target or Field(), flux_basis(data.cell, degree)
    rule, load = Quadrature(data, max(degree + 1, target.degree)), None
    if target:
        table, sample = Table(rule, basis.tabulate(rule.points)), sampler(data, target, rule)
        load = np.concatenate([table.test(sample(chunk)[1]) for chunk in rule])
    if data.lower_order:
        # The target's other components, as drops of the potential: into the reaction, out of a
        # Robin side, and over half a barrier.
        drops = outflow_moments(data, target, degree, as_drop=True)
        on_barriers = np.tensordot(drops * data.is_barrier[..., None], basis.trace, axes=2)
        load = on_barriers if load is None else load + on_barriers
        if data.reaction is not None:
            load -= _reacting_modes(data, target, degree) @ basis.divergence
        if data.topology.has_sinks:
            inside = data.topology.sinks[..., None]
            drops = np.where(inside, over_both_sides(data, drops, degree) / 2, drops)
        levels = np.where(data.is_robin[..., None], -drops, conditions.dirichlet)
        conditions = conditions._replace(dirichlet=levels)
    t, p = solve_mixed(data, degree, conditions, load, options, rule)
    potential = None if data.reaction is None else data.spaces.from_modes("DG", degree, p, "p")
    return Flux(data.spaces.write("RT", degree, t, "flux"), potential)


def _reacting_modes(data: Data, field: Field, degree: int) -> Array:
    """The first modes of the potential that the field's reaction sees: shape (cells, modes)."""
    modes = np.zeros((data.num_cells, data.cell.dimension(degree)))
    for sign, potential in field.reacting:
        points, weights = data.cell.rule((degree + degree_of(potential)) // 2 + 1)
        tests = weights[:, None] * data.cell.polynomials(degree, points)
        modes += sign * data.spaces.values(potential, points) @ tests
    return modes


def nearest_equilibrated(
    data: Data, target: Field, degree: int, options: Options | None = None
) -> Flux:
    """The flux nearest to the target that has the moments of f and g_N. Collective."""
    conditions = Conditions.of(data, degree, degree)
    conditions = conditions._replace(dirichlet=np.zeros_like(conditions.dirichlet))
    return closest_flux(data, degree, conditions, target, options)
