"""Inputs on which a part of the search falls short, or a proof needs much work."""

import re
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from support import box, build, cellwise, grid, integral, left, right

import apost
from apost.bounds.rounding import RoundedDown, RoundedUp
from apost.proof import boxes

QUAD = "quadrilateral"


@pytest.mark.ranks
@pytest.mark.parametrize(
    "height, low, high", [(1e-2, 1e-20, 1e-10), (1e-3, 1e-19, 1e-11), (1e-3, 1e-20, 1e-10)]
)
def test_layers_in_series_on_thin_cells_with_hanging_nodes(height, low, high):
    """The factorisation loses most digits, and so the flux stays far from balanced."""
    x, cells = grid(QUAD, 4)
    mesh = build(QUAD, x * [1, height], cells)
    column, row = (apost.Problem(mesh).data().geometry.midpoints // [1 / 4, height / 4]).T
    mesh, _ = apost.refine(mesh, (column + 2 * row) % 3 == 0)
    K = cellwise(mesh, lambda p: np.where(abs(p[0] - 0.5) < 0.25, high, low))
    solution = apost.solve(
        apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0}), apost.Mixed(0)
    )
    q = 1 / (0.5 / low + 0.5 / high)
    misfit = solution.flux - fem.Constant(mesh, (q, 0.0))
    found = apost.estimate(solution, lower=True)
    assert found.guaranteed
    assert found.lower_bound <= integral(ufl.dot(misfit, misfit) / K * ufl.dx) ** 0.5 <= found.bound
    for quantity, value in (
        (apost.FlowRate(right), q * height),
        (apost.MeanPotential(lambda p: p[0] > -1), 0.5),
    ):
        interval = apost.enclose(solution, quantity)
        assert interval.guaranteed and interval.lower <= value <= interval.upper


def flow_through_a_slab(contrast, method):
    """The flow rate, which is 2; and whether it came with the warning."""
    mesh = box("triangle", 4)
    K = cellwise(mesh, lambda p: np.where(abs(p[0] - 0.5) < 0.25, contrast, 1.0))
    solution = apost.solve(apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0}), method)
    with warnings.catch_warnings(record=True, action="always") as caught:
        flow = solution.flow_rate(right)
    return flow, any("does not balance" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "method, resolved", [(apost.Lagrange(1), 1e8), (apost.DG(1), 1e8), (apost.Mixed(1), 1e12)]
)
def test_a_flow_rate_is_right_or_warns(method, resolved):
    """Near a contrast of 1 / eps, the ordering of the factorisation decides which."""
    assert flow_through_a_slab(resolved, method) == (approx(2, rel=1e-4), False)
    flow, warned = flow_through_a_slab(1e15, method)
    assert warned or flow == approx(2, rel=1e-2)


def test_a_flow_rate_that_does_not_balance_warns():
    assert flow_through_a_slab(1e15, apost.DG(1))[1]


def oscillating(periods):
    mesh = box(QUAD, 8 * periods)
    x, y = fem.Constant(mesh, 2 * np.pi * periods) * ufl.SpatialCoordinate(mesh)
    K = (2 + 1.8 * ufl.sin(x)) / (2 + 1.8 * ufl.cos(y)) + (2 + ufl.sin(y)) / (2 + 1.8 * ufl.sin(x))
    return apost.Problem(mesh, K, 1.0, 0.0)


def test_an_oscillating_k_is_proven_with_the_same_boxes_for_each_cell(monkeypatch):
    cut, counts = boxes.Boxes.cut, []

    def counting(self, *arguments):
        pieces = cut(self, *arguments)
        counts[-1] += len(pieces)
        return pieces

    monkeypatch.setattr(boxes.Boxes, "cut", counting)
    for periods in (4, 8):
        counts.append(0)
        problem = oscillating(periods)
        assert apost.estimate(apost.solve(problem, apost.Mixed(1))).guaranteed
    few, many = problem.mesh.comm.allreduce(np.array(counts))
    assert many < 4.4 * few


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize("element", [("Lagrange", 1, (3,)), ("BDM", 1)], ids=str)
def test_a_flux_on_thin_tetrahedra(element):
    """Each wall has its own marker. One for all four also takes the top's corner triangles."""
    points, cells = grid("tetrahedron", 4)
    x = ufl.SpatialCoordinate(mesh := build("tetrahedron", points * [1, 1, 1e-3], cells))
    u = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    walls = {(lambda p, a=axis, e=end: np.isclose(p[a], e)): 0.0 for axis, end in np.ndindex(2, 2)}
    flux = fem.Function(V := fem.functionspace(mesh, element))
    flux.interpolate(fem.Expression(-ufl.grad(u), V.element.interpolation_points))
    error = integral((flux + ufl.grad(u)) ** 2 * ufl.dx(degree=10)) ** 0.5
    assert (
        error
        <= apost.certify(apost.Problem(mesh, f=2 * np.pi**2 * u, dirichlet=walls), flux).bound
        < 1.3 * error
    )


