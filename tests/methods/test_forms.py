"""Each method equals DOLFINx's own assembly of its `forms`, solved without condensation."""

from dataclasses import fields

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from continuity import largest_jump
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.sparse.linalg import spsolve
from support import SELF, WORLD, box, cellwise, general, integral, left, right, shuffled, top
from ufl import div, dot, grad

import apost

MIXED = apost.Mixed, apost.MHM
METHODS = [
    apost.Mixed(1, 1),
    apost.MHM((2, 2), 1, 1),
    apost.PrimalHybrid(1, 2),
    apost.Lagrange(3),
    apost.CrouzeixRaviart(),
    apost.DG(1),
]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


def changed(method, change):
    """The method with the forms `change(a, L, symbols)`."""

    class Changed(type(method)):
        def forms(self, problem):
            return change(*super().forms(problem), Symbols(self, problem))

    return Changed(**{field.name: getattr(method, field.name) for field in fields(method)})


class Symbols:
    """What a change is written with. `sign` is that of the equation which v tests."""

    def __init__(self, method, problem):
        W, self.measures = method.space(problem), apost.Measures(problem)
        self.dx, self.ds, self.sign = self.measures.dx, self.measures.ds, 1
        self.n, self.x = ufl.FacetNormal(problem.mesh), ufl.SpatialCoordinate(problem.mesh)
        if not isinstance(W, ufl.MixedFunctionSpace):
            self.u, self.v = ufl.TrialFunction(W), ufl.TestFunction(W)
            return
        pairs = zip(ufl.TrialFunctions(W), ufl.TestFunctions(W), strict=True)
        (self.u, self.v), (self.sigma, self.tau) = sorted(pairs, key=lambda p: p[0].ufl_shape)
        self.sign = -1 if isinstance(method, MIXED) else 1


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().copy()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


