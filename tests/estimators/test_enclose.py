"""Intervals hold the true value, and shrink like the product of two errors."""

import numpy as np
import pytest
import ufl
from support import box, cellwise, general, integral, left, right, top

import apost
from apost.estimators import enclosure


def upstream(x):
    return x[0] < 0.5 + 1e-9


@pytest.mark.parametrize(
    "method",
    [apost.Mixed(1, 1), apost.MHM((2, 2), 1, 1, skeleton_level=9), apost.Lagrange(2)],
    ids=str,
)
def test_intervals(method):
    widths = []
    for n in (4, 8):
        base, u = general(box("quadrilateral", n, distort=0.1, seed=6))
        problem = apost.Problem(base.mesh, base.K, base.f, {left: u, right: u}, base.neumann)
        closed = apost.Problem(base.mesh, base.K, base.f, neumann=base.neumann)
        x = ufl.SpatialCoordinate(base.mesh)
        flow = integral(ufl.conditional(x[0] < 1e-9, base.neumann[None], 0) * ufl.ds(degree=14))
        mean = integral(ufl.conditional(x[0] < 0.5, 2 * u, 0) * ufl.dx(degree=14))
        for stated, quantity, true in [
            (problem, apost.FlowRate(left), flow),
            (problem, apost.MeanPotential(upstream), mean),
            (closed, apost.MeanPotential(upstream), mean - integral(u * ufl.dx(degree=14))),
        ]:
            interval = apost.enclose(apost.solve(stated, method), quantity)
            assert interval.guaranteed and interval.lower <= true <= interval.upper
            widths.append(interval.upper - interval.lower)
    assert all(fine < coarse / 6 for coarse, fine in zip(widths[:3], widths[3:], strict=True))


def test_an_exact_solution_gets_a_tight_interval():
    problem = apost.Problem(box("quadrilateral", 4), 3.0, dirichlet={left: 1.0, right: 0.0})
    interval = apost.enclose(apost.solve(problem, apost.Mixed(1, 1)), apost.FlowRate(right))
    assert 3 - 1e-10 < interval.lower <= 3 <= interval.upper < 3 + 1e-10


@pytest.mark.serial
def test_an_exact_solution_on_distorted_cells_is_still_guaranteed():
    mesh = box("quadrilateral", 4, distort=0.1)
    problem = apost.Problem(mesh, 3.0, dirichlet={left: 1.0, right: 0.0})
    interval = apost.enclose(apost.solve(problem, apost.Mixed(1, 1)), apost.FlowRate(right))
    assert interval.guaranteed and 3 - 1e-9 < interval.lower <= 3 <= interval.upper < 3 + 1e-9


def test_flow_rates_that_cannot_be_enclosed():
    solution = apost.solve(general(box("quadrilateral", 4, distort=0.1))[0], apost.Mixed(1, 1))
    with pytest.raises(ValueError, match="infinite energy"):
        apost.enclose(solution, apost.FlowRate(top))
    with pytest.raises(ValueError, match="Neumann"):
        apost.enclose(solution, apost.FlowRate(right))


@pytest.mark.parametrize("method", [apost.Mixed(1, 1), apost.Lagrange(2)], ids=str)
def test_an_adjoint_that_is_the_solution_is_not_solved_again(method, monkeypatch):
    mesh = box("quadrilateral", 4, distort=0.1)
    K = cellwise(mesh, lambda x: np.where((x[0] < 0.5) == (x[1] < 0.5), 9.0, 1.0))
    solution = apost.solve(apost.Problem(mesh, K, dirichlet={left: 3000.0, right: 2900.0}), method)
    with monkeypatch.context() as patch:
        patch.setattr(enclosure, "mirrored", lambda *_: None)
        solved = apost.enclose(solution, apost.FlowRate(right))
    monkeypatch.delattr(enclosure, "_solve_adjoint")
    found = apost.enclose(solution, apost.FlowRate(right))
    assert found.guaranteed
    assert (found.lower, found.upper) == pytest.approx((solved.lower, solved.upper), rel=1e-4)


@pytest.mark.parametrize(
    ("spec", "text"),
    [(".2f", "[-1.24, 2345.68]"), (".2g", "[-1.3, 2.4e+03]"), ("9,.1f", "[     -1.3,   2,345.7]")],
)
def test_an_interval_is_rounded_outwards(spec, text):
    interval = apost.Enclosure(-1.231, 2345.671, True, (), None)
    assert format(interval, spec) == text and f"{interval}" == repr(interval)
    with pytest.raises(ValueError, match="takes a format such as"):
        format(interval, "g")
