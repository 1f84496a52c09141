"""Wells against Thiem's formula, and the intervals for their rates and potentials."""

import numpy as np
import pytest
from dolfinx import fem
from support import box, curved, needs_gmsh, shuffled

import apost
from apost import Well

#: A square of side 1 acts on a well in its middle as a circle of this radius does.
OUTER = 0.53935


def rim(x):
    return np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0)


def thiem(radius, k=1.0):
    return 2 * np.pi * k / np.log(OUTER / radius)


def rate_of(mesh, well, degree=3, **data):
    problem = apost.Problem(mesh, dirichlet={rim: 0.0}, wells=[well], **data)
    return apost.solve(problem, apost.Lagrange(degree)).well_rate(well)


@pytest.mark.parametrize("radius", [1e-4, 0.02])
@pytest.mark.parametrize(
    "cell, n",
    [("quadrilateral", n) for n in (3, 4, 15, 64)] + [("triangle", n) for n in (3, 4, 33)],
)
def test_the_interval_for_a_rate_is_within_a_percent_of_thiem(cell, n, radius):
    well = Well((0.5, 0.5), radius, potential=2.0)
    problem = apost.Problem(shuffled(cell, n), K=3.0, dirichlet=0.0, wells=[well])
    solution = apost.solve(problem, apost.Mixed(1))
    found, exact = apost.enclose(solution, apost.WellRate(well)), 2 * thiem(radius, 3.0)
    assert found.guaranteed and 0.99 * exact < found.lower <= found.upper < 1.01 * exact
    assert solution.well_rate(well) == pytest.approx(solution.flow_rate(rim), rel=1e-9)


@pytest.mark.parametrize("cell, n", [("hexahedron", 3), ("hexahedron", 4), ("tetrahedron", 3)])
def test_a_well_through_a_slab(cell, n):
    mesh = shuffled(cell, n)
    found = rate_of(mesh, Well((0.5, 0.5), 1e-3, potential=1.0))
    assert found == pytest.approx(thiem(1e-3), rel=0.01)
    halves = [[(0.5, 0.5, 1), (0.5, 0.5, 1 / n)], [(0.5, 0.5, 1 / n), (0.5, 0.5, -3)]]
    assert rate_of(mesh, Well(halves, 1e-3, potential=1.0)) == pytest.approx(found, rel=1e-6)


def test_the_index_follows_the_metric_of_K():
    """Stretching x by 3 turns the square into a rectangle, and K = 1 into diag(3, 1/3)."""
    mesh = shuffled("quadrilateral", 5)
    mesh.geometry.x[:, 0] *= 3
    well = Well((1.5, 0.5), 1e-3, potential=1.0)
    problem = apost.Problem(mesh, np.diag([3, 1 / 3]), dirichlet=0.0, wells=[well])
    found = apost.solve(problem, apost.Lagrange(3)).well_rate(well)
    # In the square the bore is an ellipse, which acts as a circle of the mean of its semiaxes.
    assert found == pytest.approx(thiem(1e-3 * (1 + 1 / 3) / 2), rel=0.002)


def test_a_rate_and_the_potential_that_it_needs_agree():
    mesh, K = box("quadrilateral", 5), 2.0
    wells = [Well((0.5, 0.5), 1e-3, rate=3.0, name="in"), Well((0.1, 0.9), 1e-3, rate=-3.0)]
    solution = apost.solve(apost.Problem(mesh, K, wells=wells), apost.Mixed(1))
    high, low = (apost.enclose(solution, apost.WellPotential(w)) for w in ("in", wells[1]))
    assert high.guaranteed and high.lower - 1e-3 < solution.well_potential("in") < high.upper + 1e-3
    fixed = [
        Well(w.where, w.radius, potential=u.lower) for w, u in zip(wells, (high, low), strict=True)
    ]
    solution = apost.solve(apost.Problem(mesh, K, wells=fixed), apost.Mixed(1))
    found = apost.enclose(solution, apost.WellRate(fixed[0]))
    # A given rate is spread evenly over the well's cell, and the flow at a given potential is not.
    assert found.guaranteed and (found.lower, found.upper) == pytest.approx((3, 3), rel=0.01)
    with pytest.raises(ValueError, match="is given"):
        apost.enclose(solution, apost.WellPotential(fixed[0]))


