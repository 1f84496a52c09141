"""Bounds and intervals with a reaction, gravity, Robin parts, barriers and interior conditions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import box, cellwise, integral, left, right, shuffled, split, top

import apost
from apost import FlowRate, Interior, MeanPotential

METHODS = [
    apost.Lagrange(1),
    apost.Mixed(0),
    apost.Mixed(1),
    apost.MHM((3, 3)),
    apost.PrimalHybrid(0, 1),
    apost.CrouzeixRaviart(),
    apost.DG(1),
]


def middle(x):
    return np.isclose(x[0], 0.5)


def bottom(x):
    return np.isclose(x[1], 0)


def manufactured(mesh, c=0.0, alpha=1.0, inside=None, value=1.0, fixed=True):
    """(problem, u) with a reaction, gravity, a Robin top, and one more condition on x = 1/2."""
    x, n, dim = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), mesh.geometry.dim
    c, alpha, given = (fem.Constant(mesh, float(v)) for v in (c, alpha, value))
    kink = fem.Constant(mesh, float(inside in ("river", "electrode")))
    drop = fem.Constant(mesh, value * (inside == "barrier"))
    g = fem.Constant(mesh, np.array([0.0, -1.0, 0.5])[:dim])
    across = ufl.exp(sum(x[i] for i in range(1, dim)))
    west = ufl.sin(2 * x[0] + 0.3) * across
    east = west + (2 * np.cos(1.3) * drop + kink * (x[0] - 0.5)) * across

    def halves(of):
        return ufl.conditional(x[0] < 0.5, of(west), of(east))

    u, outflow = halves(lambda w: w), halves(lambda w: ufl.dot(g - ufl.grad(w), n))
    dirichlet, robin = {bottom: u} if fixed else {}, {top: (alpha, u - outflow / alpha)}
    if inside == "river":
        robin[Interior(middle)] = given, west - across / given
    if inside == "electrode":
        dirichlet[Interior(middle)] = west
    f = halves(lambda w: c * w - ufl.div(ufl.grad(w)))
    barriers = {middle: given} if inside == "barrier" else None
    terms = {"reaction": c, "gravity": g, "robin": robin, "barriers": barriers}
    return apost.Problem(mesh, 1.0, f, dirichlet, outflow, **terms), u


def check(problem, u, method, least=0.85, most=1.25, **options):
    solution = apost.solve(problem, method)
    found, error = apost.estimate(solution, lower=True, **options), solution.error(u)
    assert found.guaranteed
    assert least * error <= found.lower_bound <= error <= found.bound <= most * error
    return found


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_bounds_are_sharp_for_any_reaction_and_alpha(method):
    mesh = box("triangle", 12)
    for c, alpha in [(1e-6, 1e-6), (100, 1), (1, 1e6)]:
        check(*manufactured(mesh, c, alpha, fixed=c != 1e-6), method)
    check(*manufactured(mesh, 1e6), method, least=0, most=2)


@pytest.mark.long
@pytest.mark.parametrize("inside", ["barrier", "river", "electrode"])
def test_bounds_with_a_condition_inside(inside):
    problem, u = manufactured(shuffled("triangle", 12), 1.0, inside=inside)
    for method in METHODS[:2]:
        check(problem, u, method)
    for reconstruction in ("average", "oswald"):
        check(problem, u, apost.Lagrange(1), most=3, reconstruction=reconstruction)


@pytest.mark.serial
def test_a_stiff_robin_part_is_followed_like_dirichlet_data():
    mesh = box("quadrilateral", 12)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    u = ufl.cos(2 * np.pi * x[0]) * ufl.cos(2 * np.pi * x[1])
    robin = 1e6, u + ufl.dot(ufl.grad(u), n) / 1e6
    check(apost.Problem(mesh, f=8 * np.pi**2 * u, robin=robin), u, apost.Mixed(0))


@pytest.mark.serial
def test_the_error_is_the_energy_that_dolfinx_assembles():
    problem, u = manufactured(box("triangle", 4), 3.0, 2.0, "barrier", 0.5)
    solution = apost.solve(problem, apost.Lagrange(1))
    e, x = u - solution.potential, ufl.SpatialCoordinate(problem.mesh)
    dx, ds, dS = (ufl.Measure(kind)(degree=8) for kind in ("dx", "ds", "dS"))
    on_top, on_barrier = (
        ufl.conditional(abs(d) < 1e-9, 1.0, 0.0) for d in (x[1] - 1, x[0]("+") - 0.5)
    )
    drop = ufl.jump(solution.potential, ufl.FacetNormal(problem.mesh))[0]
    true_drop = -np.cos(1.3) * ufl.exp(x[1]("+"))
    energy = (ufl.grad(e) ** 2 + 3 * e**2) * dx + 2 * on_top * e**2 * ds
    energy += on_barrier * (drop - true_drop) ** 2 / 0.5 * dS
    assert solution.error(u) ** 2 == pytest.approx(integral(energy), rel=1e-4)


@pytest.mark.serial
def test_the_dirichlet_lifting_pays_for_robin_facets_and_barriers_in_3d():
    problem, u = manufactured(box("tetrahedron", 2), 50.0, 1.0, "barrier", 0.1)
    solution = apost.solve(problem, apost.Lagrange(1))
    found = apost.estimate(solution, "oswald")
    assert found.guaranteed and solution.error(u) <= found.bound
    # The lifting of one mismatch has the more energy, the lower the barrier's resistance.
    terms = []
    for R in (1e-4, 1e-6):
        u_D = ufl.sin(3 * ufl.SpatialCoordinate(problem.mesh)[2])
        wide = apost.Problem(problem.mesh, dirichlet={bottom: u_D}, barriers={middle: R})
        estimate = apost.estimate(apost.solve(wide, apost.Lagrange(1)), "oswald")
        terms.append(estimate.parts["dirichlet"])
    assert terms[1] == pytest.approx(10 * terms[0], rel=0.01)


#: Flows along x from u = 1 at x = 0: the terms, the outlet and its flow.
ALONG_X = {
    "reaction": ({"reaction": 4.0}, right, 2 / np.sinh(2)),
    "reaction in a half": ({"reaction": "half"}, right, 2 / (np.sinh(1) + np.cosh(1))),
    "gravity": ({"gravity": [0.5, 0.0]}, right, 1.5),
    "robin": ({"robin": {right: (3.0, -1.0)}}, right, 1.5),
    "barrier": ({"barriers": {middle: 3.0}}, right, 0.25),
    "seal": ({"barriers": {middle: np.inf}, "reaction": 4.0}, left, -2 * np.tanh(1)),
    "river": ({"robin": {Interior(middle): (4.0, 0.0)}}, Interior(middle), 1.0),
    "electrode": ({"dirichlet": {Interior(middle): -1.0}}, Interior(middle), 6.0),
}


@pytest.mark.parametrize("name", ALONG_X)
def test_flows_in_one_dimension_are_enclosed(name):
    mesh, (terms, outlet, flow) = shuffled("triangle", 12), ALONG_X[name]
    ends = {left: 1.0} if name == "robin" else {left: 1.0, right: 0.0}
    terms = terms | {"dirichlet": ends | terms.get("dirichlet", {})}
    if name == "reaction in a half":
        terms["reaction"] = cellwise(mesh, lambda x: 4.0 * (x[0] > 0.5))
    found = apost.enclose(apost.solve(apost.Problem(mesh, **terms), METHODS[2]), FlowRate(outlet))
    assert found.guaranteed and found.lower <= flow <= found.upper
    assert found.upper - found.lower <= 1e-3 * abs(flow)


def test_a_constant_may_open_and_seal_a_barrier():
    mesh = shuffled("triangle", 12)
    R = fem.Constant(mesh, 0.0)
    problem = apost.Problem(mesh, dirichlet={left: 1.0, right: 0.0}, barriers={middle: R})
    for value in (0.0, 3.0, np.inf, 1.0, 0.0):
        R.value = value
        found = apost.enclose(apost.solve(problem, METHODS[2]), FlowRate(right))
        assert (
            found.guaranteed and found.lower <= 1 / (1 + value) <= found.upper < found.lower + 1e-6
        )


def test_a_reaction_that_changes_after_the_solve():
    mesh = shuffled("triangle", 12)
    c, f = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
    problem = apost.Problem(mesh, f=f, reaction=c)
    zero = apost.solve(problem, METHODS[1])
    c.value = f.value = 1.0  # so u is 1
    assert apost.estimate(zero).bound >= 1
    one = apost.solve(problem, METHODS[1])
    c.value = f.value = 0.0
    assert apost.estimate(one).bound < 1e-10
    c.value = 1.0
    sealed = apost.Problem(mesh, dirichlet={left: 0.0}, reaction=c, barriers={middle: np.inf})
    c.value = 0.0
    with pytest.raises(ValueError, match="has no Dirichlet facet"):
        apost.solve(sealed, METHODS[1])


def test_a_certified_function_encloses_a_mean_and_a_leak():
    problem, u = manufactured(shuffled("triangle", 12), 2.0, 3.0)
    poor = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    poor.interpolate(lambda x: 1.01 * np.sin(2 * x[0] + 0.3) * np.exp(x[1]))
    along = (np.cos(0.3) - np.cos(2.3)) / 2
    true = {MeanPotential(lambda x: x[0] < 2): along * (np.e - 1), FlowRate(top): -1 - np.e * along}
    solution = apost.solve(problem, apost.Mixed(0))
    of_flux = apost.certify(problem, solution.flux)
    assert solution.error(u) <= of_flux.bound <= 1.25 * solution.error(u)
    for found in (apost.certify(problem, poor), of_flux):
        for quantity, value in true.items():
            interval = apost.enclose(found, quantity)
            assert interval.guaranteed and interval.lower <= value <= interval.upper
            assert interval.upper - interval.lower < 0.02
    problem.reaction.value = 1.0
    with pytest.raises(ValueError, match="has changed since this estimate"):
        apost.enclose(of_flux, FlowRate(top))


def test_a_weight_gives_the_flow_through_one_side_of_a_square():
    mesh = shuffled("triangle", 12)
    x = ufl.SpatialCoordinate(mesh)
    problem = apost.Problem(mesh, f=1.0, dirichlet=0.0)
    with pytest.raises(ValueError, match="a weight that fades out"):
        apost.enclose(apost.solve(problem, METHODS[2]), FlowRate(left))
    # The weights of opposite sides add up to one, so by symmetry each has half of the source.
    quantity = FlowRate(left, weight=ufl.cos(np.pi * x[0] / 2) ** 2)
    for step in apost.adapt(problem, METHODS[2], 0.0, max_steps=2, quantity=quantity):
        found = step.enclosure
        assert found.guaranteed and 0.499 < found.lower <= 0.5 <= found.upper < 0.501


@pytest.mark.serial
def test_hanging_nodes_and_a_reaction_that_varies():
    mesh = box("quadrilateral", 4, distort=0.2)
    x = ufl.SpatialCoordinate(mesh)
    u, c = ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1]), 200 * ufl.max_value(x[0] - 0.4, 0)
    problem = apost.Problem(mesh, f=(2 * np.pi**2 + c) * u, reaction=c)
    check(*split(problem, u, lambda p: p[0] + p[1] < 0.6), apost.Mixed(1), least=0.7, most=1.4)


@pytest.mark.serial
def test_effectivity_at_the_tip_of_a_barrier():
    wall = {lambda x: middle(x) & (x[1] < 0.51): 10.0}
    problem = apost.Problem(box("triangle", 4), dirichlet={left: 1.0, right: 0.0}, barriers=wall)
    found = apost.estimate(apost.solve(problem, apost.Lagrange(1)), effectivity=1.05)
    assert found.guaranteed and found.bound <= 1.05 * found.lower_bound


@pytest.mark.serial
def test_a_source_may_be_the_derivative_of_what_jumps_at_a_barrier():
    mesh = box("triangle", 4)
    x = ufl.SpatialCoordinate(mesh)[0]
    u = x**2 + ufl.conditional(x < 0.5, 0.0, 2.0)
    f, ends = -ufl.div(ufl.grad(u)), {left: 0.0, right: 3.0}
    problem = apost.Problem(mesh, f=f, dirichlet=ends, barriers={middle: 2.0})
    check(problem, u, apost.Lagrange(1))


def test_bad_terms_are_refused():
    mesh = box("triangle", 4)
    x, steps = ufl.SpatialCoordinate(mesh), cellwise(mesh, lambda p: 1.0 + (p[0] > 0.5))
    for cause, terms in [
        ("reaction must be zero or more, but is -1", {"reaction": -1.0}),
        ("reaction must be zero or more", {"reaction": x[0] - 0.01}),
        ("reaction must be zero or more", {"reaction": 1e14 * (steps - 1) - 10}),
        ("alpha must be positive, but is 0", {"robin": {top: (0.0, 1.0)}}),
        ("R must be positive", {"barriers": {middle: -2.0}}),
        ("R differs between the two sides", {"barriers": {middle: steps}}),
        ("No interior facet matches", {"barriers": {left: 1.0}}),
        ("overlap", {"barriers": {middle: 1.0}, "robin": {Interior(middle): (1.0, 0.0)}}),
        ("has no Dirichlet facet", {"barriers": {middle: np.inf}}),
        ("gravity must have shape", {"gravity": 9.81}),
    ]:
        with pytest.raises(ValueError, match=cause):
            apost.Problem(mesh, dirichlet={left: 0.0}, **terms)
    with pytest.raises(TypeError, match=r"a pair \(alpha, u_R\)"):
        apost.Problem(mesh, robin={top: 1.0})
    solution = apost.solve(apost.Problem(mesh, f=1.0, reaction=1.0), apost.Mixed(0))
    with pytest.raises(ValueError, match="knows no reaction"):
        apost.residual_estimate(solution)
