"""`certify` with the user's own s and t, and the steps that an estimate reports."""

import numpy as np
import pytest
import spoiling
import ufl
from dolfinx import fem
from pytest import approx
from support import box, general, left

import apost

pytestmark = pytest.mark.ranks


@pytest.fixture(scope="module")
def solved():
    problem, u = general(box("triangle", 4, distort=0.2, seed=3))
    solution = apost.solve(problem, apost.DG(1))
    return problem, solution, apost.estimate(solution), solution.error(u)


def test_apost_s_own_reconstructions_give_its_bound(solved):
    problem, solution, own, _ = solved
    before = own.potential.x.array.copy(), own.flux.x.array.copy()
    found = apost.certify(problem, solution.potential, potential=own.potential, flux=own.flux)
    assert found.bound == approx(own.bound, rel=1e-4) and found.guaranteed
    assert found.potential is own.potential and found.flux is own.flux
    assert all(map(np.array_equal, before, (own.potential.x.array, own.flux.x.array)))
    assert found.steps == ("s is the user's.", "t is the user's.")


@pytest.mark.parametrize("way", spoiling.WAYS)
@pytest.mark.parametrize("name", ["potential", "flux"])
def test_the_bounds_hold_whatever_is_proposed(solved, name, way):
    problem, solution, own, error = solved
    given = spoiling.spoiled(np.random.default_rng(4), getattr(own, name), way, solution)
    found = apost.certify(problem, solution.potential, lower=True, **{name: given})
    assert found.guaranteed and 0.5 * error < found.lower_bound <= error <= found.bound
    assert sum("the user's" in step for step in found.steps) == 1
    assert name == "potential" or not any("repaired" in step for step in found.steps)


def test_a_flux_of_any_element_with_a_reaction():
    mesh = box("triangle", 8)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.exp(x[0] + x[1])
    problem = apost.Problem(mesh, f=(1e-3 - 2) * u, dirichlet=u, reaction=1e-3)
    solution = apost.solve(problem, apost.Lagrange(1))
    t = fem.Function(V := fem.functionspace(mesh, ("Lagrange", 3, (2,))))
    t.interpolate(fem.Expression(ufl.grad(u), V.element.interpolation_points))
    found = apost.certify(problem, solution.potential, flux=-t)
    assert found.guaranteed and 1 <= found.bound / solution.error(u) < 1.2
    assert "reaction of t" in found.steps[-1]


def test_steps_name_a_repair(solved):
    problem = solved[0]
    loose = apost.solve(
        problem, apost.Mixed(1), {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 0.5}
    )
    assert "repaired" in apost.estimate(loose, "average").steps[-1]
    steps = apost.estimate(apost.solve(problem, apost.Mixed(1)), "average").steps
    assert "weighted means" in steps[0] and steps[1:] == ("t is the solution's flux.",)


def test_steps_name_a_fallback(monkeypatch):
    def fail(*_):
        raise apost.SolverError("out of memory")

    monkeypatch.setattr(apost.estimators.mending, "nearest_equilibrated", fail)
    mesh = box("triangle", 2)
    problem = apost.Problem(
        mesh, f=ufl.sin(20 * ufl.SpatialCoordinate(mesh)[0]), dirichlet={left: 0.0}
    )
    found = apost.estimate(apost.solve(problem, apost.Mixed(0)))
    assert found.guaranteed and "failed" in found.steps[-1]


def test_bad_proposals(solved):
    problem, solution, own, _ = solved
    elsewhere = fem.Function(fem.functionspace(box("triangle", 2), ("Lagrange", 1)))
    for arguments, error, message in [
        ({"potential": own.flux}, TypeError, "potential must be a scalar"),
        ({"flux": own.potential}, TypeError, "flux must be a vector"),
        ({"potential": 1.0}, TypeError, "potential must be a dolfinx"),
        ({"potential": elsewhere}, ValueError, "potential is defined on another mesh"),
        ({"flux": own.flux, "effectivity": 1.1}, ValueError, "Leave out potential and flux"),
    ]:
        with pytest.raises(error, match=message):
            apost.certify(problem, solution.potential, **arguments)
