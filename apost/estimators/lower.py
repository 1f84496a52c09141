"""The guaranteed lower bound.

The error splits orthogonally into a divergence-free part and a gradient. Each is at least its
inner product with a unit field of its own kind, and that product needs no exact solution.
"""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from apost.assembly.fields import Field
from apost.assembly.integrals import ACCURACY, inner, norm
from apost.estimators.pairings import Pairing, dirichlet_mismatch, pair_dirichlet, pair_source
from apost.estimators.terms import Terms
from apost.hybrid.traces import Conditions
from apost.mesh.functions import degree_of, is_flux
from apost.parallel import Array, total
from apost.reconstruction.flux.closest import closest_flux
from apost.reconstruction.flux.repair import repair
from apost.reconstruction.potential.galerkin import galerkin

#: A part whose upper bound is below this share of the other's is not worth a solve.
_MINOR = 0.03


def lower_bound(
    terms: Terms, primary: fem.Function, s: fem.Function, t: fem.Function, parts: dict[str, Array]
) -> float:
    """A lower bound on the error of `primary`, given its reconstructions. Collective."""
    data, field, degree = terms.data, Field.of(primary), degree_of(primary) + 1
    solenoidal = norm(data, parts["potential"] + parts["dirichlet"])
    gradient = norm(data, parts["flux"] + parts["source"] + parts["neumann"])
    found = []
    if solenoidal > _MINOR * gradient:
        mismatch = dirichlet_mismatch(data, s, degree)
        conditions = Conditions.zero(data, degree, degree)._replace(dirichlet=-mismatch)
        tau = closest_flux(data, degree, conditions, field - s)
        tau = repair(data, tau, Conditions.zero(data, 0, 0), solenoidal)
        boundary = pair_dirichlet(data, s, tau)
        found.append(_component(terms, field - s, parts["potential"], Field.of(tau), boundary))
    if gradient > _MINOR * solenoidal:
        v = galerkin(data, degree + is_flux(primary), field)
        source = pair_source(data, v, t)
        found.append(_component(terms, field - t, parts["flux"], -Field.of(v), source))
    noise = np.sqrt(total(data.comm, terms.round_off)) / 10
    return max(float(np.linalg.norm(found) - noise), 0.0)


def _component(terms: Terms, residual: Field, sizes: Array, test: Field, extra: Pairing) -> float:
    """((K^-1 residual, test) + extra) / |test|, erring downwards; `sizes` are the residual's."""
    data, lengths = terms.data, terms.distance(test)
    floor = ACCURACY * sizes * lengths + terms.floor
    product = terms.checked_energy(inner(data, test, residual, sizes * lengths, floor))
    least = total(data.comm, product.values - product.error) + extra.value - extra.error
    return max(least, 0) / length if (length := norm(data, lengths)) else 0.0
