"""The weak forms of -div(K grad u) = f, with flux sigma = -K grad u, in UFL.

The solvers get the same tensors faster, as the `metrics` times tensors of the reference cell. The
tests assemble the forms below with DOLFINx and hold each method equal to them.
"""

from __future__ import annotations

import ufl
from ufl import avg, div, dot, grad, jump
from ufl.core.expr import Expr


def inverse(K: Expr) -> Expr:
    """The inverse of a scalar or a matrix."""
    return ufl.inv(K) if K.ufl_shape else 1 / K


def stiffness(K: Expr, u: Expr, v: Expr) -> Expr:
    """The integrand of the primal methods, and of the potential reconstruction."""
    return dot(K * grad(u), grad(v))


def flux_mass(K: Expr, sigma: Expr, tau: Expr) -> Expr:
    """The integrand of the inner product in which the flux's error is measured."""
    return dot(inverse(K) * sigma, tau)


def mixed(K: Expr, sigma: Expr, u: Expr, tau: Expr, v: Expr) -> Expr:
    """The integrand of the mixed methods. The right-hand side is -(f, v) - <u_D, tau . n>."""
    return flux_mass(K, sigma, tau) - u * div(tau) - div(sigma) * v


def interior_penalty(
    K: Expr, u: Expr, v: Expr, n: Expr, theta: Expr, penalty: Expr
) -> tuple[Expr, Expr]:
    """The integrands of weighted interior penalty on inner facets and on Dirichlet facets.

    `penalty` is alpha / h. On a Dirichlet facet `u` stands for u - u_D in the terms with no
    derivative of it.
    """
    delta = dot(K * n, n)
    gamma = delta("+") * delta("-") / (2 * avg(delta))

    def mean(w: Expr) -> Expr:
        return 2 * gamma * avg(K * grad(w) / delta)

    inner = -dot(mean(u), jump(v, n)) - theta * dot(mean(v), jump(u, n))
    outer = -dot(K * grad(u), n) * v - theta * dot(K * grad(v), n) * u
    inner += avg(ufl.as_ufl(penalty)) * gamma * jump(u) * jump(v)
    outer += penalty * delta * u * v
    return inner, outer


def metrics(K: Expr, mesh: ufl.Mesh) -> Expr:
    """What `stiffness` and `flux_mass` become on the reference cell: two matrices, G and G^-1."""
    J, inverse_J = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
    volume = abs(ufl.JacobianDeterminant(mesh))
    return ufl.as_tensor([volume * inverse_J * K * inverse_J.T, J.T * inverse(K) * J / volume])