class Plain:
    """Solves a method's forms with DOLFINx and SciPy, as x = known + P y on one rank."""

    def __init__(self, problem, solution):
        self.problem, self.solution, self.method = problem, solution, solution.method
        self.mesh, self.dim = problem.mesh, problem.mesh.topology.dim
        self.n, self.measures = ufl.FacetNormal(self.mesh), apost.Measures(problem)
        found = [dmesh.locate_entities_boundary(self.mesh, self.dim - 1, m) for m in (left, top)]
        self.dirichlet = np.concatenate(found) if problem.dirichlet else found[0][:0]
        self.neumann = np.setdiff1d(
            dmesh.exterior_facet_indices(self.mesh.topology), self.dirichlet
        )

    def solve(self):
        (a, L), W = self.method.forms(self.problem), self.method.space(self.problem)
        if isinstance(W, ufl.MixedFunctionSpace):
            spaces = W.ufl_sub_spaces()
            A = sp.block_array([[b and matrix(b) for b in row] for row in ufl.extract_blocks(a)])
            b = [np.zeros(V.dofmap.index_map.size_local) for V in spaces]
            for block in filter(None, ufl.extract_blocks(L)):
                b[block.arguments()[0].part()] = vector(block)
        else:
            spaces, A, b = [W], matrix(a), [vector(L)]
        known, bases = zip(*map(self.constraints, spaces), strict=True)
        x, P = np.concatenate(known), sp.block_diag(bases, format="csc")
        x += P @ spsolve((P.T @ A @ P).tocsc(), P.T @ (np.concatenate(b) - A @ x))
        functions = [fem.Function(V) for V in spaces]
        for function, values in zip(functions, np.split(x, [len(b[0])]), strict=False):
            function.x.array[:] = values
        return sorted(functions, key=lambda function: function.ufl_shape)

    def dofs(self, V, facets):
        return fem.locate_dofs_topological(V, self.dim - 1, np.asarray(facets, np.int32))

    def constraints(self, V):
        known, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        x, extra = known.x.array, []
        fixed = given = self.dofs(V, self.neumann if V.value_shape else self.dirichlet)
        if V.value_shape and len(given):
            mass = sum(dot(u, self.n) * dot(v, self.n) * ds for _, ds in self.measures.neumann)
            load = sum(g * dot(v, self.n) * ds for g, ds in self.measures.neumann)
            x[given] = spsolve(matrix(mass)[given][:, given].tocsc(), vector(load)[given])
        elif len(given):
            u_D = self.problem.dirichlet[left]
            known.interpolate(fem.Expression(u_D, V.element.interpolation_points))
            if isinstance(self.method, apost.CrouzeixRaviart):
                x[given] = self.means(V, u_D)[given]
        if V.value_shape and (tags := self.solution.skeleton):
            fixed = np.union1d(given, self.dofs(V, tags.indices))
            extra = [self.multipliers(V, map(tags.find, np.unique(tags.values)))]
            assert self.solution.num_global_dofs == extra[0].shape[1]
        free = sp.eye_array(len(x), format="csc")[:, np.setdiff1d(np.arange(len(x)), fixed)]
        return x.copy(), sp.hstack([free, *extra])

    def means(self, V, value):
        """The mean of `value` on each boundary facet, at that facet's Crouzeix-Raviart dof."""
        W = fem.functionspace(self.mesh, ("RT", 1))
        flow = dot(ufl.TestFunction(W), self.n)
        sums, sizes = (vector(w * flow * ufl.ds(degree=13)) for w in (value, 1))
        result = np.zeros(len(sums))
        result[V.dofmap.list] = (sums / np.where(abs(sizes) > 1e-9, sizes, np.inf))[W.dofmap.list]
        return result

    def multipliers(self, V, segments):
        """Columns: the facet dofs of one polynomial normal flux on each group of plane facets."""
        columns, field, method = [], fem.Function(V), self.method
        degree = method.degree if method.skeleton_degree is None else method.skeleton_degree
        for facets in segments:
            nodes = dmesh.entities_to_geometry(self.mesh, self.dim - 1, np.int32(facets[:1]))[0]
            x = self.mesh.geometry.x[nodes, : self.dim]
            *axes, normal = np.linalg.svd(x[1:] - x[0])[2]
            own = np.isin(np.arange(len(field.x.array)), self.dofs(V, facets))
            for powers in np.ndindex(*[degree + 1] * (self.dim - 1)):
                if sum(powers) <= degree:
                    field.interpolate(
                        lambda p, a=axes, n=normal, e=powers, o=x[0]: np.outer(
                            n, np.prod(((p[: self.dim].T - o) @ np.transpose(a)) ** e, axis=1)
                        )
                    )
                    columns.append(field.x.array * own)
        return sp.csc_array(np.transpose(columns))


def same(function, values, tolerance=2e-9):
    atol = tolerance * np.abs(values).max()
    np.testing.assert_allclose(function.x.array, values, rtol=0, atol=atol)


def assert_as_dolfinx(problem, method):
    solution = apost.solve(problem, method)
    potential, *flux = Plain(problem, solution).solve()
    same(solution.potential, potential.x.array)
    if flux:
        ours = solution.multiplier or solution.flux
        theirs = fem.Function(ours.function_space)
        theirs.interpolate(flux[0])
        if solution.multiplier:  # only its normal traces have a meaning
            interior = ours.function_space.element.basix_element.entity_dofs[-1][0]
            dofs = ours.function_space.dofmap.list[:, interior]
            theirs.x.array[dofs] = ours.x.array[dofs]
        same(ours, theirs.x.array, 1e-8)
    return solution


def setting(cell="triangle", distort=0.0):
    mesh = box(cell, 2 if cell.endswith("hedron") else 4, distort=distort, seed=1, comm=SELF)
    return general(mesh, quadrature_degree=13)


def l_shapes(x):
    i, j = (4 * x[:2]).astype(int)
    return np.where((i % 2 == 1) & (j % 2 == 1), 4, 0) + i // 2 + 2 * (j // 2)


