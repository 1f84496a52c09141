"""The conforming solution of the problem itself, or of the residual of a flux."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.cells import Quadrature, flat
from apost.assembly.fields import Field
from apost.hybrid.condensation import Structure
from apost.hybrid.conforming import solve_on_cell_boundaries
from apost.hybrid.potentials import Potentials
from apost.problem import Data
from apost.reconstruction.potential.local import LocalPotentials


def galerkin(
    data: Data, degree: int, known: Field | None = None, rule: Quadrature | None = None
) -> fem.Function:
    """The continuous z with (K grad z, grad v) = (f, v) - <g_N, v> + (known, grad v). Collective.

    Without a `known` flux, z interpolates u_D and is the conforming solution. With one, z is zero
    on the Dirichlet part, and that flux minus K grad z satisfies the discrete equations.
    """
    potentials = Potentials(data, degree)
    basis = potentials.basis
    start = np.zeros((data.num_cells, len(basis.nodes))) if known else potentials.lifting()
    outflow = flat(data.neumann_moments(degree)) @ np.concatenate(basis.moments(degree))
    load = data.source(degree) @ basis.modes() - outflow
    local = LocalPotentials(potentials, start, -known if known else None, load, rule)
    step = solve_on_cell_boundaries(potentials, local.cells, Structure(data.floating), None)
    return potentials.function(local.result(step), "potential")