@pytest.mark.parametrize("pc", ["lu", "cholesky", "gamg"])
@pytest.mark.parametrize("ksp", ["gmres", "bcgs", "richardson"])
def test_any_krylov_method_takes_the_second_pass(ksp, pc):
    problem = apost.Problem(box("triangle", 8), f=1.0, dirichlet={left: 0.0})
    solution = apost.solve(problem, apost.Mixed(0), {"ksp_type": ksp, "pc_type": pc})
    assert solution.flow_rate(left) == approx(1)


def test_data_that_ffcx_cannot_compile():
    mesh = box("triangle", 2)
    problem = apost.Problem(mesh, neumann={left: -ufl.FacetArea(mesh)}, dirichlet={right: 0.0})
    with pytest.raises(ValueError, match="FacetArea"):
        apost.solve(problem, apost.Mixed(0))
    with pytest.raises(ValueError, match="FacetNormal"):
        apost.Problem(mesh, f=ufl.FacetNormal(mesh)[0])


@pytest.mark.parametrize("spec", [".3e", ".2f", ".4g", "12.3", "e", ".1%", "+.0f"])
def test_bounds_round_outwards_in_any_format(spec):
    rng = np.random.default_rng(0)
    for value in rng.standard_normal(200) * 10.0 ** rng.integers(-6, 6, 200):
        texts = (format(kind(value), spec).replace("%", "e-2") for kind in (RoundedDown, RoundedUp))
        down, up = map(float, texts)
        assert down <= value <= up and float(format(value, spec).replace("%", "e-2")) in (down, up)
    assert (f"{RoundedUp(0.1):.3f}", f"{RoundedUp(np.inf):.3e}", f"{RoundedUp(0.25)}") == (
        "0.100",
        "inf",
        "0.25",
    )


@pytest.mark.serial
def test_what_is_shown_of_a_bound_is_a_bound(capsys):
    """The bound is the error itself, 0.20412..., and the flow 1 / 3."""
    mesh, error = box("triangle", 4), 24**-0.5
    problem = apost.Problem(mesh, K=2.0, f=4.0, dirichlet={left: 0.0, right: 0.0})
    step = next(apost.adapt(problem, apost.Mixed(0), tol=1))
    solution = apost.solve(
        apost.Problem(mesh, 1 / 3, dirichlet={left: 1.0, right: 0.0}), apost.Mixed(0)
    )
    flow = apost.enclose(solution, apost.FlowRate(right))
    figures = apost.plot.overview(step.solution, step.estimate), apost.plot.overview(solution, flow)
    titles = " ".join(ax.get_title() for figure in figures for ax in figure.axes)
    shown = re.findall(
        r"bound +(\d[\d.e+-]*)", capsys.readouterr().out + titles + str(step.estimate)
    )
    assert len(shown) == 3 and min(map(float, shown)) >= error and "0.3333 to 0.3334" in titles


def test_round_off_in_the_balance_of_the_data_does_not_flood_a_tight_region():
    """With no Dirichlet part, u is (x - 1/2)^2 on the left and 0 on the right, less its mean."""
    mesh = box("quadrilateral", 4)
    K = cellwise(mesh, lambda x: np.where(x[0] < 0.5, 1.0, 1e-12))
    f = cellwise(mesh, lambda x: -2.0 * (x[0] < 0.5))
    problem = apost.Problem(mesh, K, f, neumann={left: -(1 + 1e-11)})
    mean = apost.enclose(
        apost.solve(problem, apost.Mixed(1)), apost.MeanPotential(lambda x: x[0] < 0.51)
    )
    assert mean.guaranteed and mean.lower <= 1 / 24 <= mean.upper < mean.lower + 0.1