@pytest.mark.serial
@pytest.mark.parametrize(
    "cell, distort, method",
    [
        ("quadrilateral", 0.2, apost.Mixed(2)),
        ("quadrilateral", 0.2, apost.Mixed(0, 2)),
        ("quadrilateral", 0.0, apost.MHM(l_shapes, 1, 1)),
        ("quadrilateral", 0.2, apost.MHM((2, 1), 2, skeleton_degree=1, skeleton_level=1)),
        ("triangle", 0.2, apost.Mixed(1, 1)),
        ("triangle", 0.0, apost.MHM(l_shapes, 1, 1, skeleton_degree=0)),
        ("tetrahedron", 0.2, apost.MHM((2, 1, 1), 1, 1)),
        ("quadrilateral", 0.2, apost.PrimalHybrid(1, 2)),
        ("triangle", 0.2, apost.PrimalHybrid(1, 2)),
        ("tetrahedron", 0.2, apost.PrimalHybrid(1, 2)),
        ("quadrilateral", 0.2, apost.Lagrange(3)),
        ("tetrahedron", 0.2, apost.Lagrange(2)),
        ("triangle", 0.2, apost.CrouzeixRaviart()),
        ("triangle", 0.2, apost.DG(1)),
    ],
    ids=lambda value: str(value)[:40],
)
def test_the_forms_as_they_are(cell, distort, method):
    assert_as_dolfinx(setting(cell, distort)[0], method)


@pytest.mark.serial
def test_mixed_on_warped_hexahedra():
    problem, u = setting("hexahedron", 0.2)
    problem = apost.Problem(problem.mesh, problem.K, problem.f, u, quadrature_degree=13)
    solution = apost.solve(problem, apost.Mixed(1))
    plain = Plain(problem, solution)
    plain.neumann = plain.neumann[:0]
    for ours, theirs in zip((solution.potential, solution.flux), plain.solve(), strict=True):
        same(ours, theirs.x.array)


@pytest.mark.serial
@pytest.mark.parametrize("theta", [1, 0, -1])
def test_dg_is_the_weighted_interior_penalty_method(theta):
    """Its weights and its penalty, which the forms hold as Functions, written out in UFL."""
    problem, u_D = setting("triangle", 0.2)
    method, mesh, K = apost.DG(2, theta, 40), problem.mesh, problem.K
    s, theta = Symbols(method, problem), fem.Constant(mesh, float(theta))
    u, v, n, ds = s.u, s.v, s.n, s.ds(lambda x: left(x) | top(x))
    delta, penalty = dot(K * n, n), 40 / ufl.FacetArea(mesh)
    gamma = delta("+") * delta("-") / (2 * ufl.avg(delta))
    mean_u, mean_v = (2 * gamma * ufl.avg(K * grad(w) / delta) for w in (u, v))
    inner = -dot(mean_u, ufl.jump(v, n)) - theta * dot(mean_v, ufl.jump(u, n))
    inner += ufl.avg(penalty) * gamma * ufl.jump(u) * ufl.jump(v)
    tested = penalty * delta * v - theta * dot(K * grad(v), n)
    a = dot(K * grad(u), grad(v)) * s.dx + inner * ufl.dS
    a += (u * tested - dot(K * grad(u), n) * v) * ds
    [(g_N, ds_N)] = s.measures.neumann
    L = problem.f * v * s.dx - g_N * v * ds_N + u_D * tested * ds
    same(apost.solve(problem, method).potential, spsolve(matrix(a).tocsc(), vector(L)))


@each_method
def test_twice_the_load_gives_twice_the_potential(method):
    problem, _ = apost.cases.smooth(4, "triangle")
    once = apost.solve(problem, method).potential.x.array
    for change, factor in ((lambda a, L, s: (a, 2 * L), 2), (lambda a, L, s: (4 * a, L), 0.25)):
        same(apost.solve(problem, changed(method, change)).potential, factor * once, 1e-12)


def reaction(a, L, s):
    return a + s.sign * 30 * (1 + s.x[0]) * s.u * s.v * s.dx, L


