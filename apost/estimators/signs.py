"""Noticing that a script has other signs than apost: sigma = +K grad u, or K grad u . n = g."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import ufl
from dolfinx import fem

from apost.bounds.conformity import flux_moments
from apost.bounds.integrals import norm
from apost.bounds.upper import UpperBound
from apost.bounds.verdict import least_energy
from apost.estimators.search import Reconstructions
from apost.mesh.functions import is_flux
from apost.parallel import Array, anywhere
from apost.problem import Data

#: A sign fits far better if its misfit is less than this share of the other sign's.
_FAR_BETTER = 0.4
#: The opposite flux is given a bound of its own if the error may be this share of the true flux.
_SUSPECT = 0.1


def warn_of_signs(found: Reconstructions, reverse: Callable[[], UpperBound]) -> None:
    """Warn where the opposite of the flux, or of a Neumann value, fits far better. Collective.

    Args:
        found: The reconstructions for a user's Function.
        reverse: Makes the bound for its negative.
    """
    upper, primary, sign = found.bound, found.given.primary, 1
    data = upper.data
    if is_flux(primary) and _is_reversed(upper, primary, reverse):
        sign = -1
        warnings.warn(
            "The opposite of this flux fits the problem far better. apost's flux is -K grad u: if "
            "yours is +K grad u, pass -sigma.",
            stacklevel=3,
        )
    for mask, _ in data.neumann:
        g_N = data.neumann_moments(0)[mask, 0]
        if anywhere(data.comm, g_N) and _opposed(data, g_N, sign * _outflows(upper, mask)):
            place = data.sides(mask).worst_place(abs(g_N))
            warnings.warn(
                f"The opposite of the Neumann value fits u_h far better, as in {place}. neumann is "
                "the outward flux -K grad u . n: if your g is +K grad u . n, give -g.",
                stacklevel=3,
            )


def _opposed(data: Data, a: Array, b: Array) -> bool:
    """Whether a is far nearer to -b than to b."""
    return norm(data, a + b) < _FAR_BETTER * norm(data, a - b)


def _outflows(upper: UpperBound, mask: Array) -> Array:
    """Roughly what sigma_h carries through each of these sides."""
    data, sides = upper.data, upper.data.sides(mask)
    points, weights = data.cell.facet.rule(2)
    density = ufl.dot(upper.field.expressions(data.K)[0], sides.area_vector)
    return sides.sample(density, points, margin=data.geometry.margin) @ weights


def _is_reversed(upper: UpperBound, flux: fem.Function, reverse: Callable[[], UpperBound]) -> bool:
    """Whether the opposite flux fits the source, or the whole problem, far better.

    The former also shows if the Neumann data have the wrong sign too. So does the potential term,
    which does not depend on them.
    """
    data, bound = upper.data, upper.value()
    if bound <= 100 * upper.accuracy.noise(data):
        return False
    outflow = flux_moments(data, flux)[..., 0].sum(axis=1)
    if data.reaction is None and _opposed(data, data.source(0)[:, 0], outflow):
        return True
    if bound < _SUSPECT * least_energy(upper):
        return False
    opposite = reverse()
    own, other = (norm(data, b.parts["potential"]) for b in (upper, opposite))
    return opposite.value() < _FAR_BETTER * bound or (own > bound / 2 and other < _FAR_BETTER * own)
