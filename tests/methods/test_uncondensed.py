"""Each method equals the plain DOLFINx assembly and solve of its UFL form in `apost.forms`."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.sparse.linalg import spsolve
from support import SELF, box, general, left, top

import apost
from apost import forms
from apost.mesh.functions import element

pytestmark = pytest.mark.serial


class Setting:
    """The general problem on a distorted, renumbered mesh, with measures for its boundary."""

    def __init__(self, cell, distort=0.2):
        self.cell = cell
        self.mesh = mesh = box(
            cell, 2 if cell.endswith("hedron") else 4, distort=distort, seed=1, comm=SELF
        )
        self.dim = mesh.topology.dim
        self.problem, self.u = general(mesh, quadrature_degree=13)
        self.K, self.f, self.g = self.problem.K, self.problem.f, self.problem.neumann[None]
        mesh.topology.create_connectivity(self.dim - 1, self.dim)
        outer = dmesh.exterior_facet_indices(mesh.topology)
        fixed = [dmesh.locate_entities_boundary(mesh, self.dim - 1, m) for m in (left, top)]
        self.dirichlet = np.concatenate(fixed)
        self.neumann = np.setdiff1d(outer, self.dirichlet)
        tags = dmesh.meshtags(
            mesh, self.dim - 1, outer, np.isin(outer, self.dirichlet).astype(np.int32)
        )
        ds = ufl.ds(mesh, subdomain_data=tags, degree=13)
        self.dx, self.ds_N, self.ds_D = ufl.dx(mesh, degree=13), ds(0), ds(1)
        self.n = ufl.FacetNormal(mesh)

    def space(self, family, degree):
        V = fem.functionspace(self.mesh, element(family, self.cell, degree))
        return V, ufl.TrialFunction(V), ufl.TestFunction(V)

    def dofs(self, V, facets):
        return fem.locate_dofs_topological(V, self.dim - 1, np.asarray(facets, np.int32))

    def load(self, v):
        return vector(self.f * v * self.dx - self.g * v * self.ds_N)

    def neumann_flux(self, V, tau, sigma, basis):
        """The flux in the span of `basis` that has the moments of g_N."""
        mass = matrix(ufl.dot(sigma, self.n) * ufl.dot(tau, self.n) * self.ds_N)
        moments = vector(self.g * ufl.dot(tau, self.n) * self.ds_N)
        return basis @ spsolve((basis.T @ mass @ basis).tocsc(), basis.T @ moments)

    def polynomials(self, V, segments, degree):
        """Columns: the facet dofs of one polynomial normal flux on each group of plane facets."""
        columns, field = [], fem.Function(V)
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


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().copy()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def same(function, values):
    np.testing.assert_allclose(function.x.array, values, rtol=0, atol=2e-9 * np.abs(values).max())


def l_shapes(x):
    i, j = (4 * x[:2]).astype(int)
    return np.where((i % 2 == 1) & (j % 2 == 1), 4, 0) + i // 2 + 2 * (j // 2)


@pytest.mark.parametrize(
    "cell, distort, method",
    [
        ("quadrilateral", 0.2, apost.Mixed(2)),
        ("quadrilateral", 0.2, apost.Mixed(0, 2)),
        ("quadrilateral", 0.0, apost.MHM(l_shapes, 1, 1)),
        ("quadrilateral", 0.2, apost.MHM((2, 1), 2, skeleton_degree=1, skeleton_level=1)),
        ("triangle", 0.2, apost.Mixed(1, 1)),
        ("triangle", 0.0, apost.MHM(l_shapes, 2, skeleton_degree=1)),
        ("tetrahedron", 0.2, apost.MHM((2, 1, 1), 1)),
    ],
    ids=lambda value: str(value)[:40],
)
def test_mixed(cell, distort, method):
    s, degree = Setting(cell, distort), method.degree + method.enrich
    solution = apost.solve(s.problem, method)
    (V, sigma, tau), (_, _, v) = s.space("RT", degree), s.space("DG", degree)
    zero, still = ufl.zero(), ufl.zero(s.dim)
    M = matrix(forms.mixed(s.K, sigma, zero, tau, zero) * s.dx)
    B = matrix(forms.mixed(s.K, sigma, zero, still, v) * s.dx)

    facets = np.arange(s.mesh.topology.index_map(s.dim - 1).size_local)
    interior = np.setdiff1d(np.arange(M.shape[0]), s.dofs(V, facets))
    columns, fine = (
        [sp.eye_array(M.shape[0], format="csc")[:, interior]],
        np.setdiff1d(facets, s.neumann),
    )
    if tags := solution.skeleton:
        coarse = method.degree if method.skeleton_degree is None else method.skeleton_degree
        columns.append(s.polynomials(V, map(tags.find, np.unique(tags.values)), coarse))
        assert solution.num_global_dofs == columns[-1].shape[1]
        fine = np.setdiff1d(fine, tags.indices)
    P = sp.hstack([*columns, s.polynomials(V, fine[:, None], method.degree)])
    lift = s.neumann_flux(V, tau, sigma, s.polynomials(V, s.neumann[:, None], method.degree))
    first = P.T @ (-vector(s.u * ufl.dot(tau, s.n) * s.ds_D) - M @ lift)
    A = sp.block_array([[P.T @ M @ P, P.T @ B.T], [B @ P, None]], format="csc")
    x = spsolve(A, np.concatenate([first, -vector(s.f * v * s.dx) - B @ lift]))
    same(solution.flux, lift + P @ x[: P.shape[1]])
    same(solution.potential, x[P.shape[1] :])


def test_mixed_on_warped_hexahedra():
    s = Setting("hexahedron")
    solution = apost.solve(
        apost.Problem(s.mesh, s.K, s.f, s.u, quadrature_degree=13), apost.Mixed(1)
    )
    (_, sigma, tau), (_, _, v) = s.space("RT", 1), s.space("DG", 1)
    M, B = matrix(forms.flux_mass(s.K, sigma, tau) * s.dx), matrix(-ufl.div(sigma) * v * s.dx)
    b = [vector(-s.u * ufl.dot(tau, s.n) * ufl.ds(degree=13)), vector(-s.f * v * s.dx)]
    x = spsolve(sp.block_array([[M, B.T], [B, None]], format="csc"), np.concatenate(b))
    same(solution.flux, x[: M.shape[0]])
    same(solution.potential, x[M.shape[0] :])


@pytest.mark.parametrize(
    "cell, k, n", [("quadrilateral", 1, 2), ("triangle", 2, 1), ("tetrahedron", 1, 2)]
)
def test_primal_hybrid(cell, k, n):
    s = Setting(cell)
    solution = apost.solve(s.problem, apost.PrimalHybrid(k, n))
    (V, _, tau), (_, u, v) = s.space("RT", k), s.space("DG", k + n)
    facets = np.arange(s.mesh.topology.index_map(s.dim - 1).size_local)
    free, fixed = s.dofs(V, np.setdiff1d(facets, s.neumann)), s.dofs(V, s.neumann)
    A, B = matrix(forms.stiffness(s.K, u, v) * s.dx), matrix(ufl.div(tau * u) * s.dx)
    lift = s.neumann_flux(
        V, tau, ufl.TrialFunction(V), sp.eye_array(B.shape[0], format="csc")[:, fixed]
    )
    b = [vector(s.f * v * s.dx) - B.T @ lift, vector(s.u * ufl.dot(tau, s.n) * s.ds_D)[free]]
    x = spsolve(sp.block_array([[A, B[free].T], [B[free], None]], format="csc"), np.concatenate(b))
    same(solution.potential, x[: A.shape[0]])
    np.testing.assert_allclose(solution.multiplier.x.array[free], x[A.shape[0] :], atol=1e-8)


@pytest.mark.parametrize(
    "cell, family, method",
    [
        ("quadrilateral", "Lagrange", apost.Lagrange(3)),
        ("tetrahedron", "Lagrange", apost.Lagrange(2)),
        ("triangle", "CR", apost.CrouzeixRaviart()),
    ],
    ids=str,
)
def test_lagrange_and_crouzeix_raviart(cell, family, method):
    s = Setting(cell)
    V, u, v = s.space(family, getattr(method, "degree", 1))
    given = fem.Function(V)
    given.interpolate(fem.Expression(s.u, V.element.interpolation_points))
    x, fixed = np.zeros_like(given.x.array), s.dofs(V, s.dirichlet)
    A, b = matrix(forms.stiffness(s.K, u, v) * s.dx), s.load(v)
    x[fixed] = given.x.array[fixed]
    if family == "CR":  # its boundary data enter by their means
        x[fixed] = means(s, V, s.u, s.ds_D)[fixed]
        b = vector(s.f * v * s.dx) - means(s, V, s.g, s.ds_N) * vector(v * s.ds_N)
    free = np.setdiff1d(np.arange(len(x)), fixed)
    x[free] = spsolve(A[free][:, free].tocsc(), (b - A @ x)[free])
    same(apost.solve(s.problem, method).potential, x)


def means(s, V, value, ds):
    """The mean of `value` on each facet of `ds`, at that facet's Crouzeix-Raviart dof."""
    W, _, tau = s.space("RT", 0)
    sums, sizes = (vector(w * ufl.dot(tau, s.n) * ds) for w in (value, 1))
    result = np.zeros(len(sums))
    result[V.dofmap.list] = (sums / np.where(np.abs(sizes) > 1e-9, sizes, np.inf))[W.dofmap.list]
    return result


@pytest.mark.parametrize(
    "cell, degree, theta", [("triangle", 2, 1), ("quadrilateral", 2, -1), ("triangle", 2, 0)]
)
def test_dg(cell, degree, theta):
    s = Setting(cell, 0.2 * (cell == "triangle"))
    _, u, v = s.space("DG", degree)
    h = ufl.FacetArea(s.mesh) if cell == "triangle" else 0.25
    factor, penalty = fem.Constant(s.mesh, float(theta)), 40 / h
    inner, outer = forms.interior_penalty(s.K, u, v, s.n, factor, penalty)
    A = matrix(forms.stiffness(s.K, u, v) * s.dx + inner * ufl.dS(degree=13) + outer * s.ds_D)
    given = s.u * ufl.dot(penalty * s.K * s.n * v - factor * s.K * ufl.grad(v), s.n)
    x = spsolve(A.tocsc(), s.load(v) + vector(given * s.ds_D))
    same(apost.solve(s.problem, apost.DG(degree, theta, 40)).potential, x)
