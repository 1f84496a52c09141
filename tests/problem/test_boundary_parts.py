"""Markers select boundary facets, and their selection survives refinement."""

import warnings

import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import build, left, needs_gmsh, shuffled, top

import apost

pytestmark = pytest.mark.ranks


def circle(x):
    return np.isclose(np.hypot(x[0], x[1]), 1)


def disc():
    rings = [k / 2 * np.exp(1j * np.pi * np.arange(6 * k) / (3 * k)) for k in (1, 2)]
    z = np.concatenate([[0], *rings])
    x = np.column_stack([z.real, z.imag])
    return build("triangle", x, Delaunay(x).simplices.astype(np.int64))


@pytest.mark.parametrize("strategy", ["cells", pytest.param("remesh", marks=needs_gmsh)])
def test_a_marker_for_a_circle_keeps_its_chords(strategy):
    """The 12-gon has area 3, and so that is the outflow of a unit source."""
    problem = apost.Problem(disc(), f=1.0, dirichlet={circle: 0.0})
    outflow = apost.FlowRate(lambda x: circle(x))
    for step in apost.adapt(problem, apost.Mixed(1), 0, 3, strategy, verbose=False):
        assert not step.problem.data().is_neumann.any()
        assert step.solution.flow_rate(circle) == pytest.approx(3)
        found = apost.enclose(step.solution, outflow)
        assert found.guaranteed and (found.lower, found.upper) == pytest.approx((3, 3))
    assert step.index == 2


def test_markers_after_several_refinements():
    problem = apost.Problem(shuffled("triangle", 2), dirichlet={left: 0.0}, neumann=1.0)
    for _ in range(2):
        problem = apost.refine(problem.mesh, problem.data().cells)[1](problem)
    solution = apost.solve(problem, apost.Mixed(1))
    assert solution.flow_rate(lambda x: top(x) & (x[0] < 0.8)) == pytest.approx(0.5)
    assert solution.flow_rate(lambda x: top(x) & (x[0] < 0.3)) == pytest.approx(0.25)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_marker_that_holds_on_an_interior_surface(cell):
    mesh = shuffled(cell, 4)
    with pytest.warns(UserWarning, match=r"also holds on interior facets, as at \[0.5, "):
        apost.Problem(mesh, dirichlet={(lambda x: left(x) | (x[0] == 0.5)): 0.0})
    with warnings.catch_warnings(action="error"):
        for marker in (lambda x: left(x) | top(x), lambda x: x[0] < 0.3, lambda x: x[0] > -1):
            apost.Problem(mesh, dirichlet={marker: 0.0})
