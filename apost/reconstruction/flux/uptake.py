"""The potential at which the reaction takes up what a given flux leaves of the source."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.mesh.functions import degree_of
from apost.parallel import Array
from apost.problem import Data
from apost.spaces.bases import flux_basis


def balancing_potential(data: Data, flux: fem.Function, degree: int) -> fem.Function:
    """The broken p of this degree with (c p, v) = (f - div t, v); zero where c is. Collective.

    For the flux of a mixed method, it is that method's potential.
    """
    cell, cells, count = data.cell, data.all_cells, data.cell.dimension(degree)
    points, weights = cell.rule(degree + 3)
    v = cell.polynomials(degree, points)

    def masses(values: Array) -> Array:
        return v.T @ ((values * weights)[..., None] * v)

    inverses = np.linalg.pinv(
        cells.sample(data.reaction * cells.measure, points, masses), rtol=1e-10, hermitian=True
    )
    outflow = data.spaces.read(flux) @ flux_basis(cell, degree_of(flux)).divergence[:count].T
    modes = np.matvec(inverses, data.source(degree) - outflow)
    return data.spaces.from_modes("DG", degree, modes, "potential")
