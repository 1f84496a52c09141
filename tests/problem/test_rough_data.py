"""Data that the mesh does not fit keeps a true bound, or loses the guarantee."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from support import box, build, cellwise, grid, left, right, top

import apost
from apost import cases
from apost.proof import integration

QUAD, TRIANGLE = "quadrilateral", "triangle"
ENDS = {left: 1.0, right: 0.0}


def constants(mesh, *values):
    return (fem.Constant(mesh, np.array(value, float)) for value in values)


def between(mesh, axis, low, high, inside, outside):
    x = ufl.SpatialCoordinate(mesh)[axis]
    low, high, inside, outside = constants(mesh, low, high, inside, outside)
    return ufl.conditional(ufl.And(x > low, x < high), inside, outside)


def well(mesh, centre, width):
    """A Gaussian source of rate one."""
    centre, width = constants(mesh, centre, width)
    offset = (ufl.SpatialCoordinate(mesh) - centre) / width
    return ufl.exp(-ufl.dot(offset, offset)) / (np.sqrt(np.pi) * width) ** len(offset)


def outflow(problem, where=right):
    found = apost.enclose(apost.solve(problem, apost.Mixed(0)), apost.FlowRate(where))
    assert found.guaranteed
    return found.lower, found.upper


def reasons(problem):
    with pytest.warns(UserWarning, match="not guaranteed"):
        estimate = apost.estimate(apost.solve(problem, apost.Mixed(0)))
    assert not estimate.guaranteed
    return "; ".join(estimate.reasons)


@pytest.mark.parametrize("cell", [QUAD, TRIANGLE])
def test_a_narrow_well_flows_out(cell):
    """With u = 1 - x as the adjoint, the share x of it leaves on the right."""
    mesh = box(cell, 8, seed=1, partition="scattered")
    for centre, width in [((0.5, 0.5), 1e-4), ((0.537, 0.213), 1e-4), ((0.3, 0.75), 1e-9)]:
        problem = apost.Problem(mesh, f=well(mesh, centre, width), dirichlet=ENDS)
        solution = apost.solve(problem, apost.Mixed(0))
        assert solution.flow_rate(lambda x: x[0] > -1) == approx(1, abs=1e-6)
        lower, upper = outflow(problem)
        assert lower <= 1 + centre[0] <= upper < lower + (1e-6 if width > 1e-5 else 1e-3)


@pytest.mark.serial
def test_a_narrow_well_in_space():
    mesh = box("hexahedron", 2, seed=1)
    problem = apost.Problem(mesh, f=well(mesh, (0.3, 0.5, 0.61), 1e-5), dirichlet=0.0)
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(lambda x: x[0] > -1) == approx(1, 1e-8)


@pytest.mark.serial
def test_a_hat_on_a_facet():
    mesh = box(QUAD, 4)
    f = ufl.max_value(0, 1 - abs(ufl.SpatialCoordinate(mesh)[0] - 0.5) / 1e-10) / 1e-10
    lower, upper = outflow(apost.Problem(mesh, f=f, dirichlet=ENDS))
    assert 1.4 < lower <= 1.5 <= upper < 1.6


@pytest.mark.serial
def test_a_singular_point_is_no_dropped_source():
    problem, u = cases.l_shape(2)
    data = apost.Problem(problem.mesh, f=1 - ufl.div(ufl.grad(u)), dirichlet=u).data()
    data.source(0)
    assert not data.reasons


def test_a_well_as_a_small_disc():
    mesh = box(QUAD, 10, seed=1)
    x = ufl.SpatialCoordinate(mesh)
    f = ufl.conditional((x[0] - 0.537) ** 2 + (x[1] - 0.537) ** 2 < 1e-6, 1e6 / np.pi, 0)
    lower, upper = outflow(apost.Problem(mesh, f=f, dirichlet=ENDS))
    assert 1.53 < lower <= 1.537 <= upper < 1.54


@pytest.mark.parametrize("ends", [(0.4995, 0.5005), (0.2502, 2.0), (0.474, 2.0), (0.3, 0.3 + 1e-8)])
def test_a_jump_of_k_inside_cells(ends):
    mesh, low = box(QUAD, 4, seed=1), 1e-3 if ends[1] - ends[0] > 1e-6 else 1e-8
    thickness = min(ends[1], 1) - ends[0]
    lower, upper = outflow(apost.Problem(mesh, between(mesh, 0, *ends, low, 1), dirichlet=ENDS))
    assert lower <= 1 / (1 - thickness + thickness / low) <= upper


@pytest.mark.serial
def test_smooth_layers_on_facets():
    mesh = box(QUAD, 10)
    x, y = ufl.SpatialCoordinate(mesh)
    skin, slot = ((1 - ufl.tanh((t - 4e-4) / 1e-6)) / 2 for t in (x, y))
    fault = 1e5 * ufl.exp(-(((x - 0.5) / 5e-5) ** 2))
    for data, true in [
        ({"K": 1 / (1 + 100 * skin), "dirichlet": ENDS}, 1 / 1.04),
        ({"K": 1 / (1 + fault), "dirichlet": ENDS}, 1 / (1 + 5 * np.pi**0.5)),
        ({"dirichlet": {right: 0.0}, "neumann": {left: -1 - slot / 4e-4}}, 2),
    ]:
        lower, upper = outflow(apost.Problem(mesh, **data))
        assert lower <= true <= upper


@pytest.mark.serial
def test_the_error_in_a_boundary_layer():
    mesh = box(QUAD, 10)
    x = ufl.SpatialCoordinate(mesh)[0]
    u = x - ufl.exp(-x / 1e-5)
    problem = apost.Problem(mesh, f=-ufl.div(ufl.grad(u)), dirichlet={left: -1.0, right: 1.0})
    solution = apost.solve(problem, apost.Lagrange(1))
    estimate, true = apost.estimate(solution, lower=True), (1 / 2e-5 - 10) ** 0.5
    assert solution.error(u) == approx(true, rel=1e-6)
    assert estimate.guaranteed and estimate.lower_bound <= true <= estimate.bound


@pytest.mark.serial
@pytest.mark.parametrize("shift", [0, 2e-12])
def test_a_jump_of_k_on_slanted_facets(shift):
    """Mesh generators put vertices that far off an interface."""
    x, cells = grid(TRIANGLE, 4)
    mesh = build(TRIANGLE, x + shift * np.sin(7 * x[:, ::-1]), cells, seed=1)
    x, y = ufl.SpatialCoordinate(mesh)
    problem = apost.Problem(mesh, ufl.conditional(x < y, 1e-3, 1.0), dirichlet=x + y)
    for method in (apost.Mixed(0), apost.DG(1)):
        estimate = apost.estimate(apost.solve(problem, method))
        assert estimate.guaranteed and estimate.bound < 1e-9


@pytest.mark.serial
@pytest.mark.parametrize("cell", [QUAD, TRIANGLE])
@pytest.mark.parametrize("feature", ["kink", "front"])
def test_honest_data_keeps_the_guarantee(cell, feature):
    mesh = box(cell, 6, distort=0.2, seed=2)
    x, y = ufl.SpatialCoordinate(mesh)
    u = -(abs(x - 0.3) ** 3) / 6 if feature == "kink" else ufl.tanh(50 * (x + y / 2 - 0.7))
    f = abs(x - 0.3) if feature == "kink" else -ufl.div(ufl.grad(u))
    solution = apost.solve(apost.Problem(mesh, f=f, dirichlet=u), apost.Mixed(0))
    estimate = apost.estimate(solution)
    assert estimate.guaranteed and solution.error(u) <= estimate.bound


@pytest.mark.serial
def test_a_ramp_in_the_dirichlet_data():
    mesh = box(TRIANGLE, 4)
    x = ufl.SpatialCoordinate(mesh)[0]
    problem = apost.Problem(mesh, dirichlet=ufl.conditional(x < 0.3, x, 0.3))
    assert apost.estimate(apost.solve(problem, apost.Mixed(0))).guaranteed


@pytest.mark.serial
@pytest.mark.parametrize(
    "cause, reason",
    [
        ("corner", "Dirichlet data jumps"),
        ("step", "Dirichlet data jumps"),
        ("step at a vertex", "Dirichlet data jumps"),
        ("oblique layer", r"K is too rough to be integrated in the cell at \(0"),
        ("sliver", "K has a layer too thin"),
        ("pole in u_D", "Dirichlet data jumps"),
        ("pole amid a facet", "Dirichlet data jumps"),
        ("steep ramp", "u_D has a layer too thin"),
        ("derivative of a root", "derivative of something that jumps"),
        ("axis", "K vanishes in the cell at"),
        ("no rule", "f holds BesselJ"),
        ("pole", "f is too rough"),
        ("gravity", "simplified f to zero"),
        ("derivative of a Function", "derivative of something that jumps"),
        ("derivative of a step", "derivative of something that jumps"),
    ],
)
def test_no_guarantee_where_a_hypothesis_fails(cause, reason):
    mesh = box(TRIANGLE, 4)
    x, y = ufl.SpatialCoordinate(mesh)
    layers = cellwise(mesh, lambda p: np.where(p[1] < 0.5, 1.0, 10.0))
    data = {
        "corner": {"dirichlet": {left: 1.0, top: 0.0}},
        "step": {"dirichlet": between(mesh, 0, -1, 0.3, 1, 0)},
        "step at a vertex": {"dirichlet": between(mesh, 0, -1, 0.5, 1, 0)},
        "oblique layer": {"K": ufl.conditional(abs(x + y / 3 - 0.6) < 1e-7, 1e-7, 1)},
        "sliver": {"K": between(mesh, 0, -1, 1e-12, 1e-14, 1)},
        "pole in u_D": {"dirichlet": ufl.atan((y + 0.5) / (x - 0.4))},
        "pole amid a facet": {"dirichlet": ufl.atan((y + 0.5) / (x - 0.375))},
        "steep ramp": {"dirichlet": ufl.min_value(1, ufl.max_value(0, (x - 0.5) / 1e-10))},
        "derivative of a root": {"f": -ufl.div(ufl.grad(ufl.sqrt((x - 0.4) ** 2)))},
        "axis": {"K": x},
        "no rule": {"f": ufl.bessel_J(0, x)},
        "pole": {"f": 1 / (x**2 + y**2)},
        "gravity": {"K": layers, "f": -ufl.div(layers * ufl.as_vector([0, -1.0]))},
        "derivative of a Function": {"K": layers, "f": -ufl.div(layers * ufl.grad(y))},
        "derivative of a step": {"f": between(mesh, 0, -1, 0.3, 1, 0).dx(0)},
    }[cause]
    assert re.search(reason, reasons(apost.Problem(mesh, **{"dirichlet": ENDS} | data)))


@pytest.mark.serial
def test_the_least_eigenvalue_of_an_oscillating_k():
    mesh = box(QUAD, 2)
    x, wave = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.zeros(2))
    K = (1 + 0.9 * ufl.sin(wave[0] * x[0] + wave[1])) * fem.Constant(mesh, np.diag([1.0, 1e6]))
    for wave.value in np.random.default_rng(0).uniform((4 * np.pi, 0), (120, 7), (10, 2)):
        data = apost.Problem(mesh, K, dirichlet=0).data()
        assert not data.reasons and np.all(np.abs(data.permeability.least - 0.097) <= 0.00301)


@pytest.mark.serial
@pytest.mark.parametrize("dirichlet", [0.0, None])
def test_a_source_whose_cell_means_all_vanish(dirichlet):
    mesh = box(QUAD, 4)
    f = ufl.cos(8 * ufl.pi * ufl.SpatialCoordinate(mesh)[0])
    solution = apost.solve(apost.Problem(mesh, f=f, dirichlet=dirichlet), apost.Mixed(0))
    assert apost.estimate(solution).guaranteed


def test_the_error_of_kellogg_s_problem():
    """Green's formula gives it from integrals over the boundary, far from the singularity."""
    problem, u = cases.checkerboard(16, contrast=161.4476)
    solution = apost.solve(problem, apost.Mixed(1, 1))
    assert solution.error(u) == approx(5.10572, rel=1e-5)
    assert apost.estimate(solution).guaranteed


@pytest.mark.serial
def test_an_error_that_cannot_be_integrated_warns():
    problem, _ = cases.smooth(4)
    x, y = ufl.SpatialCoordinate(problem.mesh)
    with pytest.warns(UserWarning, match="error may be inaccurate"):
        apost.solve(problem, apost.Mixed(0)).error(ufl.ln(x**2 + y**2))


def test_a_well_that_the_sample_of_cells_misses(monkeypatch):
    monkeypatch.setattr(integration, "_VERY_MANY", 0)
    monkeypatch.setattr(integration, "_SAMPLE", 8)
    mesh = box(QUAD, 24, seed=1, partition="scattered")
    problem = apost.Problem(mesh, f=well(mesh, (0.537, 0.213), 1e-4), dirichlet=ENDS)
    lower, upper = outflow(problem)
    assert lower <= 1.537 <= upper < lower + 1e-6
