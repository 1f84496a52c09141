"""Ways to spoil a potential s or a flux t, so that a hypothesis of the bound fails.

Those that move it towards the solution lower the first terms, and so ask most of the checker.
"""

import numpy as np
import ufl
from dolfinx import fem

from apost.mesh.functions import degree_of, element, is_flux

WAYS = ("noise", "one dof", "scaled", "shifted", "broken", "the solution's", "zero")


def spoiled(rng, function, way, solution):
    """A copy of s or t, spoiled by a random amount between 1e-6 and 1 of its variation."""
    mesh, amount = function.function_space.mesh, 10 ** rng.uniform(-6, 0)
    if way == "the solution's":
        return _of_solution(function, solution)
    if way == "broken":
        family = "broken RT" if is_flux(function) else "DG"
        space = fem.functionspace(
            mesh, element(family, mesh.topology.cell_name(), degree_of(function))
        )
        result = fem.Function(space)
        result.interpolate(function)
    else:
        result = function.copy()
    values = result.x.array
    extremes = mesh.comm.allgather([values.min(initial=np.inf), values.max(initial=-np.inf)])
    size = amount * np.ptp(np.array(extremes)[np.isfinite(extremes)])
    local = np.random.default_rng([rng.integers(2**32), mesh.comm.rank])
    if way in ("noise", "broken"):
        values += size * local.standard_normal(len(values))
    elif way == "one dof":
        values[local.permutation(len(values))[:1]] += size
    elif way == "shifted":
        values += size
    else:
        values *= 0 if way == "zero" else 1 - amount
    return result


def _of_solution(function, solution):
    """The solution's own potential as s; or -K grad of it, cell by cell, as t."""
    if not is_flux(function):
        return solution.potential
    mesh = function.function_space.mesh
    broken = element("broken RT", mesh.topology.cell_name(), degree_of(function))
    result = fem.Function(fem.functionspace(mesh, broken))
    flux = -solution.problem.K * ufl.grad(solution.potential)
    if degree_of(solution.potential):
        result.interpolate(fem.Expression(flux, result.function_space.element.interpolation_points))
    return result