def robin_and_gravity(a, L, s):
    g = ufl.as_vector([s.x[1], -1])
    if s.sign < 0:
        a += dot(s.sigma, s.n) * dot(s.tau, s.n) / 3 * s.ds(top)
        return a, L + dot(g, s.tau) * s.dx
    return a + 3 * s.u * s.v * s.ds(right), L + dot(g, grad(s.v)) * s.dx + s.v * s.ds(right)


def advection(a, L, s):
    b = ufl.as_vector([4, s.x[0]])
    return a + (dot(b, s.tau) * s.u if s.sign < 0 else dot(b, grad(s.u)) * s.v) * s.dx, L


@pytest.mark.serial
@each_method
@pytest.mark.parametrize("change", [reaction, robin_and_gravity, advection])
def test_a_changed_form_is_solved(method, change):
    problem, _ = setting()
    if change is advection and isinstance(method, apost.MHM):
        with pytest.raises(ValueError, match=r"term in u and tau of .* needs a symmetric form"):
            apost.solve(problem, changed(method, change))
        return
    solution = assert_as_dolfinx(problem, changed(method, change))
    assert (
        abs(solution.potential.x.array - apost.solve(problem, method).potential.x.array).max()
        > 1e-2
    )


@pytest.mark.serial
@each_method
def test_the_bound_is_that_of_the_problem_whatever_was_solved(method):
    problem, exact = apost.cases.smooth(4, "triangle")
    solution = apost.solve(problem, changed(method, reaction))
    found, error = apost.estimate(solution, lower=True), solution.error(exact)
    assert error > 1.2 * apost.solve(problem, method).error(exact)
    assert found.guaranteed and found.lower_bound <= error <= found.bound
    assert largest_jump(found.flux) < 1e-11
    assert integral(div(found.flux) * ufl.dx) == pytest.approx(8, rel=1e-9)


def cells_and_rules(a, L, s):
    """A tagged subdomain, a rule that is too low, and a derivative of a product."""
    a += 50 * s.u * s.v * s.dx(degree=1) + dot(grad((1 + s.x[0]) * s.u), grad(s.v)) * s.dx(7)
    return a, L + s.x[0] * s.v * s.dx(7)


def heavier_flux(a, L, s):
    a += 6 * dot(s.sigma, s.tau) * s.dx(7)
    return a, L + s.x[0] * (div(s.tau) + s.tau[1]) * s.dx


def barriers(a, L, s):
    return a - dot(s.sigma, s.n) * dot(s.tau, s.n) / 20 * s.measures.cell_boundaries, L


@pytest.mark.serial
@pytest.mark.parametrize(
    "method, change",
    [(METHODS[3], cells_and_rules), (METHODS[0], heavier_flux), (METHODS[2], barriers)],
)
def test_other_terms(method, change):
    problem, _ = setting()
    cells = dmesh.locate_entities(problem.mesh, 2, lambda x: x[1] < 0.6)
    problem.cell_tags = dmesh.meshtags(problem.mesh, 2, cells, 7)
    assert_as_dolfinx(problem, changed(method, change))


@each_method
@pytest.mark.parametrize("floating", [False, True])
def test_a_reaction_in_part_of_the_domain_on_any_number_of_ranks(method, floating):
    """Constants leave the kernel in some subregions only, and with no Dirichlet part too."""
    means = []
    for mesh in (box("triangle", 4, comm=SELF), shuffled("triangle", 4)):
        c = cellwise(mesh, lambda x: 9.0 * (x[0] + x[1] > 1.4))
        problem = apost.Problem(mesh, dirichlet=None if floating else {left: 1.0})
        with_c = changed(
            method,
            lambda a, L, s, c=c: (a + s.sign * c * s.u * s.v * s.dx, L + s.sign * s.v * s.dx),
        )
        means.append(integral(c * apost.solve(problem, with_c).potential * ufl.dx))
    assert means[1] == pytest.approx(1.0 if floating else means[0], rel=1e-10)


