"""The bounds hold, and are sharp."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from support import box, build, cellwise, general, grid, integral, left, rate, right

import apost
from apost import cases

QUAD, TRIANGLE = "quadrilateral", "triangle"


def indices(case, method, **options):
    """The effectivities of the upper and the lower bound."""
    solution = apost.solve(case[0], method)
    estimate, error = apost.estimate(solution, **options), solution.error(case[1])
    assert estimate.guaranteed
    return estimate.bound / error, (estimate.lower_bound or 0) / error


@pytest.mark.serial
@pytest.mark.parametrize("enrich", [0, 1, 2])
@pytest.mark.parametrize("degree", [0, 1, 2])
def test_mixed_is_sharp(degree, enrich):
    assert 1 <= indices(cases.smooth(16), apost.Mixed(degree, enrich))[0] <= 1.05


@pytest.mark.serial
@pytest.mark.parametrize(
    "method", [apost.Mixed(1, 1), apost.MHM((4, 4), 1, 1), apost.PrimalHybrid(1, 3)], ids=str
)
def test_both_bounds_on_quadrilaterals(method):
    upper, lower = indices(cases.smooth(16), method, lower=True)
    assert 0.9 <= lower <= 1 <= upper <= 1.05


@pytest.mark.serial
@pytest.mark.parametrize(
    "methods, limit",
    [
        ([apost.Mixed(0)], 1.10),
        ([apost.CrouzeixRaviart()], 1.10),
        ([apost.Lagrange(p) for p in (1, 2, 3, 4)], 1.10),
        ([apost.DG(p) for p in (1, 2, 3)], 1.20),
    ],
    ids=["RT0", "CR", "Lagrange", "DG"],
)
def test_both_bounds_on_triangles(methods, limit):
    case = cases.smooth(32, TRIANGLE)
    found = [indices(case, method, lower=method == methods[0]) for method in methods]
    assert 0.9 <= found[0][1] <= 1
    assert all(1 <= upper <= min(limit, found[0][0]) for upper, _ in found)


@pytest.mark.serial
def test_checkerboard():
    upper, lower = indices(cases.checkerboard(8), apost.Mixed(1, 1), lower=True)
    assert 0.8 <= lower <= 1 <= upper <= 1.30


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_boundary_data_that_the_mesh_cannot_see(kind):
    """The data vanishes at all vertices, and has zero mean on all facets."""
    mesh = box(TRIANGLE, 4)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.sin(8 * ufl.pi * x[0]) * ufl.exp(-8 * ufl.pi * x[1])
    outflow = {lambda p: np.isclose(p[1], 0): -8 * ufl.pi * u} if kind == "neumann" else None
    solution = apost.solve(apost.Problem(mesh, dirichlet=u, neumann=outflow), apost.Mixed(0))
    assert solution.error(u) == approx(3.545, rel=1e-3)
    for name in ("oswald", "average", "minimize"):
        estimate = apost.estimate(solution, name)
        assert estimate.guaranteed and estimate.bound >= solution.error(u)
        assert estimate.parts[kind] > 0.5 * estimate.bound or name == "minimize"
    assert estimate.bound < 1.2 * solution.error(u)


def test_indicators_and_parts_add_up():
    problem, u = general(box(QUAD, 4, distort=0.2, seed=2))
    solution = apost.solve(problem, apost.MHM((2, 1), 1, 1))
    estimate = apost.estimate(solution, "average")

    def squares(function):
        owned = function.x.array[: function.function_space.dofmap.index_map.size_local]
        return problem.mesh.comm.allreduce(owned @ owned)

    assert squares(estimate.indicators) == approx(estimate.bound**2, rel=1e-12)
    assert squares(estimate.subregion_indicators) == approx(8 * estimate.bound**2, rel=1e-12)
    assert squares(solution.local_errors(u)) == approx(solution.error(u) ** 2, rel=1e-12)
    p = {name: estimate.local_part(name).x.array for name in estimate.parts}
    expected = np.hypot(p["potential"] + p["dirichlet"], p["flux"] + p["source"] + p["neumann"])
    assert estimate.indicators.x.array == approx(expected)
    assert estimate.parts["flux"] == 0 and estimate.flux is solution.flux
    assert f"{estimate.bound:.6e}" in str(estimate) and "<table>" in estimate._repr_html_()


@pytest.mark.parametrize(
    "method", [apost.Mixed(1, 1), apost.MHM((2, 2), 1, 1), apost.PrimalHybrid(1, 2)], ids=str
)
def test_reconstructions_are_conforming_and_conservative(method):
    problem, _ = general(box(QUAD, 4, distort=0.2, seed=2, partition="ghosted"), 1e6)
    solution, mesh = apost.solve(problem, method), problem.mesh
    s, t = apost.estimate(solution, "average").potential, solution.flux
    assert integral(ufl.jump(s) ** 2 * ufl.dS) < 1e-24
    through = integral(abs(ufl.dot(t, ufl.FacetNormal(mesh))) * ufl.ds)
    assert integral(abs(ufl.jump(t, ufl.FacetNormal(mesh))) * ufl.dS) < 1e-13 * through
    degree = solution.potential.ufl_element().degree
    v = ufl.TestFunction(fem.functionspace(mesh, ("DG", degree)))
    moments = fem.assemble_vector(fem.form((problem.f - ufl.div(t)) * v * ufl.dx(degree=20)))
    assert np.abs(moments.array).max(initial=0) < 1e-13 * through


@pytest.mark.serial
@pytest.mark.parametrize("cell", [QUAD, TRIANGLE])
def test_a_priori_rates(cell):
    """Degree k on the skeleton and k + 1 inside: k + 1, k + 2 and k + 2, for k = 1."""
    sizes, errors = [4, 8, 16], []
    for n in sizes:
        problem, u = cases.smooth(2 * n, cell)
        found = apost.solve(problem, apost.MHM((n, n), 1, 1))
        misfits = (problem.f - ufl.div(found.flux), u - found.potential)
        errors.append(
            [found.error(u), *(integral(e**2 * ufl.dx(degree=10)) ** 0.5 for e in misfits)]
        )
    assert np.all(-rate(sizes, errors) > np.array([2, 3, 3]) - 0.2)


@pytest.mark.parametrize("cell", [TRIANGLE, QUAD])
@pytest.mark.parametrize("method", [apost.Mixed(1, 1), apost.MHM((2, 1), 1, 1)], ids=str)
def test_a_layer_of_thin_cells_keeps_an_exact_solution(cell, method):
    mesh = box(cell, 12)
    y = mesh.geometry.x[:, 1]
    y -= (1 - 1e-4) * y.clip(max=0.25)
    x = ufl.SpatialCoordinate(mesh)[0]
    solution = apost.solve(apost.Problem(mesh, f=1.0, dirichlet={left: 1.0, right: 0.0}), method)
    assert solution.error(1 - x + x * (1 - x) / 2) < 1e-7


def test_a_solver_that_stops_early():
    problem, u = general(box(QUAD, 12, distort=0.2, seed=2))
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.05}
    for method in (apost.Mixed(1, 1), apost.MHM((4, 4), 1, 1), apost.PrimalHybrid(1, 2)):
        solution = apost.solve(problem, method, options)
        estimate, error = apost.estimate(solution), solution.error(u)
        assert error > 2 * apost.solve(problem, method).error(u)
        assert estimate.guaranteed and error <= estimate.bound <= 2 * error


def test_the_iterative_path_is_chosen_past_the_limit(monkeypatch):
    problem, u = general(box(QUAD, 12, distort=0.2, seed=2))
    direct = apost.solve(problem, apost.Mixed(1, 1))
    expected = direct.error(u), apost.estimate(direct).bound
    monkeypatch.setitem(apost.solvers.options.DIRECT_LIMIT, 2, 10)
    solution = apost.solve(problem, apost.Mixed(1, 1))
    assert (solution.error(u), apost.estimate(solution).bound) == approx(expected, rel=2e-3)
    with pytest.raises(apost.SolverError, match="DIVERGED"):
        apost.solve(problem, apost.Mixed(1, 1), {"ksp_max_it": 1})


@pytest.mark.parametrize(
    "method",
    [
        apost.Mixed(1, 1),
        apost.MHM((2, 2), 1, 1),
        apost.PrimalHybrid(1, 2),
        apost.Lagrange(2),
        apost.DG(2),
    ],
    ids=str,
)
def test_pure_neumann(method):
    problem, u = general(box(QUAD, 4, distort=0.2, seed=2))
    closed = apost.Problem(problem.mesh, problem.K, problem.f, neumann=problem.neumann)
    solution = apost.solve(closed, method)
    estimate, error = apost.estimate(solution, lower=True), solution.error(u)
    assert integral(solution.potential * ufl.dx) == approx(0, abs=1e-12)
    assert estimate.guaranteed and 0.8 * error <= estimate.lower_bound <= error <= estimate.bound
    with pytest.raises(ValueError, match=r"imbalance of 0\.25\b"):
        apost.solve(apost.Problem(problem.mesh, f=1.0, neumann={left: 0.75}), method)


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("subregions", [(1, 1), (2, 1), (4, 1)], ids=str)
def test_closed_subregions_with_one_segment(subregions, degree):
    mesh = box(QUAD, 4)
    problem = apost.Problem(mesh, neumann={left: 1.0, right: -1.0})
    solution = apost.solve(problem, apost.MHM(subregions, degree, 1))
    u = ufl.SpatialCoordinate(mesh)[0] - 0.5
    assert integral((solution.potential - u) ** 2 * ufl.dx) < 1e-24
    assert solution.error(u) < 1e-12


@pytest.mark.serial
@pytest.mark.parametrize(
    "method", [apost.Mixed(1, 1), apost.MHM((2, 2), 1, 1), apost.Lagrange(2)], ids=str
)
def test_field_units_give_the_same_effectivity(method):
    def effectivities(permeability, pressure, length, origin):
        points, cells = grid(QUAD, 8)
        points += 0.05 * np.sin(2 * np.pi * points).prod(axis=1, keepdims=True)
        mesh = build(QUAD, origin + length * points, cells, seed=3)
        k, p, size, corner = (
            fem.Constant(mesh, c) for c in (permeability, pressure, length, origin)
        )
        x, y = ((t - corner) / size for t in ufl.SpatialCoordinate(mesh))
        u = p * (3 + ufl.sin(2 * x + y))
        inlet = {lambda q: q[0] - origin < 1e-3 * length: u}
        outflow = ufl.dot(-k * ufl.grad(u), ufl.FacetNormal(mesh))
        problem = apost.Problem(mesh, k, -ufl.div(k * ufl.grad(u)), inlet, outflow)
        return indices((problem, u), method, lower=True)

    assert effectivities(1e-15, 1e7, 500.0, 7e6) == approx(
        effectivities(1.0, 1.0, 1.0, 0.0), rel=1e-4
    )


def test_changed_data_is_seen():
    mesh = box(TRIANGLE, 4)
    K, inlet = cellwise(mesh, lambda x: 1 + 0 * x[0]), fem.Constant(mesh, 1.0)
    problem = apost.Problem(mesh, K, dirichlet={left: inlet, right: 0.0})
    old = apost.solve(problem, apost.Mixed(0))
    assert old.flow_rate(right) == approx(1) and apost.estimate(old).bound < 1e-12
    K.x.array[:], inlet.value = 2, 3
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(right) == approx(6)
    assert apost.estimate(old).bound >= (1 - 1e-12) * 5 / np.sqrt(2)
