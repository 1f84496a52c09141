"""Data that change after a solve: by assignment, in place, or with the mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from pytest import approx
from support import box, cellwise, integral, left, right, top

import apost

pytestmark = pytest.mark.ranks
QUAD = "quadrilateral"


def middle(x):
    return np.isclose(x[0], 0.5)


CHANGES = {
    "K": 3.0,
    "f": 5.0,
    "reaction": 2.0,
    "gravity": (0.0, 1.0),
    "dirichlet": {left: 2.0, right: 0.0},
    "neumann": {top: 1.0},
    "robin": {top: (1.0, 3.0)},
    "barriers": {middle: 2.0},
    "wells": [apost.Well((0.3, 0.3), 1e-3, potential=4.0)],
}


@pytest.mark.parametrize("name", CHANGES)
def test_an_attribute_that_is_assigned(name):
    mesh, method = box("triangle", 4, seed=1), apost.Lagrange(1)
    arguments = {"f": 1.0, "dirichlet": {left: 0.0}}
    problem = apost.Problem(mesh, **arguments)
    solution = apost.solve(problem, method)
    flow = solution.flow_rate(left)
    setattr(problem, name, CHANGES[name])

    fresh = apost.Problem(mesh, **arguments | {name: CHANGES[name]})
    old = apost.estimate(solution)
    assert old.guaranteed and old.bound == approx(apost.certify(fresh, solution.potential).bound)
    new, expected = (apost.estimate(apost.solve(p, method)).bound for p in (problem, fresh))
    assert new == approx(expected) and solution.flow_rate(left) == flow


def test_a_new_source_reaches_the_solver_and_the_bounds():
    x = ufl.SpatialCoordinate(mesh := box("triangle", 8))
    u = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    problem = apost.Problem(mesh, f=2 * np.pi**2 * u, dirichlet=0.0)
    old = apost.solve(problem, apost.Mixed(1))
    problem.f = 2 * problem.f
    for solution in (old, apost.solve(problem, apost.Mixed(1))):
        found = apost.estimate(solution, lower=True)
        assert 0.9 * found.bound < found.lower_bound <= solution.error(2 * u) <= found.bound
    mean = apost.enclose(solution, apost.MeanPotential(lambda x: x[0] > -1))
    assert mean.lower <= 8 / np.pi**2 <= mean.upper < mean.lower + 1e-3


def test_a_condition_that_is_set_in_the_dict():
    problem = apost.Problem(box(QUAD, 2), dirichlet={left: 1.0, right: 0.0})
    problem.dirichlet[left] = 3.0
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(right) == approx(3)
    del problem.dirichlet[left]
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(right) == approx(0)


def test_a_source_that_is_made_from_one_with_wells():
    well = apost.Well((0.3, 0.3), 1e-3, rate=2.0)
    problem = apost.Problem(box(QUAD, 4), f=1.0, dirichlet={left: 0.0}, wells=[well])
    for stated in (apost.refine(problem, [])[1](problem), problem):
        stated.f = 3 * stated.f
        assert apost.solve(stated, apost.Mixed(0)).flow_rate(left) == approx(5)


def test_a_bad_assignment_is_refused_until_it_is_mended():
    problem = apost.Problem(box(QUAD, 2), dirichlet={left: 1.0, right: 0.0})
    for name, value in ("K", -1.0), ("K", "one"), ("mesh", box(QUAD, 2)):
        before = getattr(problem, name)
        setattr(problem, name, value)
        for _ in range(2):
            with pytest.raises((TypeError, ValueError)):
                apost.solve(problem, apost.Mixed(0))
        setattr(problem, name, before)
        assert apost.solve(problem, apost.Mixed(0)).flow_rate(right) == approx(1)


@pytest.mark.parametrize("method", [apost.Lagrange(2), apost.PrimalHybrid(1, 2)], ids=str)
def test_a_flux_is_found_anew_when_k_has_changed(method):
    x, k = ufl.SpatialCoordinate(mesh := box("triangle", 6)), fem.Constant(mesh, 1.0)
    u = ufl.sin(2 * x[0]) * ufl.exp(x[1])
    solution = apost.solve(apost.Problem(mesh, k, -k * ufl.div(ufl.grad(u)), u), method)
    k.value = 3.0  # u and u_h stay the same
    assert 1 <= apost.estimate(solution).bound / solution.error(u) < 1.2
    assert solution.flow_rate(left) == approx(2 * (np.e - 1), rel=1e-2)


@pytest.mark.parametrize("value", [np.inf, 0.0, 5.0])
@pytest.mark.parametrize("method", [apost.Lagrange(1), apost.Mixed(0)], ids=str)
def test_a_barrier_that_changes_its_kind(method, value):
    R = fem.Constant(mesh := box("triangle", 4), 1.0)
    problem = apost.Problem(mesh, dirichlet={left: 1.0, right: 0.0}, barriers={middle: R})
    solution = apost.solve(problem, method)
    R.value = value
    flow = apost.enclose(solution, apost.FlowRate(right))
    assert flow.guaranteed and flow.lower <= 1 / (1 + value) <= flow.upper
    assert apost.estimate(solution).bound >= abs(1 / 2 - 1 / (1 + value)) * (1 - 1e-12)


def test_a_mesh_that_moves():
    mesh = box(QUAD, 4, distort=0.2)
    problem = apost.Problem(mesh, dirichlet={left: 1.0, right: 0.0})
    solution = apost.solve(problem, apost.Mixed(1))
    before = apost.estimate(solution)
    kept = before.reconstruction_bounds()
    mesh.geometry.x[:, 1] *= 3
    misfit = solution.flux - ufl.as_vector([1, 0])
    error = integral(ufl.dot(misfit, misfit) * ufl.dx(degree=8)) ** 0.5
    assert error <= apost.estimate(solution).bound < 1.1 * error
    assert before.reconstruction_bounds() == kept
    with pytest.raises(ValueError, match="has changed"):
        apost.enclose(before, apost.FlowRate(right))


def test_an_estimate_belongs_to_what_it_was_made_of():
    mesh = box("triangle", 4)
    K = cellwise(mesh, lambda x: 1 + x[0] + x[1])
    problem = apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0})
    u_h = apost.solve(problem, apost.Lagrange(1)).potential
    found, twin = apost.certify(problem, u_h), apost.certify(problem, u_h.copy())
    for function in (u_h, found.flux):
        function.x.array[:] *= 2
    assert apost.enclose(found, apost.FlowRate(right)) == apost.enclose(twin, apost.FlowRate(right))
    expected = twin.reconstruction_bounds()
    K.x.array[:] = 1e6
    assert found.reconstruction_bounds() == expected


def test_a_compiled_form_follows_the_user_s_constants():
    mesh = box("triangle", 2, partition="ghosted")
    u_R = fem.Constant(mesh, 1.0)
    _, L = apost.Lagrange(1).forms(apost.Problem(mesh, robin=(2.0, u_R)))
    assert u_R in L.constants()


def test_dirichlet_bcs_that_meet_give_the_bound_of_their_interpolant():
    V = fem.functionspace(mesh := box("triangle", 8), ("Lagrange", 1))
    lid = fem.Constant(mesh, 1.0)
    walls = fem.locate_dofs_geometrical(V, lambda x: right(x) | (abs(x[1] - 0.5) > 0.499))
    bcs = [
        fem.dirichletbc(0.0, walls, V),
        fem.dirichletbc(lid, fem.locate_dofs_geometrical(V, left), V),
    ]
    problem = apost.Problem(mesh, dirichlet=bcs)
    for lid.value in (1.0, 3.0):
        interpolant = fem.Function(V)
        interpolant.interpolate(lambda x: lid.value * left(x))
        u_h = apost.solve(
            expected := apost.Problem(mesh, dirichlet=interpolant), apost.Lagrange(1)
        ).potential
        found, other = (apost.certify(p, u_h, lower=True) for p in (problem, expected))
        assert found.guaranteed and found.lower_bound < found.bound
        assert (found.lower_bound, found.bound) == approx((other.lower_bound, other.bound))


def test_restored_dirichlet_bcs_are_still_followed():
    V = fem.functionspace(mesh := box("triangle", 2), ("Lagrange", 1))
    g, dofs = (
        fem.Constant(mesh, 2.0),
        [fem.locate_dofs_geometrical(V, side) for side in (left, right)],
    )
    bcs = [fem.dirichletbc(0.0, np.union1d(*dofs), V), fem.dirichletbc(g, dofs[0], V)]
    problem = apost.Problem(mesh, dirichlet=bcs)
    saved, problem.dirichlet = problem.dirichlet, bcs[:1]
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(right) == approx(0)
    problem.dirichlet, g.value = saved, 4.0
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(right) == approx(4)


def test_conditions_keep_their_facets_when_the_mesh_moves():
    problem = apost.Problem(mesh := box(QUAD, 2), dirichlet={left: 1.0, right: 0.0})
    mesh.geometry.x[:, 0] *= 3
    problem.dirichlet[left] = 3.0
    flow = apost.enclose(apost.solve(problem, apost.Mixed(0)), apost.FlowRate(right))
    assert (flow.lower, flow.upper) == approx((1, 1))


def test_wells_follow_the_first_mesh_alone():
    problem = apost.Problem(
        box(QUAD, 4), dirichlet={left: 0.0}, wells=[apost.Well((0.3, 0.3), 1e-3, 1.0)]
    )
    refined = apost.refine(problem, [])[1](problem)
    for stated in (problem, refined):
        stated.mesh.geometry.x[:] *= 1.1
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(left) == approx(1)
    with pytest.raises(ValueError, match="its wells keep"):
        apost.solve(refined, apost.Mixed(0))


def test_new_cell_tags_need_the_data_that_were_given_by_tag():
    mesh = box(QUAD, 2)
    centres = apost.Problem(mesh).data().geometry.midpoints
    series, parallel = (
        meshtags(mesh, 2, np.arange(len(x)), (x > 0.5).astype(np.int32)) for x in centres.T
    )
    problem = apost.Problem(
        mesh, {0: 1, 1: 100}, dirichlet={left: 1.0, right: 0.0}, cell_tags=series
    )
    problem.cell_tags = parallel
    with pytest.raises(ValueError, match="Assign it again"):
        apost.solve(problem, apost.Mixed(0))
    problem.K = {0: 1, 1: 100}
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(right) == approx(50.5)


def test_a_change_reaches_the_mesh_that_mhm_subdivides():
    problem = apost.Problem(box(QUAD, 2), dirichlet={left: 1.0, right: 0.0})
    solution = apost.solve(problem, apost.MHM(refinements=1))
    problem.K = 2.0
    flow = apost.enclose(solution, apost.FlowRate(right))
    assert 1 < flow.lower <= 2 <= flow.upper and apost.estimate(solution).bound == approx(0.5**0.5)
    problem.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="has moved"):
        apost.estimate(solution)


def everywhere(x):
    return np.ones(x.shape[1], bool)


def test_wells_count_once_in_a_source_by_tag():
    mesh = box("triangle", 2)
    cells = np.arange(mesh.topology.index_map(2).size_local)
    tags, well = meshtags(mesh, 2, cells, 1), apost.Well((0.3, 0.6), 1e-3, rate=1.0)
    problem = apost.Problem(mesh, dirichlet={left: 0.0}, cell_tags=tags, wells=[well])
    problem.f = {1: problem.f}
    flow = apost.enclose(apost.solve(problem, apost.Mixed(0)), apost.FlowRate(left))
    assert (flow.lower, flow.upper) == approx((1, 1))


@pytest.mark.parametrize("stretch", [1, 2])
def test_a_marker_that_has_changed_is_asked_again_when_it_is_assigned(stretch):
    mesh, side = box("triangle", 2), [1.0]
    zero = fem.Constant(mesh, 0.0)

    def outlet(x):
        return np.isclose(x[0], side[0])

    problem = apost.Problem(mesh, f=3.0, dirichlet={outlet: zero})
    mesh.geometry.x[:, 0] *= stretch
    side[0] = 0.0
    problem.dirichlet = {outlet: zero}
    assert apost.solve(problem, apost.Mixed(0)).flow_rate(left) == approx(3 * stretch)


def test_changes_that_a_subdivided_mesh_cannot_follow_are_refused():
    problem = apost.Problem(box("triangle", 2), dirichlet={left: 0.0, right: 1.0})
    solution = apost.solve(problem, apost.MHM((2, 2), degree=1, refinements=1))
    estimate = apost.estimate(solution)
    problem.dirichlet[right] = 3.0
    with pytest.raises(ValueError, match="has changed since this estimate"):
        apost.enclose(estimate, apost.MeanPotential(everywhere))
    estimate = apost.estimate(solution)
    solution.problem.f = 12.0
    with pytest.raises(ValueError, match="changes would be lost"):
        apost.refine_skeleton(solution, estimate.indicators)
    problem.dirichlet[right] = 4.0
    with pytest.raises(ValueError, match="changes would be lost"):
        apost.estimate(solution)


def test_changes_that_adapt_cannot_follow_are_told():
    mesh = box("triangle", 2)
    problem = apost.Problem(mesh, f=12.0, dirichlet={left: 0.0})
    steps = iter(apost.adapt(problem, apost.Lagrange(1), tol=0, verbose=False))
    next(steps)
    next(steps).problem.f = 24.0
    with pytest.warns(UserWarning, match="end with that step"):
        next(steps)
    mesh.geometry.x[:, 0] *= 2
    with pytest.raises(ValueError, match="first mesh has moved"):
        next(steps)