@pytest.mark.parametrize("boxes", [(4, 4), (1, 1)])
@pytest.mark.parametrize("c, dirichlet", [(1e-13, {left: 1.0}), (1e-3, None), (1e5, None)])
def test_mhm_with_a_reaction_of_any_size(boxes, c, dirichlet):
    """Here u = 1, and a weak reaction leaves the inner subregions' problems nearly singular."""
    problem = apost.Problem(box("triangle", 4), dirichlet=dirichlet)
    c = fem.Constant(problem.mesh, c)

    def change(a, L, s):
        return a - c * s.u * s.v * s.dx, L - c * s.v * s.dx

    potential = apost.solve(problem, changed(apost.MHM(boxes, 1, 1), change)).potential
    np.testing.assert_allclose(potential.x.array, 1, rtol=1e-9)


@pytest.mark.parametrize("partition", ["plain", "ghosted", "scattered"])
def test_dg_takes_any_coefficient_across_ranks(partition):
    energies = []
    for comm, seed in ((SELF, None), (WORLD, 2)):
        mesh = box("triangle", 4, distort=0.2, seed=seed, comm=comm, partition=partition)
        K = fem.Function(fem.functionspace(mesh, ("Lagrange", 3, (2,))))
        K.interpolate(lambda x: np.array([2 + x[0] ** 3, 1 + x[1] ** 2]))
        K = K[0] + K[1]
        u_h = apost.solve(apost.Problem(mesh, K, 1.0, {left: 0.0}), apost.DG(1, -1, 9)).potential
        energies.append(integral(u_h * ufl.dx))
    assert energies[1] == pytest.approx(energies[0], rel=1e-7)


def test_dg_gives_each_side_its_own_value_of_a_conditional():
    mesh = box("triangle", 4, distort=0.2)
    K = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, 1.0, 9.0)
    solution = apost.solve(apost.Problem(mesh, K, dirichlet={left: 1, right: 0}), apost.DG(1))
    assert solution.flow_rate(right) == pytest.approx(1.8, rel=1e-11)


def test_a_narrow_well_in_a_scaled_load_is_found():
    mesh = box("triangle", 4)
    x = ufl.SpatialCoordinate(mesh)
    well = ufl.exp(-((x[0] - 0.31) ** 2 + (x[1] - 0.42) ** 2) / 0.02**2) / (np.pi * 0.02**2)
    thrice = changed(apost.Mixed(0), lambda a, L, s: (a, 3 * L))
    solution = apost.solve(apost.Problem(mesh, f=well, dirichlet={left: 0.0}), thrice)
    with pytest.warns(UserWarning, match="does not balance the data"):
        assert solution.flow_rate(left) == pytest.approx(3, rel=1e-6)


def test_a_lumped_flux_mass_gives_the_two_point_scheme():
    """Against the five-point stencil with harmonic means, written out."""

    def lumped(a, L, s):
        mass = dot(s.sigma / problem.K, s.tau) * s.dx(scheme="vertex")
        return mass - (s.u * div(s.tau) + div(s.sigma) * s.v) * s.dx, L

    k, mesh = np.exp(np.random.default_rng(0).normal(size=(4, 4))), box("quadrilateral", 4)
    K = cellwise(mesh, lambda x: k[tuple((4 * x[:2]).astype(int))])
    problem = apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0})
    steps, eye = np.diff(np.eye(4), axis=0), np.eye(4)
    jumps = np.vstack([np.kron(steps, eye), np.kron(eye, steps)])
    A = jumps.T @ (2 / (abs(jumps) @ (1 / k.ravel()))[:, None] * jumps)
    inlet, outlet = ((2 * k * (np.arange(4) == i)[:, None]).ravel() for i in (0, 3))
    flow = outlet @ np.linalg.solve(A + np.diag(inlet + outlet), inlet)
    solution = apost.solve(problem, changed(apost.Mixed(0), lumped))
    assert solution.flow_rate(right) == pytest.approx(flow, rel=1e-12)


SKEW = ufl.as_matrix([[0, 1], [-1, 0]])


