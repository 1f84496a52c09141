"""Bounds for Functions that apost did not compute."""

import warnings

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem
from pytest import approx
from support import WORLD, box, general, integral, left, right

import apost
from apost import cases
from apost.estimators.foreign import admitted
from apost.problem.permeability import inverse
from apost.reconstruction.approximation import Copies


@pytest.mark.parametrize("spoil", [0.0, 0.05])
@pytest.mark.parametrize(
    "space",
    [("Lagrange", 2), ("DG", 1), ("CR", 1), ("RT", 2), ("DG", 1, (2,))],
    ids=str,
)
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


@pytest.mark.parametrize(
    ("cell", "order", "space"),
    [
        ("quadrilateral", 1, ("BDMCF", 2)),
        ("quadrilateral", 1, ("Q", 2, (2,))),
        ("hexahedron", 1, ("DG", 0, (3,))),
        ("triangle", 2, ("DG", 1, (2,))),
        ("tetrahedron", 1, ("BDM", 2)),
    ],
    ids=str,
)
def test_the_flux_that_is_bounded_is_the_very_one_given(cell, order, space):
    mesh = box(cell, 2, distort=0.2, seed=1)
    if order > 1:
        mesh = fem.interpolate_geometry(
            mesh, fem.coordinate_element(mesh.topology.cell_type, order)
        )
        mesh.geometry.x[:, 0] += 0.2 * mesh.geometry.x[:, 1] ** 2
    flux = fem.Function(fem.functionspace(mesh, space))
    flux.x.array[:] = np.random.default_rng(0).standard_normal(len(flux.x.array))
    data = apost.Problem(mesh, dirichlet=0).data()
    own = admitted(data, -flux, Copies()).primary
    points = np.full((data.num_cells, 3), [0.1, 0.2, 0.3])
    hats = (
        mesh.ufl_domain()
        .ufl_coordinate_element()
        .basix_element.tabulate(0, points[:1, : data.cell.dim])
    )
    x = hats.ravel() @ mesh.geometry.x[mesh.geometry.dofmaps[0][data.cells]]
    assert own.eval(x, data.cells) == approx(-flux.eval(x, data.cells), abs=1e-5)


@pytest.fixture(scope="module")
def mixed_poisson():
    """sigma = grad u and div sigma = -f, with sigma . n = g at y = 0 and y = 1, by BDM elements."""
    mesh = dmesh.create_unit_square(WORLD, 16, 16)
    parts = [basix.ufl.element("BDM", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, (Q, _) = ufl.SpatialCoordinate(mesh), W.sub(0).collapse()
    f = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
    given = fem.Function(Q)
    given.interpolate(lambda x: np.stack([0 * x[0], (2 * x[1] - 1) * np.sin(5 * x[0])]))
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    bc = fem.dirichletbc(given, fem.locate_dofs_topological((W.sub(0), Q), 1, facets), W.sub(0))
    w = LinearProblem(
        (ufl.dot(sigma, tau) + u * ufl.div(tau) + ufl.div(sigma) * v) * ufl.dx,
        -f * v * ufl.dx,
        bcs=[bc],
        petsc_options_prefix="mixed_poisson_",
        petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ).solve()
    return mesh, f, ufl.sin(5 * x[0]), w.sub(0)


@pytest.mark.filterwarnings("error")
def test_a_mixed_script_with_two_more_lines(mixed_poisson):
    mesh, f, g, sigma = mixed_poisson

    problem = apost.Problem(mesh, f=f, dirichlet={left: 0.0, right: 0.0}, neumann=-g)
    estimate = apost.certify(problem, -sigma, lower=True)

    finer = apost.solve(problem, apost.Mixed(3)).flux
    error = integral(ufl.dot(finer + sigma, finer + sigma) * ufl.dx) ** 0.5
    assert estimate.guaranteed
    assert 0.8 * error <= estimate.lower_bound <= 1.001 * error <= estimate.bound <= 1.4 * error


def complaints(problem, u_h):
    with warnings.catch_warnings(record=True, action="always") as caught:
        apost.certify(problem, u_h)
    return [word for w in caught for word in ("-sigma", "-g") if word in str(w.message)]


@pytest.mark.serial
def test_the_signs_of_other_scripts_are_pointed_out(mixed_poisson):
    mesh, f, g, sigma = mixed_poisson
    right_g, wrong_g = (
        apost.Problem(mesh, f=f, dirichlet={left: 0.0, right: 0.0}, neumann=sign * g)
        for sign in (fem.Constant(mesh, -1.0), fem.Constant(mesh, 1.0))
    )
    assert complaints(right_g, sigma) == ["-sigma"]
    assert complaints(wrong_g, -sigma) == ["-g"]
    assert complaints(wrong_g, sigma) == ["-sigma", "-g"]

    driven = apost.Problem(mesh, dirichlet={left: 1.0, right: 0.0})
    flux = apost.solve(driven, apost.Mixed(0)).flux
    assert complaints(driven, -flux) == ["-sigma"] and not complaints(driven, flux)


def test_an_exact_pair_beside_a_river():
    """u = |x - 1/2| sends 2 into the river, which is alpha (u - u_R). The reaction takes f."""
    mesh = box("triangle", 4, distort=0.2, seed=1)
    u, sigma = (fem.Function(fem.functionspace(mesh, e)) for e in (("P", 1), ("DG", 0, (2,))))
    u.interpolate(lambda x: abs(x[0] - 0.5))
    sigma.interpolate(lambda x: np.stack([np.sign(0.5 - x[0]), 0 * x[0]]))
    river = {apost.Interior(lambda x: np.isclose(x[0], 0.5)): (4.0, -0.5)}
    problem = apost.Problem(mesh, f=u, dirichlet={left: 0.5, right: 0.5}, reaction=1, robin=river)
    assert apost.certify(problem, (sigma, u)).bound < 1e-11
