"""Bounds for Functions that apost did not compute."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from pytest import approx
from support import box, general, integral

import apost
from apost import cases
from apost.problem.permeability import inverse


@pytest.mark.parametrize("spoil", [0.0, 0.05])
@pytest.mark.parametrize("space", [("Lagrange", 2), ("DG", 1), ("CR", 1), ("RT", 2)], ids=str)
def test_interpolants_with_wrong_values(space, spoil):
    problem, u = general(box("triangle", 6, distort=0.2, seed=4))
    V, exact = fem.functionspace(problem.mesh, space), -problem.K * ufl.grad(u)
    u_h = fem.Function(V)
    u_h.interpolate(fem.Expression(exact if u_h.ufl_shape else u, V.element.interpolation_points))
    u_h.x.array[:] += spoil * np.random.default_rng(0).standard_normal(len(u_h.x.array))
    estimate = apost.certify(problem, u_h, lower=True)
    misfit = exact - (u_h if u_h.ufl_shape else -problem.K * ufl.grad(u_h))
    error = integral(ufl.dot(inverse(problem.K) * misfit, misfit) * ufl.dx(degree=14)) ** 0.5
    assert estimate.guaranteed
    assert 0.7 * error <= estimate.lower_bound <= error <= estimate.bound <= 1.7 * error


def test_a_galerkin_solution_gets_the_bound_of_estimate():
    problem, _ = cases.smooth(8, "triangle")
    V = fem.functionspace(problem.mesh, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    walls = fem.locate_dofs_geometrical(
        V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)
    )
    u_h = LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        problem.f * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, walls, V)],
        petsc_options_prefix="galerkin_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    expected = apost.estimate(apost.solve(problem, apost.Lagrange(2))).bound
    assert apost.certify(problem, u_h).bound == approx(expected, rel=1e-4)


@pytest.mark.serial
def test_a_flux_of_another_variant_inside_a_mixed_function():
    problem, _ = cases.smooth(8, "triangle")
    solution = apost.solve(problem, apost.Mixed(1))
    rt = basix.ufl.element("RT", "triangle", 2, lagrange_variant=basix.LagrangeVariant.equispaced)
    pair = basix.ufl.mixed_element([rt, basix.ufl.element("DG", "triangle", 1)])
    w = fem.Function(fem.functionspace(problem.mesh, pair))
    w.sub(0).interpolate(solution.flux)
    assert apost.certify(problem, w.sub(0)).bound == approx(
        apost.estimate(solution).bound, rel=2e-3
    )
    with pytest.raises(TypeError, match=r"w\.sub"):
        apost.certify(problem, w)
