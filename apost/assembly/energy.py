"""The energy inner products of the problem, in which errors are measured.

Every reconstruction minimises a distance in one of them: (K grad s, grad v) for potentials, and
(K^-1 t, tau) for fluxes. Their cell tensors derive from these two forms, whichever form a method
has solved.
"""

from __future__ import annotations

import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from apost.assembly.pullback import pulled_back
from apost.assembly.terms import terms_of
from apost.mesh.functions import element
from apost.problem import Data
from apost.problem.permeability import inverse
from apost.spaces.memo import memoised


def inner_products(data: Data) -> tuple[ufl.Form, ufl.Form]:
    """Those of potentials and of fluxes. The degree of their spaces is of no account."""
    domain, cell = data.mesh.ufl_domain(), data.cell.name
    potentials = ufl.FunctionSpace(domain, element("Lagrange", cell, 1))
    fluxes = ufl.FunctionSpace(domain, element("RT", cell, 0))
    s, v = ufl.TrialFunction(potentials), ufl.TestFunction(potentials)
    t, tau = ufl.TrialFunction(fluxes), ufl.TestFunction(fluxes)
    dx = ufl.Measure("dx", domain)
    return dot(data.K * grad(s), grad(v)) * dx, dot(inverse(data.K) * t, tau) * dx


@memoised
def metrics(data: Data) -> Expr:
    """The `inner_products` on the reference cell: matrices G and G^-1, of shape (2, dim, dim)."""
    terms = [term for form in inner_products(data) for term in terms_of(data, form)]
    return ufl.as_tensor([pulled_back(data, term) for term in terms])
