"""Each input breaks one hypothesis, so that the bound would be false if that went unmeasured."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from nested_meshes import block_boxes, from_boxes
from pytest import approx
from support import SELF, WORLD, box, build, cellwise, grid, left, right

import apost
from apost.bounds.fields import Field, Flux
from apost.bounds.lower import LowerBound, lower_bound
from apost.bounds.upper import Potential, upper_bound
from apost.bounds.verdict import terms_on_parents, verdict
from apost.mesh.functions import element
from apost.mesh.refinement import split

pytestmark = pytest.mark.ranks
QUAD, ENDS = "quadrilateral", {left: 1.0, right: 0.0}


def middle(x):
    return np.isclose(x[0], 0.5)


def function(mesh, family, degree, values=None):
    """The interpolant of a function of points, or of an expression; by default zero."""
    space = fem.functionspace(mesh, element(family, mesh.topology.cell_name(), degree))
    result = fem.Function(space)
    if isinstance(values, ufl.core.expr.Expr):
        values = fem.Expression(values, space.element.interpolation_points)
    if values is not None:
        result.interpolate(values)
    return result


def along_x(mesh, value, degree=0, family="broken RT"):
    return function(mesh, family, degree, ufl.as_vector([value, 0]))


def half(mesh):
    """1 on the right half, and 0 on the left."""
    return cellwise(mesh, lambda x: 1.0 * (x[0] > 0.5))


def nested():
    """Two coarse cells on the left, and eighteen on the right."""
    return from_boxes(block_boxes(2, 2, 3, lambda x: x[0] > 0.5))


def at_rest(problem, **given):
    """The estimate for u_h = s = 0 and t = 0, in which the potential and flux terms vanish."""
    zero, still = function(problem.mesh, "Lagrange", 1), function(problem.mesh, "RT", 0)
    return apost.certify(problem, zero, potential=zero, flux=(still, zero), **given)


def checked(problem, u_h, s, t):
    """What the checker says, with no help from the search."""
    data = problem.data()
    return upper_bound(data, Field.driven(data, u_h), Potential.of(s), Flux(t))


# --- s is continuous ---


def staircase(mesh):
    """It is u_D on the left and on the right, and has no gradient in any cell."""
    return function(mesh, "DG", 1, 1 - half(mesh))


@pytest.mark.parametrize(
    "mesh", [lambda: box(QUAD, 4, seed=1), nested], ids=["matching", "hanging"]
)
def test_a_potential_that_jumps(mesh):
    problem = apost.Problem(mesh := mesh(), dirichlet=ENDS)
    s, t = staircase(mesh), function(mesh, "RT", 0)
    alone = verdict(checked(problem, s, s, t))
    assert alone.upper < 1e-12 and len(alone.reasons) == 1 and "s jumps" in alone.reasons[0]
    charged = apost.certify(problem, s, potential=s, flux=t)
    assert charged.guaranteed and charged.parts["potential"] == 0 and 1 <= charged.bound < 5


def test_a_lagrange_function_that_jumps_at_a_hanging_node():
    problem = apost.Problem(mesh := nested(), dirichlet=ENDS)
    s = function(mesh, "Lagrange", 1, lambda x: 1 - x[0] + middle(x) * np.sin(2 * np.pi * x[1]))
    (reason,) = verdict(checked(problem, s, s, function(mesh, "RT", 0))).reasons
    assert "s jumps" in reason


def test_a_potential_may_jump_at_a_barrier():
    problem = apost.Problem(mesh := box(QUAD, 4), dirichlet=ENDS, barriers={middle: np.inf})
    s = staircase(mesh)
    found = verdict(checked(problem, s, s, function(mesh, "RT", 0)))
    assert not found.reasons and found.upper < 1e-12


# --- t . n is continuous ---


@pytest.mark.parametrize(
    "mesh", [lambda: box(QUAD, 4, seed=1), nested], ids=["matching", "hanging"]
)
def test_a_flux_whose_mean_jumps(mesh):
    """u_h has the slopes 2 and 0, where u has 1."""
    problem = apost.Problem(mesh := mesh(), dirichlet=ENDS)
    u_h = function(mesh, "Lagrange", 1, lambda x: np.maximum(1 - 2 * x[0], 0))
    t = along_x(mesh, 2 - 2 * half(mesh), family="RT" if problem.topology.hanging else "broken RT")
    found = apost.certify(problem, u_h, potential=u_h, flux=t)
    assert found.parts["flux"] < 1e-12 and found.guaranteed and 1 <= found.bound < 6


def test_a_flux_that_jumps_with_zero_mean():
    """In each half u_h is harmonic, and no cell has an imbalance."""
    points = np.array([[0, 0], [0.5, 0], [1, 0], [0, 1], [0.5, 1], [1, 1.0]])
    mesh = build(QUAD, points, np.array([[0, 1, 3, 4], [1, 2, 4, 5]]))
    x = ufl.SpatialCoordinate(mesh)
    u_h = function(mesh, "Lagrange", 1, (0.5 - abs(x[0] - 0.5)) * (x[1] - 0.5))
    u_D = (0.5 - abs(x[0] - 0.5)) * (x[1] - 0.5)
    problem, t = apost.Problem(mesh, dirichlet=u_D), function(mesh, "broken RT", 1, -ufl.grad(u_h))
    found = apost.certify(problem, u_h, potential=u_h, flux=t)
    assert found.guaranteed and found.bound == approx(found.parts["neumann"])
    assert found.bound >= apost.certify(problem, u_h, effectivity=1.5).lower_bound > 0.01


# --- s is u_D ---


def test_a_potential_that_matches_a_constant_only_at_the_vertices():
    """u is 0, and s = u_h is harmonic."""
    mesh = box(QUAD, 1)
    x = ufl.SpatialCoordinate(mesh)
    s = function(mesh, "Lagrange", 2, x[0] * (1 - x[0]) - x[1] * (1 - x[1]))
    t = function(mesh, "RT", 2, -ufl.grad(s))
    found = verdict(checked(apost.Problem(mesh, dirichlet=0.0), s, s, t))
    assert not found.reasons and (2 / 3) ** 0.5 <= found.upper < 2


def test_a_potential_that_misses_u_d_at_the_vertices():
    problem = apost.Problem(mesh := box(QUAD, 4), dirichlet=ENDS)
    zero = function(mesh, "Lagrange", 1)
    assert "jumps" in verdict(checked(problem, zero, zero, function(mesh, "RT", 0))).reasons[0]
    charged = at_rest(problem)
    assert charged.guaranteed and 1 <= charged.bound == charged.parts["dirichlet"] < 3


# --- t balances the data in the mean ---


def flows(mesh):
    """Problems along x whose f or g_N the flux zero misses, and the energy of their u."""
    return {
        "source": ({"f": 1.0, "dirichlet": {left: 0.0}}, 1 / 3),
        "inflow": ({"neumann": {right: -1.0}, "dirichlet": {left: 0.0}}, 1),
        "weak Robin part": ({"f": 1.0, "robin": {left: (1e-4, 0.0)}}, 1e4 + 1 / 3),
        "barrier": ({"f": 1.0, "dirichlet": {left: 0.0}, "barriers": {middle: 1e4}}, 2500 + 1 / 3),
        "weak reaction": ({"f": 1.0, "reaction": 1e-4}, 1e4),
        "floating": ({"f": 2 * half(mesh) - 1}, 1 / 12),
        "poor conductor": (
            {"K": 1e-6 + half(mesh), "f": half(mesh), "dirichlet": {left: 0.0}},
            125e3,
        ),
    }


@pytest.mark.parametrize(
    "name",
    [
        "source",
        "inflow",
        "weak Robin part",
        "barrier",
        "weak reaction",
        "floating",
        "poor conductor",
    ],
)
@pytest.mark.parametrize("cell", ["triangle", QUAD])
def test_an_imbalance_is_charged(cell, name):
    mesh = box(cell, 16, seed=2, partition="scattered" if name == "source" else "plain")
    arguments, energy = flows(mesh)[name]
    found = at_rest(apost.Problem(mesh, **arguments))
    assert found.guaranteed and energy**0.5 * (1 - 1e-9) <= found.bound < 25 * energy**0.5


def test_an_imbalance_that_passes_a_small_part_of_a_coarse_side():
    """All of the source lies in one good conductor, which touches a thousandth of a coarse cell."""
    y = np.array([0, 1e-3, 1])
    points = np.array([[0, 0], [0, 1], *([0.5, h] for h in y), *([1, h] for h in y)])
    mesh = build(QUAD, points, np.array([[0, 2, 1, 4], [2, 5, 3, 6], [3, 6, 4, 7]]))
    strip = cellwise(mesh, lambda x: 1.0 * (x[0] > 0.5) * (x[1] < 1e-3))
    K = 1 + (1e12 - 1) * strip - (1 - 1e-9) * (half(mesh) - strip)
    problem = apost.Problem(mesh, K, 2e3 * strip, {left: 0.0})
    # Radially from the strip's end, the energy is over ln(500) / (pi / 2) for a unit flow.
    assert at_rest(problem).bound ** 2 > 2 * np.log(500) / np.pi


def test_the_charge_does_not_depend_on_the_numbering_or_the_partition():
    def bound(**options):
        mesh = box("triangle", 8, **options)
        return at_rest(apost.Problem(mesh, 1 + 9 * half(mesh), 1.0, {left: 0.0, right: 0.0})).bound

    expected = bound(comm=SELF)
    assert [bound(seed=3), bound(seed=4, partition="scattered")] == approx([expected] * 2, rel=1e-9)


@pytest.mark.parametrize("spoil", ["imbalance", "jump"])
def test_an_interval_from_a_flux_that_is_not_equilibrated(spoil):
    """u is x - x^2 / 2, with the mean 1 / 3."""
    problem = apost.Problem(mesh := box(QUAD, 4, seed=1), f=1.0, dirichlet={left: 0.0})
    x = ufl.SpatialCoordinate(mesh)
    s = function(mesh, "Lagrange", 2, x[0] - x[0] ** 2 / 2)
    t = along_x(mesh, x[0] - 1 + 0.1 * (half(mesh) if spoil == "jump" else x[0]), 1)
    found = apost.enclose(
        apost.certify(problem, s, flux=t), apost.MeanPotential(lambda x: x[0] > -1)
    )
    assert found.guaranteed and 1 / 3 - 1e-6 < found.lower <= 1 / 3 <= found.upper < 1 / 3 + 1e-6


# --- the fields of the lower bound ---


def exact_solution():
    """The bound for an exact u_h = 1 - x, from another s and t. No lower bound may be positive."""
    problem = apost.Problem(mesh := box(QUAD, 4, seed=1), dirichlet=ENDS)
    x = ufl.SpatialCoordinate(mesh)
    u_h, bubble = function(mesh, "Lagrange", 1, 1 - x[0]), x[0] * (1 - x[0])
    s, t = function(mesh, "Lagrange", 2, 1 - x[0] + bubble), along_x(mesh, 1 + bubble / 9, 1)
    return mesh, checked(problem, u_h, s, t), bubble


def test_a_test_flux_that_has_a_divergence():
    mesh, upper, bubble = exact_solution()
    found = lower_bound(upper, Flux(function(mesh, "RT", 1, ufl.grad(bubble))), None)
    assert found == LowerBound(0.0, {})


def test_a_test_potential_that_does_not_vanish_on_the_dirichlet_part():
    mesh, upper, _ = exact_solution()
    found = lower_bound(upper, None, function(mesh, "Lagrange", 1, lambda x: x[0]))
    assert "does not vanish" in verdict(upper, found).reasons[0]


def test_a_test_potential_that_jumps():
    mesh, upper, _ = exact_solution()
    v = function(mesh, "DG", 1, ufl.SpatialCoordinate(mesh)[0] - half(mesh))
    assert "potential jumps" in verdict(upper, lower_bound(upper, None, v)).reasons[0]


def test_a_lower_bound_above_the_upper_one():
    _, upper, _ = exact_solution()
    assert not verdict(upper, LowerBound(upper.value() / 2, {})).reasons
    assert "exceeds" in verdict(upper, LowerBound(2 * upper.value(), {})).reasons[0]


# --- the cells tile the domain, and the data are proven ---


def reasons(problem):
    with pytest.warns(UserWarning, match="not guaranteed"):
        found = at_rest(problem)
    assert len(found.reasons) == 1 and not found.guaranteed
    return found.reasons[0]


def test_a_mesh_that_was_folded_after_the_problem_was_stated():
    problem = apost.Problem(mesh := box("triangle", 2), f=1.0, dirichlet=0.0)
    assert at_rest(problem).guaranteed
    x = mesh.geometry.x
    x[middle(x.T) & np.isclose(x[:, 1], 0.5), :2] = 0.9, 0.2
    assert "folds over" in reasons(problem)


def test_a_hanging_node_that_lies_off_its_facet():
    mesh, _ = apost.refine(box(QUAD, 2, comm=WORLD), np.arange(WORLD.rank == 0))
    problem = apost.Problem(mesh, f=1.0, dirichlet=0.0)
    assert at_rest(problem).guaranteed
    x = mesh.geometry.x
    x[middle(x.T) & np.isclose(x[:, 1] % 0.5, 0.25), 0] += 1e-5
    assert "hanging node lies off" in reasons(problem)


def test_facets_that_came_to_overlap():
    points, cells = grid("hexahedron", 1)
    mesh = build(
        "hexahedron",
        np.vstack([points, np.add(points, [2, 0.5, 0])]),
        np.vstack([cells, cells + 8]),
    )
    problem = apost.Problem(mesh, f=1.0, dirichlet=0.0)
    assert at_rest(problem).guaranteed
    mesh.geometry.x[mesh.geometry.x[:, 0] > 1.5, 0] -= 1
    with pytest.warns(UserWarning, match="No bound on this mesh"):
        assert "overlap" in reasons(problem)


@pytest.mark.parametrize("datum", ["K", "c", "f"])
def test_data_that_are_not_proven(datum):
    x = ufl.SpatialCoordinate(mesh := box(QUAD, 2))
    arguments, reason = {
        "K": ({"K": x[0], "dirichlet": 0.0}, "K vanishes"),
        "c": ({"reaction": ufl.conditional(x[0] < 1e-11, 1e9, 1)}, "reaction has a layer"),
        "f": ({"f": abs(x[0] - 0.5).dx(0).dx(0), "dirichlet": 0.0}, "derivative of something"),
    }[datum]
    assert reason in reasons(apost.Problem(mesh, **arguments))


def test_a_cell_whose_constants_are_not_proven():
    """A cell with a flat corner has those of a convex cell, until one of its faces is warped."""
    x, cells = grid("hexahedron", 2)
    x[middle(x.T) & (x[:, 1] == 0.5), :2] = 0.25
    problem = apost.Problem(mesh := build("hexahedron", x, cells), f=1.0, dirichlet=0.0)
    assert at_rest(problem).guaranteed
    mesh.geometry.x[np.isclose(mesh.geometry.x, [0, 0, 0.5]).all(axis=1), 0] = 0.05
    assert "nearly tangled" in reasons(problem)


def test_an_integral_whose_error_is_not_proven():
    """g_N has an integral, which is proven, but its square has none."""
    x = ufl.SpatialCoordinate(mesh := box(QUAD, 2))
    problem = apost.Problem(mesh, neumann={left: x[1] ** -0.6}, dirichlet={right: 0.0})
    assert "g_N is too rough" in reasons(problem) and not problem.data().unproven()


def test_a_finer_mesh_that_is_no_refinement():
    problem = apost.Problem(box("triangle", 2), f=1.0, dirichlet=0.0)
    transfer = split(problem.topology, np.ones(problem.topology.num_cells, bool))
    fine = problem.transferred(transfer)
    assert not terms_on_parents(problem.data(), at_rest(fine).found.bound, transfer).reasons
    fine.mesh.geometry.x[:] /= 2
    assert terms_on_parents(problem.data(), at_rest(fine).found.bound, transfer).reasons


# --- nothing hides in round-off ---


def spike(mesh, family, height=1e14):
    """It is zero but at the centre."""
    x = function(mesh, "Lagrange", 1, lambda x: height * (middle(x) & np.isclose(x[1], 0.5)))
    return function(mesh, family, 1, 1 * x)


def sealed_centre(mesh):
    """A K for which the spike has hardly any energy."""
    return cellwise(mesh, lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.25, 1e-34, 1.0))


def test_a_spike_of_s_hides_no_mismatch_with_the_dirichlet_data():
    mesh = box(QUAD, 4)
    problem, zero = apost.Problem(mesh, sealed_centre(mesh), dirichlet=ENDS), spike(mesh, "DG", 0)
    s = spike(mesh, "Lagrange")
    assert "continuity" in checked(problem, zero, s, function(mesh, "RT", 0)).reasons
    estimate = apost.certify(problem, zero, potential=s)
    assert estimate.guaranteed and estimate.bound >= np.sqrt(0.5)  # by the two open rows alone


def test_a_spike_of_s_hides_no_jump_of_s():
    mesh = box(QUAD, 4)
    problem = apost.Problem(mesh, sealed_centre(mesh), dirichlet=ENDS)
    last_column = cellwise(mesh, lambda x: 1.0 * (x[0] > 0.75))
    s = function(mesh, "DG", 1, spike(mesh, "DG") + 1 - last_column)
    assert "s" in checked(problem, s, s, function(mesh, "RT", 0)).reasons
    estimate = apost.certify(problem, s, potential=s)
    assert estimate.guaranteed and estimate.bound >= np.sqrt(0.5)


def test_a_spike_of_s_hides_no_jump_of_the_dirichlet_data():
    mesh = box(QUAD, 2)
    problem = apost.Problem(mesh, dirichlet={left: 0.0, lambda x: np.isclose(x[1], 1): 1e-3})
    with pytest.warns(UserWarning, match="Dirichlet data jumps"):
        assert not apost.certify(problem, spike(mesh, "Lagrange")).guaranteed


def ramp_in_a_box(width, corner=0.0, size=1.0, angle=0.0):
    """u_D rises from 0 to 1 over this share of a box, from its middle on."""
    points, cells = grid("triangle", 2)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    mesh = build("triangle", corner + size * points @ turn.T, cells)
    x = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, np.full(2, corner))
    along = ufl.dot(fem.Constant(mesh, turn[:, 0] / size), x)
    u_D = ufl.min_value(ufl.max_value((along - 0.5) / fem.Constant(mesh, width), 0), 1)
    return apost.solve(apost.Problem(mesh, dirichlet=u_D), apost.Lagrange(1))


@pytest.mark.parametrize("ramp", [(1e-14,), (1e-20, 0.0, 1.0, 0.4), (3e-9, 5e6)])
def test_a_ramp_narrower_than_round_off_is_a_jump(ramp):
    with pytest.warns(UserWarning, match="not guaranteed"):
        assert not apost.estimate(ramp_in_a_box(*ramp)).guaranteed


@pytest.mark.parametrize("angle", [0.0, 0.4, 2.1])
def test_a_wide_ramp_in_map_coordinates_is_none(angle):
    assert apost.estimate(ramp_in_a_box(0.5, 5e6, 100.0, angle)).guaranteed


def radius(x):
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2)


def step_at_the_middle(x):
    return ufl.min_value(ufl.max_value((x[0] - 0.5) / 1e-14, 0), 1)


KINKS = {
    "a step at a corner": (lambda x: ufl.min_value(x[0] / 1e-14, 1), False),
    "a step and a cusp": (lambda x: step_at_the_middle(x) + abs(x[0] - 1) ** 0.75, False),
    "a capped pole": (lambda x: ufl.min_value(1, 0.5 / radius(x)), True),
}


@pytest.mark.filterwarnings("ignore:The bound is not guaranteed")
@pytest.mark.parametrize("name", KINKS)
def test_a_steep_slope_elsewhere_neither_hides_a_step_nor_is_one(name):
    mesh, (u_D, is_continuous) = box("triangle", 2), KINKS[name]
    problem = apost.Problem(mesh, dirichlet=u_D(ufl.SpatialCoordinate(mesh)))
    assert apost.estimate(apost.solve(problem, apost.Lagrange(1))).guaranteed == is_continuous
