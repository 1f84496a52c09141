"""Reconstructions for an adjoint problem whose solution is the problem's own, scaled and shifted.

With no source, and the potential a on one part and b on all others, the flow through that part has
the adjoint solution z = (u - b) / (a - b). The bound on z checks its reconstructions like any
others, so a guarantee never rests on this.
"""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.bounds.fields import Flux
from apost.bounds.upper import UpperBound
from apost.estimators.search import Reconstructions
from apost.parallel import anywhere, largest
from apost.problem import Data
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.potential.choice import admissible


def mirrored(found: Reconstructions, adjoint: Data) -> UpperBound | None:
    """The adjoint's bound from the primal s and t; None unless z is of that kind. Collective."""
    primal = found.bound
    if (levels := _levels(primal.data, adjoint)) is None:
        return None
    (a, b), t, s = levels, primal.t.function.copy(), primal.s.conforming.copy()
    t.x.array[:] /= a - b
    s.x.array[:] = (s.x.array - b) / (a - b)
    given = Approximation(t, None, None, found.given.least_degree)
    step = "It is the problem's own, scaled and shifted."
    return Reconstructions.of(adjoint, given, (admissible(adjoint, s), step), (Flux(t), step)).bound


def _levels(data: Data, adjoint: Data) -> tuple[float, float] | None:
    """a and b, if the problem's data is that of the adjoint times a - b, plus b."""
    comm, given = data.comm, data.is_dirichlet | data.is_robin
    if data.reaction is not None or data.gravity is not None:
        return None
    for own in (data, adjoint):
        vanishing = [own.f, *(part.value for part in own.neumann)]
        constant = [*vanishing, *(p.value for p in own.dirichlet), *(p.value for p in own.robin)]
        if not all(isinstance(value, fem.Constant) for value in constant):
            return None
        if any(value.value for value in vanishing):
            return None
    u, z = ((d.dirichlet_moments(0) + d.robin_moments(0))[given, 0] for d in (data, adjoint))
    a, b = largest(comm, u[z == 1]), largest(comm, u[z == 0])
    others = anywhere(comm, u != np.select([z == 1, z == 0], [a, b], np.nan))
    return None if others or a == b or -np.inf in (a, b) else (a, b)