@pytest.mark.parametrize(
    "method, term, message",
    [
        (METHODS[3], lambda s: ufl.jump(s.u) * ufl.jump(s.v) * ufl.dS, r"\* dS` cannot be treated"),
        (METHODS[3], lambda s: s.u * s.v * ufl.dS, "assembled cell by cell"),
        (METHODS[3], lambda s: s.u("+") * s.v("-") * ufl.dS, "assembled cell by cell"),
        (METHODS[3], lambda s: ufl.avg(s.u) * ufl.avg(s.v) * ufl.dS, "assembled cell by cell"),
        (METHODS[3], lambda s: ufl.avg(s.u * s.v) * s.n("+")[0] * ufl.dS, "may differ between"),
        (METHODS[2], lambda s: ufl.jump(s.u) * ufl.jump(s.v) * ufl.dS, "no such jump"),
        (METHODS[3], lambda s: div(grad(s.u)) * s.v * s.dx, "grad.*the only derivatives"),
        (METHODS[3], lambda s: ufl.sin(s.u) * s.v * s.dx, "sin.*applies Sin"),
        (METHODS[3], lambda s: s.u * s.u * s.v * s.dx, "not linear"),
        (METHODS[3], lambda s: s.v * s.dx, "is not bilinear"),
        (METHODS[3], lambda s: s.u * s.v * s.dx(scheme="custom"), "needs a degree"),
        (METHODS[3], lambda s: s.u * s.v * ufl.ds(3), "no subdomain_data"),
        (METHODS[3], lambda s: dot(SKEW * grad(s.u), grad(s.v)) * s.dx, "is not symmetric"),
        (METHODS[3], lambda s: s.u.dx(0) * s.v.dx(1) * s.ds(), "is not symmetric"),
        (METHODS[0], lambda s: ufl.inner(grad(s.sigma), grad(s.tau)) * s.dx, "only derivatives"),
        (METHODS[2], lambda s: dot(s.sigma, s.tau) * s.dx, "multiplier has a meaning only"),
        (METHODS[2], lambda s: dot(s.sigma, s.n) * s.v * s.ds(), "may be tied only"),
    ],
)
def test_a_term_that_cannot_be_treated_is_named(method, term, message):
    problem, _ = apost.cases.smooth(4, "triangle")
    with pytest.raises(ValueError, match=message):
        apost.solve(problem, changed(method, lambda a, L, s: (a + term(s), L)))


def test_forms_that_are_wrong_as_a_whole():
    problem, _ = apost.cases.smooth(4, "triangle")
    floating, method = apost.Problem(problem.mesh), apost.Lagrange(3)
    for kind, cause, case, change in [
        (TypeError, "must return a pair", problem, lambda a, L, s: a),
        (ValueError, "own spaces", problem, lambda *_: apost.Lagrange(1).forms(problem)),
        (ValueError, "must balance", floating, lambda a, L, s: (a, L + s.v * s.dx)),
        (ValueError, "not symmetric, and no Dirichlet", floating, advection),
        (apost.SolverError, "singular", problem, lambda a, L, s: (a - a, L)),
    ]:
        with pytest.raises(kind, match=cause):
            apost.solve(case, changed(method, change))


def test_another_space_is_not_ignored():
    class Serendipity(apost.Lagrange):
        def space(self, problem):
            return fem.functionspace(problem.mesh, ("S", self.degree))

    with pytest.raises(ValueError, match="own spaces"):
        apost.solve(apost.cases.smooth(2, "quadrilateral").problem, Serendipity(2))


def test_a_solution_takes_only_what_the_bounds_can_read():
    problem, _ = apost.cases.smooth(4, "triangle")
    u_h, bdm = (fem.Function(fem.functionspace(problem.mesh, (f, 1))) for f in ("P", "BDM"))
    with pytest.raises(TypeError, match="flux must be in"):
        apost.Solution(problem, apost.Lagrange(), u_h, bdm)
    with pytest.raises(TypeError, match="potential must be in"):
        apost.Solution(problem, apost.Lagrange(), bdm)