def test_a_well_in_still_water_takes_nothing():
    wells = [Well((0.2, 0.2, (0.25, 1)), 0.01, potential=7.0), Well((0.8, 0.7), 0.01, rate=0.0)]
    problem = apost.Problem(shuffled("hexahedron", 3), gravity=[0, 0, -4], wells=wells)
    solution = apost.solve(problem, apost.Lagrange(1))
    assert solution.well_rate(wells[0]) == pytest.approx(0, abs=1e-9)
    assert solution.well_potential(wells[1]) == pytest.approx(8)


def test_the_index_follows_a_change_of_K():
    mesh, well = box("quadrilateral", 3), Well((0.5, 0.5), 1e-3, potential=1.0)
    problem = apost.Problem(mesh, K := fem.Constant(mesh, 1.0), dirichlet=0.0, wells=[well])
    K.value = 5.0
    found = apost.solve(problem, apost.Lagrange(3)).well_rate(well)
    assert found == pytest.approx(thiem(1e-3, 5.0), rel=0.002)


@pytest.mark.parametrize("strategy", ["cells", pytest.param("remesh", marks=needs_gmsh)])
def test_adaptivity_keeps_the_model_of_the_first_mesh(strategy):
    mesh = box("triangle", 4)
    wells = [Well((0.3, 0.6), 0.01, potential=1.0), Well((0.8, 0.1), 0.01, rate=0.0)]
    problem = apost.Problem(mesh, dirichlet=0.0, wells=wells)
    quantity = apost.WellPotential(wells[1])
    steps = list(apost.adapt(problem, apost.Mixed(1), 0, 4, strategy, quantity=quantity))
    first, last = steps[0].enclosure, steps[-1].enclosure
    assert last.guaranteed and last.upper - last.lower < (first.upper - first.lower) / 2
    assert max(s.enclosure.lower for s in steps) <= min(s.enclosure.upper for s in steps)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: [Well((0.5, 0.5), 0.01)], "needs a rate or a potential"),
        (lambda: [Well((0.5, 0.5), 0.0, rate=1)], "positive radius"),
        (lambda: [Well((0.5, 0.5, 0.5), 0.01, rate=1)], "as its place"),
        (lambda: [Well((0.5, 0.5, (0, 1)), 0.01, rate=1)], "in 2 dimensions"),
        (lambda: [Well((1.01, 0.5), 0.1, rate=1, name="A")], "'A' passes no cell"),
        (lambda: [Well((0.5, 0.5), 0.6, rate=1)], "as wide as the domain"),
        (lambda: [Well((0.5, 0.5), 0.01, rate=1)] * 2, "twice"),
    ],
)
def test_bad_wells_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        apost.Problem(box("triangle", 3), dirichlet=0.0, wells=make())


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_a_well_is_found_in_curved_cells(cell):
    """The ring from r = 1 to 2 has two cells across, whose chords lie up to 0.15 further in."""

    def ring(x):
        radius, angle = 1 + x[:, 0], np.pi / 2 * x[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2:]])

    def radii_of_cells(r):
        well = Well((r * np.cos(np.pi / 8), r * np.sin(np.pi / 8)), 1e-4, rate=1.0)
        problem = apost.Problem(mesh, dirichlet=0.0, wells=[well])
        centres = problem.data().geometry.midpoints[problem.completions.weights(0) > 0]
        return np.concatenate(mesh.comm.allgather(np.hypot(centres[:, 0], centres[:, 1])))

    mesh = curved(box(cell, 2, seed=1), ring)
    for r, centre in [(1.01, 1.25), (1.49, 1.25), (1.51, 1.75), (1.99, 1.75)]:
        assert radii_of_cells(r) == pytest.approx([centre] * (mesh.topology.dim - 1))
    with pytest.raises(ValueError, match="passes no cell"):
        radii_of_cells(0.99)
