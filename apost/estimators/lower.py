"""The guaranteed lower bound.

The error splits orthogonally into a divergence-free part and a gradient. Each is at least its
inner product with a unit field of its own kind, and that product needs no exact solution.
"""

from __future__ import annotations

import numpy as np

from apost.bounds.fields import Field, Flux
from apost.bounds.integrals import ACCURACY, inner, norm
from apost.bounds.pairings import Pairing, dirichlet_mismatch, pair_dirichlet, pair_source
from apost.estimators.upper import UpperBound
from apost.hybrid.traces import Conditions
from apost.mesh.functions import degree_of, is_flux
from apost.parallel import Array, total
from apost.progress import phase
from apost.reconstruction.flux.closest import closest_flux
from apost.reconstruction.flux.repair import before_repair, repair
from apost.reconstruction.potential.galerkin import galerkin
from apost.solvers.options import CORRECTION

#: A part whose upper bound is below this share of the other's is not worth a solve.
_MINOR = 0.03


class LowerBound:
    """A lower bound on the error that `upper` bounds from above. Collective.

    Args:
        upper: Its reconstructions keep the integrals small, and their degrees say what is needed.
        minor: A part whose upper bound is below this share of the other's is left out.

    Attributes:
        value: The bound.
    """

    @phase("lower bound")
    def __init__(self, upper: UpperBound, minor: float = _MINOR) -> None:
        self._upper, data, field, parts = upper, upper.data, upper.field, upper.parts
        degree = degree_of(upper.primary) + 1
        solenoidal = norm(data, parts["potential"] + parts["dirichlet"])
        gradient = norm(data, parts["flux"] + upper.oscillation)
        #: For each part, the field of the upper bound less that of the lower.
        self._gaps, found = [field - upper.field_of_s, field - upper.t], []
        if solenoidal > minor * gradient:
            k = max(degree, degree_of(upper.s) - 1)
            conditions = Conditions.zero(data, k, k)
            conditions = conditions._replace(dirichlet=-dirichlet_mismatch(data, upper.s, k))
            tau = closest_flux(data, k, conditions, self._gaps[0], before_repair(data))
            tau = repair(data, tau, Conditions.zero(data, 0, 0), solenoidal)
            boundary = pair_dirichlet(data, upper.s, tau.function)
            margin = boundary.error + 2 * solenoidal * self._defect(tau, solenoidal)
            boundary = boundary._replace(error=margin)
            found.append(self._component(self._gaps[0], "potential", Field.of(tau), boundary))
            self._gaps[0] -= tau
        if gradient > minor * solenoidal:
            k = max(degree + is_flux(upper.primary), degree_of(upper.t.function))
            v = galerkin(data, k, field, options=CORRECTION)
            source = pair_source(data, v, upper.t)
            found.append(self._component(self._gaps[1], "flux", -Field.of(v), source))
            self._gaps[1] += v
        noise = np.sqrt(total(data.comm, upper.terms.round_off)) / 10
        by_circle = upper.hypercircle.lower if upper.hypercircle else 0.0
        self.value = max(max(float(np.linalg.norm(found)), by_circle) - noise, 0.0)

    def _defect(self, tau: Flux, size: float) -> float:
        """A bound on the distance from tau to the fields with div tau + c p = 0.

        With a reaction, only the moments of that vanish, unless c is constant in affine cells.
        """
        data, terms = self._upper.data, self._upper.terms
        if tau.potential is None:
            return 0.0
        errors = np.broadcast_to(tau.imbalance, data.num_cells), np.zeros(data.is_neumann.shape)
        return norm(data, terms.oscillation(tau) + terms.unknown_means(*errors, size))

    def _component(self, residual: Field, name: str, test: Field, extra: Pairing) -> float:
        """((residual, test) + extra) / |test|, erring downwards; `name` is the residual's."""
        data, terms = self._upper.data, self._upper.terms
        lengths = terms.distance(test)
        magnitude = self._upper.parts[name] * lengths
        floor = ACCURACY * magnitude + terms.floor
        product = terms.checked_energy(inner(data, test, residual, magnitude, floor))
        least = total(data.comm, product.values - product.error) + extra.value - extra.error
        return max(least, 0) / length if (length := norm(data, lengths)) else 0.0

    def squared_gaps(self) -> Array:
        """Each cell's share of what the squares of the bounds differ by, but for the data terms."""
        terms, (solenoidal, gradient) = self._upper.terms, self._gaps
        return terms.distance(solenoidal) ** 2 + terms.flux(gradient)[0] ** 2
