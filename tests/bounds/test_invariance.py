"""The level of u, the units and the place of the mesh change no verdict and no relative figure."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from nested_meshes import block_boxes, from_boxes
from pytest import approx
from support import DIM, box, build, cellwise, grid, left

import apost

QUAD, MAP = "quadrilateral", np.array([5e5, 6e6, 0])


def moved(cell, n, offset, sides=1.0):
    x, cells = grid(cell, n)
    return build(cell, offset[: DIM[cell]] + x * sides, cells, seed=1)


def reasons(problem):
    with warnings.catch_warnings(action="ignore"):
        return apost.estimate(apost.solve(problem, apost.Mixed(0))).reasons


@pytest.mark.parametrize("level", [0.5, 2e7])
@pytest.mark.parametrize("jump", [15, 1e-2])
def test_a_jump_of_u_d_inside_a_facet(level, jump):
    x = ufl.SpatialCoordinate(mesh := box(QUAD, 4))
    u_D = fem.Constant(mesh, level) + fem.Constant(mesh, float(jump)) * ufl.conditional(
        x[0] < 0.3, 1, 0
    )
    assert "jumps" in reasons(apost.Problem(mesh, 1e-12, dirichlet=u_D))[0]


@pytest.mark.parametrize("level", [0.5, 2e7])
@pytest.mark.parametrize("jump", [100.0, 1e-2, 0.0])
def test_a_jump_of_u_d_at_an_edge_in_map_coordinates(level, jump):
    z = ufl.SpatialCoordinate(mesh := moved("hexahedron", 2, MAP, [300, 300, 0.2]))[2]
    low, high = (fem.Constant(mesh, level + step) - 1e4 * z for step in (0, jump))
    u_D = {(lambda x: x[0] < MAP[0] + 1): low, (lambda x: x[1] < MAP[1] + 1): high}
    assert bool(reasons(apost.Problem(mesh, 1e-12, dirichlet=u_D))) == bool(jump)


@pytest.mark.parametrize("level", [0.0, 2e7])
def test_jumps_of_other_potentials(level):
    mesh = box(QUAD, 4)
    step = fem.Constant(mesh, level) + cellwise(mesh, lambda x: 1e-2 * (x[0] > 0.5))
    with pytest.raises(ValueError, match="differs between the two sides"):
        apost.Problem(mesh, dirichlet={apost.Interior(lambda x: np.isclose(x[0], 0.5)): step})
    f = (step + ufl.SpatialCoordinate(mesh)[1]).dx(0)
    assert (
        "derivative of something that jumps" in reasons(apost.Problem(mesh, f=f, dirichlet=0.0))[0]
    )


@pytest.mark.parametrize("offset", [0 * MAP, MAP], ids=["origin", "map"])
@pytest.mark.parametrize("jump", [1e-5, 0.0])
def test_a_derivative_of_a_k_that_jumps_a_little(offset, jump):
    x = ufl.SpatialCoordinate(mesh := moved(QUAD, 4, offset, 0.02))
    K = cellwise(mesh, lambda p: 1 + jump * (p[0] > offset[0] + 0.01))
    f = -ufl.div(K * ufl.grad(x[0] + x[1]))
    assert bool(reasons(apost.Problem(mesh, K, f, 0.0))) == bool(jump)


def test_a_derivative_of_a_lagrange_function_that_jumps_at_hanging_nodes():
    mesh = from_boxes(block_boxes(2, 2, 2, lambda x: x[0] > 0.5))
    K, x = fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), ufl.SpatialCoordinate(mesh)
    for power in (1, 2):
        K.interpolate(lambda p, power=power: 1 + p[1] ** power)
        problem = apost.Problem(mesh, K, -ufl.div(K * ufl.grad(x[0] + x[1])), x[0] + x[1])
        assert bool(reasons(problem)) == (power == 2)


def test_a_kink_under_ufl_diff():
    mesh = box(QUAD, 4)
    x, time = ufl.variable(ufl.SpatialCoordinate(mesh)[0]), ufl.variable(fem.Constant(mesh, 2.0))
    u = time**2 * abs(x - 0.5)
    assert (
        "derivative" in reasons(apost.Problem(mesh, f=-ufl.diff(ufl.diff(u, x), x), dirichlet=u))[0]
    )
    assert not reasons(apost.Problem(mesh, f=ufl.diff(ufl.diff(u, x), time), dirichlet=0.0))


def test_the_relative_bound_with_wells():
    def history(level):
        wells = [apost.Well((p, p), 0.1, potential=level + u) for p, u in ((150, 10), (750, 0))]
        problem = apost.Problem(moved(QUAD, 9, 0 * MAP, 900), 100.0, wells=wells)
        run = apost.adapt(problem, apost.Mixed(0), rtol=0.05, verbose=False)
        return [step.estimate.relative_bound for step in run]

    assert history(4000) == approx(history(0), rel=1e-6) and 0.08 < history(0)[0] < 0.09


@pytest.mark.parametrize("method", [apost.Mixed(1), apost.Lagrange(2)], ids=str)
def test_units_level_and_place(method):
    def figures(length, K, unit, level, offset):
        mesh = box(QUAD, 4, distort=0.2)
        x = mesh.geometry.x
        x[:] = offset + length * np.round(x * 2**20) / 2**20
        low, high = (lambda p: p[0] == offset[0]), (lambda p: p[0] == offset[0] + length)
        problem = apost.Problem(
            mesh,
            K * cellwise(mesh, lambda p: 1 + 99 * (p[0] + p[1] > offset.sum() + 1.1 * length)),
            K * unit / length**2,
            {low: level + unit},
            robin={high: (K / length, level)},
        )
        found = apost.estimate(solution := apost.solve(problem, method), lower=True)
        flow = apost.enclose(solution, apost.FlowRate(high))
        assert found.guaranteed and flow.guaranteed
        return found.relative_bound, found.lower_bound / found.bound, flow.lower / flow.upper

    expected = figures(1.0, 1.0, 1.0, 0.0, 0 * MAP)
    assert figures(2.0**-20, 1e-18, 1e5, 2e7, 0 * MAP) == approx(expected, rel=1e-4)
    assert figures(4.0, 1e9, 1e-9, 0.0, MAP) == approx(expected, rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("offset", [0 * MAP, MAP], ids=["origin", "map"])
def test_an_interval_narrows_wherever_the_mesh_lies(offset):
    def outlet(x):
        return (x[0] > offset[0] + 8 - 1e-6) & (x[1] < offset[1] + 4 + 1e-6)

    dirichlet = {(lambda x: x[0] < offset[0] + 1e-6): 1.0, outlet: 0.0}
    problem = apost.Problem(moved("triangle", 4, offset, 8), dirichlet=dirichlet)
    run = apost.adapt(
        problem, apost.Mixed(3), 1e-7, 24, quantity=apost.FlowRate(outlet), verbose=False
    )
    widths = [step.enclosure.upper - step.enclosure.lower for step in run]
    assert widths[-1] == min(widths) < 2.5e-7


@pytest.mark.long
def test_a_run_stops_where_the_coordinates_can_resolve_no_more():
    def outlet(x):
        return (x[0] == MAP[0] + 2**-10) & (x[1] <= MAP[1] + 2**-11)

    problem = apost.Problem(
        moved("triangle", 2, MAP, 2**-10), dirichlet={(lambda x: x[0] == MAP[0]): 1.0, outlet: 0.0}
    )
    run = apost.adapt(problem, apost.Mixed(3), 1e-9, 40, verbose=False)
    bounds = [step.estimate.bound for step in run]
    assert "round-off" in run.reason and bounds[-1] == min(bounds) < bounds[0] / 10


@pytest.mark.parametrize("quantity", [None, apost.FlowRate(left)])
def test_a_body_at_rest_is_not_refined(quantity):
    problem = apost.Problem(box("triangle", 4), K=400.0, robin=(10.0, 293.15))
    run = apost.adapt(problem, apost.Mixed(1), rtol=1e-2, quantity=quantity, verbose=False)
    assert len(list(run)) == 1 and run.reason.endswith("is at round-off")
