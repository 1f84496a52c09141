"""Data that the mesh does not fit keeps a true bound, or loses the guarantee."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from support import box, left, right, top

import apost


def between(mesh, axis, low, high, inside, outside):
    x = ufl.SpatialCoordinate(mesh)[axis]
    low, high = fem.Constant(mesh, low), fem.Constant(mesh, high)
    return ufl.conditional(ufl.And(x > low, x < high), inside, outside)


def not_guaranteed(problem, reason):
    solution = apost.solve(problem, apost.Mixed(0))
    with pytest.warns(UserWarning, match=reason):
        return not apost.estimate(solution).guaranteed


@pytest.mark.serial
def test_a_jump_of_k_on_facets():
    mesh = box("triangle", 4, distort=0.2)
    K = between(mesh, 0, -1.0, 0.5, 1e-3, 1.0)
    problem = apost.Problem(mesh, K, dirichlet={left: 1, right: 0})
    for method in (apost.Mixed(0), apost.DG(1)):
        solution = apost.solve(problem, method)
        estimate = apost.estimate(solution)
        assert solution.flow_rate(right) == approx(2 / 1001, rel=1e-10)
        assert estimate.guaranteed and estimate.bound < 1e-10


@pytest.mark.serial
def test_a_condition_that_changes_to_no_effect():
    mesh = box("triangle", 4)
    K = between(mesh, 0, -1.0, 0.3, 1.0, between(mesh, 0, 0.5, 2.0, 2.0, 1.0))
    solution = apost.solve(apost.Problem(mesh, K, dirichlet={left: 1, right: 0}), apost.Mixed(0))
    assert solution.flow_rate(right) == approx(4 / 3) and apost.estimate(solution).guaranteed


@pytest.mark.parametrize("ends", [(0.4995, 0.5005), (0.2502, 2.0), (0.474, 2.0), (0.401, 2.0)])
def test_a_jump_of_k_inside_cells(ends):
    """Between a facet and the first Gauss point, or where two rules happen to agree."""
    mesh = box("triangle", 4)
    problem = apost.Problem(mesh, between(mesh, 0, *ends, 1e-3, 1.0), dirichlet={left: 1, right: 0})
    assert not_guaranteed(problem, "a condition in K changes in the cell at")


@pytest.mark.serial
@pytest.mark.parametrize("cause", ["corner", "step", "source", "well", "inlet", "barrier"])
def test_no_guarantee_where_a_hypothesis_fails(cause):
    mesh = box("triangle", 4)
    x, step = ufl.SpatialCoordinate(mesh), between(mesh, 0, -1.0, 0.3, 1.0, 0.0)
    slot = between(mesh, 0, 0.4999, 0.5001, 1.0, 0.0)
    well = slot * between(mesh, 1, 0.4999, 0.5001, 1.0, 0.0)
    barrier = 1 / (1 + 1e4 * ufl.exp(-(((x[0] - 0.5) / 1e-4) ** 2)))
    data, reason = {
        "corner": ({"dirichlet": {left: 1.0, top: 0.0}}, "jumps"),
        "step": ({"dirichlet": step}, "too rough"),
        "source": ({"f": step, "dirichlet": 0.0}, "condition in f"),
        "well": ({"f": well, "dirichlet": 0.0}, "condition in f"),
        "inlet": ({"dirichlet": {left: 0.0}, "neumann": {top: slot}}, "condition in g_N"),
        "barrier": ({"K": barrier, "dirichlet": {left: 1.0, right: 0.0}}, "disagree on K"),
    }[cause]
    assert not_guaranteed(apost.Problem(mesh, **data), reason)


@pytest.mark.serial
def test_the_least_eigenvalue_of_an_oscillating_k():
    mesh = box("quadrilateral", 2)
    x, wave = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.zeros(2))
    K = 1 + 0.9 * ufl.sin(wave[0] * x[0] + wave[1])
    for wave.value in np.random.default_rng(0).uniform((4 * np.pi, 0), (120, 7), (40, 2)):
        data = apost.Problem(mesh, K, dirichlet=0).data()
        assert data.doubts or data.permeability.least.max() <= 0.1


@pytest.mark.serial
@pytest.mark.parametrize("dirichlet", [0.0, None])
def test_a_source_whose_cell_means_all_vanish(dirichlet):
    mesh = box("quadrilateral", 4)
    f = ufl.cos(8 * ufl.pi * ufl.SpatialCoordinate(mesh)[0])
    solution = apost.solve(apost.Problem(mesh, f=f, dirichlet=dirichlet), apost.Mixed(0))
    assert apost.estimate(solution).guaranteed


@pytest.mark.serial
def test_a_source_between_the_points_of_coarse_rules_is_seen():
    mesh = box("quadrilateral", 2)
    x, radius = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.025)
    well = ufl.exp(-((x[0] - 0.2) ** 2 + (x[1] - 0.3) ** 2) / radius**2) / (np.pi * radius**2)
    problem = apost.Problem(mesh, f=1 + well, dirichlet=0)
    solution = apost.solve(problem, apost.Mixed(0))
    assert solution.flow_rate(lambda p: p[0] > -1) == approx(2, rel=1e-6)
    assert apost.estimate(solution).guaranteed
    radius.value = 0.01  # too narrow for the finest rule
    with pytest.warns(UserWarning, match="disagree on f"):
        assert not apost.estimate(apost.solve(problem, apost.Mixed(0))).guaranteed
