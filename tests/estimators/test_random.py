"""lower_bound <= error <= bound on seeded random problems. `benchmarks/sweep.py` runs more."""

import pytest
import ufl
from random_cases import trial
from support import box, general, integral

import apost
from apost.assembly import integrals
from apost.assembly.energy import inverse
from apost.assembly.fields import Field

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    "cell, methods",
    [
        ("triangle", [apost.Mixed(0), apost.CrouzeixRaviart(), apost.Lagrange(1), apost.DG(1)]),
        ("quadrilateral", [apost.Mixed(1), apost.MHM((2, 1), 1), apost.PrimalHybrid(0, 2)]),
    ],
    ids=["triangle", "quadrilateral"],
)
def test_the_bounds_hold_whenever_they_are_guaranteed(cell, methods):
    guaranteed = 0
    for seed in range(16):
        name, estimate, error = trial(seed, [cell], lambda _: methods)
        assert not estimate.guaranteed or estimate.lower_bound <= error <= estimate.bound, name
        guaranteed += estimate.guaranteed
    assert guaranteed >= 12


def test_the_finer_rules_integrate_the_same_ufl(monkeypatch):
    problem, u = general(box("quadrilateral", 4, distort=0.2, seed=2))
    solution, data = apost.solve(problem, apost.Mixed(1, 1)), problem.data()
    field = Field.of(solution.flux) - solution.potential
    monkeypatch.setattr(integrals, "ladder", lambda *_: [1, 2, 9])
    sigma, gamma = field.expressions(problem.K)
    found = [
        integrals.inner(data, field, field, 0).values.sum(),
        integrals.source_misfit(data, solution.flux, 0).values.sum(),
        solution.error(u) ** 2,
    ]
    error = solution.flux + problem.K * ufl.grad(u)
    forms = [
        ufl.dot(sigma, gamma),
        (problem.f - ufl.div(solution.flux)) ** 2,
        ufl.dot(inverse(problem.K) * error, error),
    ]
    assert found == pytest.approx([integral(f * ufl.dx(degree=17)) for f in forms], rel=1e-9)
