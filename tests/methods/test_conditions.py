"""Reaction, gravity, Robin parts, barriers and interior Dirichlet parts."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.linalg import block_diag, null_space
from support import SELF, box, cellwise, left, right, shuffled, top
from ufl import dot, jump

import apost

METHODS = [
    apost.Mixed(1, 1),
    apost.MHM((2, 2), 1, 1),
    apost.PrimalHybrid(1, 2),
    apost.Lagrange(3),
    apost.CrouzeixRaviart(),
    apost.DG(1),
]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


def plane(position):
    return apost.Interior(lambda x: np.isclose(x[0], position))


def layers(mesh, c, alpha, R, order=(0.25, 0.5, 0.75), fixed=True):
    """A problem whose u is linear in each quarter of the box, its u, and its leak.

    The planes in `order` hold a Robin part, a barrier and, if `fixed`, a Dirichlet part. Both ends
    are Robin parts, and the reaction is in the first quarter and the last.
    """
    x, dim, n = ufl.SpatialCoordinate(mesh), mesh.geometry.dim, ufl.FacetNormal(mesh)
    river, barrier, electrode = (round(4 * position) for position in order)
    flows, leak, quarters = np.full(4, 1 / (1 + R)), min(alpha, 1.0), np.arange(4)
    flows += leak * np.where(river < barrier, quarters < river, 0 - (quarters >= river))
    flows += (
        0.5 * fixed * np.where(electrode < barrier, quarters < electrode, quarters >= electrode)
    )
    slopes = 0.25 - flows / 2
    starts = 3 + np.cumsum([0, *slopes[:3] / 4]) - R / (1 + R) * (quarters >= barrier)

    def by_quarter(values):
        return cellwise(mesh, lambda p: np.asarray(values, float)[(4 * p[0]).astype(int)])

    def number(value):
        return fem.Constant(mesh, np.array(value, float))

    u = by_quarter(starts - slopes * quarters / 4) + by_quarter(slopes) * x[0] + x[1]
    c, alpha = by_quarter([c, 0, 0, c]), number(alpha)
    robin = {
        left: (alpha, u - number(-flows[0]) / alpha),
        right: (alpha, u - number(flows[3]) / alpha),
        plane(order[0]): (alpha, u - number(leak) / alpha),
    }
    problem = apost.Problem(
        mesh,
        2.0,
        c * u,
        {plane(order[2]): u} if fixed else None,
        -4 * n[1],
        reaction=c,
        gravity=number([0.25, -1, 0][:dim]),
        robin=robin,
        barriers={plane(order[1]): R},
    )
    return problem, u, leak


def largest_error(potential, exact):
    mesh, points = potential.function_space.mesh, np.array([[0.2, 0.3, 0.1], [0.5, 0.1, 0.3]])
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    errors = fem.Expression(potential - exact, points[:, : mesh.topology.dim].copy()).eval(
        mesh, cells
    )
    return max(mesh.comm.allgather(np.abs(errors).max(initial=0)))


@each_method
def test_linear_pieces_are_exact_for_data_of_any_size(method):
    mesh = shuffled("triangle", 4)
    for c, alpha, R, fixed in [
        (1, 1, 1, True),
        (1e6, 1e6, 1e-8, True),
        (1e-6, 1e6, 1e8, False),
        (1e6, 1e-6, 1e8, False),
        (1e-6, 1e-6, 1e-8, False),
    ]:
        for order in ((0.25, 0.5, 0.75), (0.5, 0.75, 0.25), (0.75, 0.25, 0.5)):
            problem, u, leak = layers(mesh, c, alpha, R, order, fixed)
            solution = apost.solve(problem, method)
            assert largest_error(solution.potential, u) < 1e-8
            if isinstance(method, apost.Mixed | apost.MHM):
                assert solution.flow_rate(plane(order[0])) == pytest.approx(leak, rel=1e-8)


@each_method
def test_local_fluxes_with_an_electrode_and_a_seal(method):
    """The seal shuts off the right quarter, and u = 3 on the middle plane drives 4 to the left."""
    mesh = shuffled("triangle", 4)
    fixed = {left: 1.0, right: 0.0, plane(0.5): 3.0}
    problem = apost.Problem(mesh, dirichlet=fixed, barriers={plane(0.75): np.inf})
    solution = apost.solve(problem, method)
    flows = [solution.flow_rate(where) for where in fixed]
    np.testing.assert_allclose(flows, [4, 0, -4], atol=1e-11)


def varied(cell):
    """All coefficients vary, the interior parts end inside, and u_D = g_N = 0."""
    mesh = box(cell, 4, seed=1, comm=SELF)
    x, dim = ufl.SpatialCoordinate(mesh), mesh.geometry.dim
    w = 1 + x[0] + 3 * x[1] * x[dim - 1]

    def part(position, low, high):
        return apost.Interior(lambda p: np.isclose(p[0], position) & (low <= p[1]) & (p[1] <= high))

    river, fault, electrode = part(0.5, 0, 0.76), part(0.25, 0.24, 1), part(0.75, 0.49, 0.76)
    problem = apost.Problem(
        mesh,
        f=10 * w,
        dirichlet={electrode: 0.0},
        reaction=w * cellwise(mesh, lambda p: 9.0 * (p[1] > 0.5)),
        gravity=x,
        robin={top: (w, x[0]), river: (w, x[1])},
        barriers={fault: w},
        quadrature_degree=13,
    )
    names = {"fault": fault, "river": river, "electrode": electrode}
    return problem, {name: where.marker for name, where in names.items()}


def dense(form, test, trial):
    if form is None:
        return np.zeros([V.dofmap.index_map.size_local for V in (test, trial)])
    return fem.assemble_matrix(fem.form(form)).to_dense()


def constraints(problem, markers, method, V):
    """A matrix whose kernel is what `method.space` says in words."""
    mesh, dim = problem.mesh, problem.mesh.topology.dim - 1
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)

    def measure(kind, marker, **rule):
        facets = dmesh.locate_entities(mesh, dim, lambda x: np.full(x.shape[1], True))
        chosen = np.isin(facets, [f for m in marker for f in dmesh.locate_entities(mesh, dim, m)])
        tags = dmesh.meshtags(mesh, dim, facets, chosen.astype(np.int32))
        return ufl.Measure(kind, mesh, subdomain_data=tags, metadata=rule)

    if V.value_shape:
        hybrid = isinstance(method, apost.PrimalHybrid)
        dS = measure("dS", [markers["electrode"], *[markers["river"]] * (not hybrid)])
        ds = measure("ds", [top] * (not hybrid))
        return dense(jump(u, n) * jump(v, n) * dS(0) + dot(u, n) * dot(v, n) * ds(0), V, V)
    if not isinstance(method, apost.Lagrange | apost.CrouzeixRaviart):
        return dense(None, V, V)
    rule = {"quadrature_degree": 1} if isinstance(method, apost.CrouzeixRaviart) else {}
    forms = [
        jump(u) * jump(v) * measure("dS", [markers["fault"]], **rule)(0),
        ufl.avg(u * v) * measure("dS", [markers["electrode"]], **rule)(1),
    ]
    return sum(dense(form, V, V) for form in forms)


@pytest.mark.serial
@pytest.mark.parametrize(
    "method", [m for m in METHODS if not isinstance(m, apost.MHM | apost.DG)], ids=str
)
def test_each_method_equals_the_solve_of_its_forms_by_dolfinx(method, cell="triangle"):
    problem, markers = varied(cell)
    (a, L), W = method.forms(problem), method.space(problem)
    spaces, rows, loads = [W], [[a]], [L]
    if isinstance(W, ufl.MixedFunctionSpace):
        spaces, rows, loads = W.ufl_sub_spaces(), ufl.extract_blocks(a), ufl.extract_blocks(L)
    A = np.block(
        [[dense(rows[i][j], V, U) for j, U in enumerate(spaces)] for i, V in enumerate(spaces)]
    )
    b = [fem.assemble_vector(fem.form(form)).array for form in loads]
    P = block_diag(*(null_space(constraints(problem, markers, method, V), 1e-10) for V in spaces))
    x = np.split(P @ np.linalg.solve(P.T @ A @ P, P.T @ np.concatenate(b)), [len(b[0])])
    theirs = x[isinstance(method, apost.Mixed)]
    np.testing.assert_allclose(apost.solve(problem, method).potential.x.array, theirs, atol=1e-8)


@pytest.mark.serial
def test_mhm_on_the_finest_skeleton_is_mixed():
    problem, _ = varied("triangle")
    mixed = apost.solve(problem, apost.Mixed(1, 1))
    for boxes in ((2, 2), (4, 1), (1, 1)):
        mhm = apost.solve(problem, apost.MHM(boxes, 1, 1, skeleton_level=9))
        np.testing.assert_allclose(mhm.flux.x.array, mixed.flux.x.array, atol=1e-11)


@pytest.mark.parametrize(
    "method, message", [(METHODS[0], "in sigma . n"), (METHODS[4], "in the jumps")]
)
def test_a_form_that_leaves_out_a_condition_is_refused(method, message):
    class Changed(type(method)):
        def forms(self, problem):
            a, L = super().forms(problem)
            return ufl.Form(a.integrals_by_type("cell")), L

    with pytest.raises(ValueError, match=f"lacks a term {message}"):
        apost.solve(layers(shuffled("triangle", 4), 1, 1, 1)[0], Changed(**vars(method)))
