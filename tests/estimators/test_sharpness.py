"""The bound is sharp on thin cells and in rough media, and as sharp as is asked."""

import hard_cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from scipy.linalg import eigh, null_space
from support import box, build, cellwise, grid, left, right

import apost
from apost import cases
from apost.bounds.constants import Constants

QUAD = "quadrilateral"


@pytest.mark.serial
@pytest.mark.parametrize(
    "case, options, method",
    [
        ("thin_source", {"aspect": 1e4}, apost.Mixed(0)),
        ("thin_harmonic", {}, apost.Lagrange(1)),
        ("thin_harmonic", {"neumann": True}, apost.Mixed(1)),
        ("anisotropic", {}, apost.Lagrange(1)),
        ("kershaw", {}, apost.Lagrange(1)),
    ],
    ids=str,
)
def test_hard_cases(case, options, method):
    problem, u = getattr(hard_cases, case)(**options)
    solution = apost.solve(problem, method)
    estimate, error = apost.estimate(solution), solution.error(u)
    assert estimate.guaranteed and error <= estimate.bound <= 1.2 * error


def test_rough_permeability():
    mesh, K = hard_cases.lognormal(n=8)
    problem = apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0})
    estimate = apost.estimate(apost.solve(problem, apost.Lagrange(1)), lower=True)
    patches = apost.estimate(apost.solve(problem, apost.Lagrange(1)), "average")
    assert estimate.guaranteed and estimate.bound < min(1.5 * estimate.lower_bound, patches.bound)


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", QUAD, "tetrahedron", "hexahedron"])
def test_the_constants_bound_the_eigenvalues_of_a_cell(cell):
    """The best constants among cubic polynomials come from an eigenvalue problem."""
    x, cells = grid(cell, 1)
    rng, dim = np.random.default_rng(1), x.shape[1]
    used, numbers = np.unique(cells[0], return_inverse=True)
    corners = (x[used] + 0.1 * rng.uniform(-1, 1, x[used].shape)) * [5, 1, 2][:dim]
    mesh, root = build(cell, corners, numbers[None]), rng.normal(size=(dim, dim))
    problem = apost.Problem(mesh, root @ root.T + 0.1 * np.eye(dim), dirichlet=0.0)
    V, data = fem.functionspace(mesh, ("DG", 3)), problem.data()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = fem.assemble_matrix(
        fem.form(ufl.dot(problem.K * ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=7))
    )
    M = fem.assemble_matrix(fem.form(u * v * ufl.dx(degree=7))).to_dense()
    zero_mean = null_space(M.sum(axis=0)[None])
    best = eigh(*(zero_mean.T @ m @ zero_mean for m in (M, A.to_dense())))[0][-1] ** 0.5
    constants = Constants(data.geometry, data.permeability, best=True)
    assert best <= constants.poincare()[0] <= 2 * best


@pytest.mark.serial
def test_a_weight_follows_k_inside_the_cells():
    mesh = box("triangle", 2)
    x, y = ufl.SpatialCoordinate(mesh)
    problem, u = hard_cases.manufactured(mesh, x * y, ufl.exp(16 * x))
    solution = apost.solve(problem, apost.Lagrange(1))
    weighted = apost.estimate(solution)
    assert weighted.guaranteed and 1 <= weighted.bound / solution.error(u) <= 1.3


@pytest.mark.parametrize(
    "case, method",
    [
        (lambda: cases.l_shape(2), apost.Mixed(1)),
        (lambda: hard_cases.slit("triangle", 2), apost.Lagrange(1)),
    ],
    ids=["l_shape", "slit"],
)
def test_effectivity(case, method):
    problem, u = case()
    solution = apost.solve(problem, method)
    found = apost.estimate(solution, effectivity=1.05)
    assert found.guaranteed
    assert found.lower_bound <= solution.error(u) <= found.bound <= 1.05 * found.lower_bound
    assert found.indicators.function_space.mesh is problem.mesh
    owned = found.indicators.x.array[: problem.topology.num_cells]
    assert problem.mesh.comm.allreduce(owned @ owned) == approx(found.bound**2)


@pytest.mark.serial
def test_capped_work_says_what_it_reached(monkeypatch):
    monkeypatch.setattr("apost.estimators.sharpening.MAX_STEPS", 2)
    problem, u = cases.l_shape(2)
    solution = apost.solve(problem, apost.Mixed(1))
    with pytest.warns(UserWarning, match=r"effectivity reached is 1\.\d+, not 1.001"):
        found = apost.certify(problem, solution.flux, effectivity=1.001)
    assert found.lower_bound <= solution.error(u) <= found.bound
    with pytest.raises(ValueError, match="more than 1"):
        apost.estimate(solution, effectivity=1)
    with pytest.raises(ValueError, match="Leave out reconstruction"):
        apost.estimate(solution, "average", effectivity=1.1)


def test_the_relative_bound_and_its_tolerance():
    problem, u = cases.smooth(4)
    run = apost.adapt(problem, apost.Mixed(1), rtol=0.01, verbose=False)
    for step in run:
        true = step.solution.error(step.transfer(u)) / (np.pi / np.sqrt(2))
        assert true <= step.estimate.relative_bound <= 1.3 * true
    assert run.reason == "tolerance met" and "at most" in str(step.estimate)
    assert run.history[-1]["relative"] <= 0.01 < run.history[-2]["relative"]
    with pytest.raises(TypeError, match="tol, or rtol"):
        apost.adapt(problem, apost.Mixed(1))


@pytest.mark.parametrize("method", [apost.Mixed(0), apost.Lagrange(1)], ids=str)
def test_round_off_in_thin_layers_at_depth(method):
    x, cells = grid(QUAD, 8)
    mesh = build(QUAD, x * [800, 0.08] + [0, 2000], cells, seed=1)
    K = cellwise(mesh, lambda p: 1 + 0 * p[0]) * fem.Constant(mesh, np.diag([1, 1e-3]))
    outlet = lambda p: p[0] > 799  # noqa: E731
    problem = apost.Problem(mesh, K, dirichlet={left: 1.0, outlet: 0.0})
    found, true = apost.enclose(apost.solve(problem, method), apost.FlowRate(outlet)), 1e-4
    assert found.guaranteed and true * (1 - 1e-6) < found.lower <= true <= found.upper
    assert found.upper < true * (1 + 1e-6)
