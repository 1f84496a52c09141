"""The terms that a reaction, Robin parts, barriers and gravity add to the weak forms.

The methods solve with them, and the reconstructions measure distances with them. Each function
gives an empty form for a problem that has none of these.
"""

from __future__ import annotations

import ufl
from ufl import avg, dot, grad, jump
from ufl.core.expr import Expr

from apost.assembly.measures import DataMeasures


def losses(measures: DataMeasures, u: Expr, v: Expr) -> ufl.Form:
    """(c u, v) + <alpha u, v>. Each side of an interior facet takes half of alpha."""
    a, c = ufl.Form([]), measures.reaction
    if c is not None:
        a += c * u * v * measures.dx
    for alpha, _, ds in measures.robin:
        a += alpha * u * v * ds
    for alpha, _, dS in measures.interior_robin:
        a += avg(alpha * u * v) * dS
    return a


def barrier_jumps(measures: DataMeasures, u: Expr, v: Expr, degree: int | None = None) -> ufl.Form:
    """<[u] / R, [v]>, with a quadrature of this degree if one is given."""
    a = ufl.Form([])
    for R, dS in measures.barriers:
        a += jump(u) * jump(v) / avg(R) * (dS if degree is None else dS(degree=degree))
    return a


def gains(measures: DataMeasures, v: Expr) -> ufl.Form:
    """(K g, grad v) + <alpha u_R, v>: what gravity and Robin parts add to a primal load."""
    L = ufl.Form([])
    if measures.gravity is not None:
        L += dot(measures.K * measures.gravity, grad(v)) * measures.dx
    for alpha, u_R, ds in measures.robin:
        L += alpha * u_R * v * ds
    for alpha, u_R, dS in measures.interior_robin:
        L += avg(alpha * u_R * v) * dS
    return L


def mixed_lower_order(measures: DataMeasures, sigma: Expr, u: Expr, tau: Expr, v: Expr) -> ufl.Form:
    """-(c u, v) + <sigma . n / alpha, tau . n> + <R sigma . n, tau . n>.

    On an interior Robin facet, sigma . n is what leaks out: the sum of both cells' outflows.
    """
    a, c, n = ufl.Form([]), measures.reaction, ufl.FacetNormal(measures.data.mesh)
    if c is not None:
        a += -c * u * v * measures.dx
    for alpha, _, ds in measures.robin:
        a += dot(sigma, n) * dot(tau, n) / alpha * ds
    for alpha, _, dS in measures.interior_robin:
        a += jump(sigma, n) * jump(tau, n) / avg(alpha) * dS
    for R, dS in measures.barriers:
        a += avg(R * dot(sigma, n) * dot(tau, n)) * dS
    return a
