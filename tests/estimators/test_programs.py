"""Programs as users write them, with a Robin part, time steps, gravity or an electrode."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import WORLD, cellwise, integral, left, right, top
from ufl import dot, dx, grad

import apost

LU = {
    "petsc_options": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
}


def bottom(x):
    return np.isclose(x[1], 0)


def assert_sharp(estimate, error):
    assert estimate.guaranteed
    assert 0.85 * error <= estimate.lower_bound <= error <= estimate.bound <= 1.25 * error


def test_a_program_with_dirichlet_neumann_and_robin_parts():
    square = mesh.create_unit_square(WORLD, 10, 10)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    exact, n = 1 + x[0] ** 2 + 2 * x[1] ** 2, ufl.FacetNormal(square)
    f, g, r = -ufl.div(grad(exact)), -dot(n, grad(exact)), fem.Constant(square, 1000.0)
    found = [mesh.locate_entities(square, 1, side) for side in (left, right, bottom, top)]
    facets, values = np.concatenate(found), np.repeat([1, 2, 3, 4], list(map(len, found)))
    tags = mesh.meshtags(square, 1, np.sort(facets), values[facets.argsort()].astype(np.int32))
    square.topology.create_connectivity(1, 2)
    ds, u_D = ufl.Measure("ds", square, subdomain_data=tags), fem.Function(V)
    u_D.interpolate(lambda p: 1 + p[0] ** 2 + 2 * p[1] ** 2)
    bcs = [fem.dirichletbc(u_D, fem.locate_dofs_topological(V, 1, tags.find(i))) for i in (1, 2)]
    F = (dot(grad(u), grad(v)) - f * v) * dx + r * (u - exact) * v * ds(3) + g * v * ds(4)
    u_h = LinearProblem(*ufl.system(F), bcs=bcs, petsc_options_prefix="robin_", **LU).solve()

    problem = apost.Problem(square, 1.0, f, {(1, 2): exact}, {4: g}, tags, robin={3: (r, exact)})
    estimate = apost.certify(problem, u_h, lower=True)

    e = exact - u_h
    assert_sharp(estimate, integral(dot(grad(e), grad(e)) * dx + r * e**2 * ds(3)) ** 0.5)
    as_written = apost.Problem(square, 1.0, f, bcs, {4: g}, tags, robin={3: (r, exact)})
    assert apost.certify(as_written, u_h).guaranteed


def test_each_step_of_a_heat_program():
    """The exact solution of a step is stood in for by that of degree 4."""
    square, dt = mesh.create_rectangle(WORLD, [(-2, -2), (2, 2)], (24, 24)), 0.02
    square.topology.create_connectivity(1, 2)
    u_n = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    u_n.interpolate(lambda x: np.exp(-5 * (x[0] ** 2 + x[1] ** 2)))

    def euler(degree):
        V = fem.functionspace(square, ("Lagrange", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
        a, bcs = (u * v + dt * dot(grad(u), grad(v))) * dx, [fem.dirichletbc(0.0, walls, V)]
        return LinearProblem(a, u_n * v * dx, bcs=bcs, petsc_options_prefix=f"heat{degree}_", **LU)

    step, reference = euler(1), euler(4)
    problem = apost.Problem(square, K=dt, f=u_n, reaction=1.0, dirichlet=step.bcs)
    for _ in range(3):
        u_h = step.solve()
        estimate = apost.certify(problem, u_h, lower=True)
        e = reference.solve() - u_h
        assert_sharp(estimate, integral((e**2 + dt * dot(grad(e), grad(e))) * dx) ** 0.5)
        u_n.x.array[:] = u_h.x.array


@pytest.mark.serial
def test_an_electrode_inside_a_capacitor():
    """The strip adds 2 to the 8 of two plates, and each of its ends ln(2) / pi."""
    slab = mesh.create_rectangle(WORLD, [(0, 0), (400, 50)], (64, 8))

    def lid(x):
        return np.isclose(x[1], 50)

    def ground(x):
        return bottom(x) | (np.isclose(x[1], 25) & (abs(x[0] - 200) < 50 + 1e-9))

    with pytest.warns(UserWarning, match="Interior"):
        apost.Problem(slab, dirichlet={lid: 1.0, ground: 0.0})
    problem = apost.Problem(slab, dirichlet={lid: 1.0, bottom: 0.0, apost.Interior(ground): 0.0})
    flow = apost.enclose(apost.solve(problem, apost.Lagrange(2)), apost.FlowRate(lid))
    assert flow.guaranteed and 10.3 < -flow.upper < 10 + 2 * np.log(2) / np.pi < -flow.lower < 10.55


def test_gravity_through_two_layers():
    """Water falls at the rate 20 / 11, which takes u = 9 / 22 where the layers meet."""
    square = mesh.create_unit_square(WORLD, 4, 4)
    K = cellwise(square, lambda x: np.where(x[1] < 0.5, 1.0, 10.0))
    problem = apost.Problem(square, K, dirichlet={bottom: 0.0, top: 0.0}, gravity=(0, -1))
    for method in (apost.Mixed(1), apost.Lagrange(1)):
        solution = apost.solve(problem, method)
        flow = apost.enclose(solution, apost.FlowRate(bottom))
        highest = max(WORLD.allgather(solution.potential.x.array.max(initial=0)))
        assert highest == pytest.approx(9 / 22, rel=1e-12)
        assert flow.guaranteed and (flow.lower, flow.upper) == pytest.approx(
            [20 / 11] * 2, rel=1e-9
        )
