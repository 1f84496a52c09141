"""The peers' solves. Each function sets one up, and returns a function that runs it.

A run returns a function that gives the figure on which the answers are compared, so that neither
the mesh nor the comparison is timed.
"""

import numpy as np
import pyamg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem
from scipy.sparse import csr_array, diags_array

from apost.mesh.functions import element

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


def ngsolve_mixed(mesh, degree, K=None):
    """Hybridised Raviart-Thomas with static condensation.

    The figure is the flux's error; or, for a K given by cell, the integral of the potential.
    """
    import ngsolve as ng
    from netgen.meshing import Mesh

    ng.SetNumThreads(1)
    cells, quads = mesh.geometry.dofmaps[0], mesh.topology.cell_name() == "quadrilateral"
    mesh.topology.create_connectivity(1, 2)
    edges = dmesh.entities_to_geometry(mesh, 1, dmesh.exterior_facet_indices(mesh.topology))
    plain = Mesh(dim=2)
    plain.AddPoints(mesh.geometry.x)
    plain.AddElements(
        2,
        plain.AddRegion("domain", 2),
        np.ascontiguousarray(cells[:, [0, 1, 3, 2]] if quads else cells),
        base=0,
    )
    plain.AddElements(1, plain.AddRegion("walls", 1), edges, base=0)
    domain = ng.Mesh(plain)
    exact = ng.sin(np.pi * ng.x) * ng.sin(np.pi * ng.y)
    resistance = 1
    if K is not None:
        resistance = ng.GridFunction(ng.L2(domain, order=0))
        resistance.vec.FV().NumPy()[:] = 1 / K.x.array[K.function_space.dofmap.list[:, 0]]

    def run():
        flux = ng.HDiv(domain, order=degree, RT=True, discontinuous=True)
        X = (
            flux
            * ng.L2(domain, order=degree)
            * ng.FacetFESpace(domain, order=degree, dirichlet="walls")
        )
        (sigma, u, trace), (tau, v, mu) = X.TnT()
        n = ng.specialcf.normal(2)
        a = ng.BilinearForm(X, condense=True, symmetric=True)
        a += (-resistance * sigma * tau + u * ng.div(tau) + ng.div(sigma) * v) * ng.dx
        a += -(trace * tau * n + mu * sigma * n) * ng.dx(element_boundary=True)
        a.Assemble()
        f = ng.LinearForm(2 * np.pi**2 * exact * v * ng.dx(bonus_intorder=2)).Assemble().vec
        w = ng.GridFunction(X)
        f.data += a.harmonic_extension_trans * f
        w.vec.data = a.mat.Inverse(X.FreeDofs(True), inverse="sparsecholesky") * f
        w.vec.data += a.harmonic_extension * w.vec
        w.vec.data += a.inner_solve * f
        if K is not None:
            return lambda: ng.Integrate(w.components[1], domain, order=degree + 2)
        e = w.components[0] + ng.CF((exact.Diff(ng.x), exact.Diff(ng.y)))
        return lambda: ng.Integrate(e * e, domain, order=2 * degree + 6) ** 0.5

    return run


def pymhm_reservoir(permeability):
    """MHM-H(div) with degree 1 and enrichment 3; the figure is the flow rate."""
    from pymhm import FaceSpace, SkeletonSpace
    from pymhm._legacy.models.darcy.tensor import solve_darcy_tensor_rt
    from pymhm.materials.cartesian import CartesianCellField
    from pymhm.meshes.cartesian import CartesianMacroMesh

    nx, ny = permeability.shape
    macro = CartesianMacroMesh(nx // 16, ny // 16, (0, nx, 0, ny))
    ends = macro.points[macro.faces]
    sealed = {int(f): 0.0 for f in macro.boundary_faces if ends[f, 0, 1] == ends[f, 1, 1]}
    ends_of_domain = set(macro.boundary_faces) - set(sealed)  # these keep their fine facets
    faces = (FaceSpace.uniform(1, 16 if f in ends_of_domain else 1) for f in range(len(ends)))
    skeleton = SkeletonSpace(macro, tuple(faces))

    def run():
        field = CartesianCellField(permeability, (1.0, 1.0))
        found = solve_darcy_tensor_rt(
            macro, degree=1, enrichment=3, permeability=field, skeleton=skeleton,
            dirichlet=lambda x: x[:, 0] / nx, neumann=sealed, local_refinement=16,
        )  # fmt: skip
        points = np.array([[0.0, 0.5]])  # the flux is linear along a facet
        inlets = [(c, fine) for c, fine in enumerate(found.local_meshes) if fine.bounds[0] == 0]
        return lambda: (
            -sum(
                found.evaluate(c, points)[1][fine.points[fine.cells[:, 0], 0] == 0, :, 0]
                .mean(1)
                .sum()
                for c, fine in inlets
            )
        )

    return run


def energy_error(u_h, exact):
    e = ufl.grad(u_h - exact)
    return lambda: fem.assemble_scalar(fem.form(ufl.dot(e, e) * ufl.dx(degree=12))) ** 0.5


def dolfinx_primal_hybrid(mesh, f, exact, degree, enrich):
    """The uncondensed saddle point, with multipliers on a mesh of the facets."""
    mesh.topology.create_entities(1)
    facets = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    skeleton, to_mesh = dmesh.create_submesh(mesh, 1, facets)[:2]
    mesh.topology.create_connectivity(2, 1)
    links = mesh.topology.connectivity(2, 1).array
    # The multiplier counts positively for the first cell of each facet, negatively for the other.
    first = np.zeros(len(links), bool)
    first[np.unique(links, return_index=True)[1]] = True
    sides = np.column_stack(np.divmod(np.arange(len(links)), 4)).astype(np.int32)
    ds = ufl.ds(mesh, subdomain_data=[(0, sides[first].ravel()), (1, sides[~first].ravel())])

    def run():
        V = fem.functionspace(mesh, element("DG", "quadrilateral", degree + enrich))
        W = ufl.MixedFunctionSpace(V, fem.functionspace(skeleton, ("DG", degree)))
        (u, multiplier), (v, mu) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        tie = multiplier * v + mu * u
        a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(mesh) + tie * ds(0) - tie * ds(1)
        L = [f * v * ufl.dx(mesh), ufl.ZeroBaseForm((mu,))]
        u_h, _ = LinearProblem(
            ufl.extract_blocks(a), L, kind="mpi", entity_maps=[to_mesh],
            petsc_options_prefix="hybrid_", petsc_options=MUMPS | {"mat_mumps_icntl_14": 100},
        ).solve()  # fmt: skip
        return energy_error(u_h, exact)

    return run


def dolfinx_lagrange(mesh, f, exact, degree):
    """`LinearProblem` with MUMPS."""
    solve = linear_problem(mesh, f, degree, MUMPS)
    return lambda: energy_error(solve(), exact)


def linear_problem(mesh, f, degree, options):
    """A run that returns the Lagrange solution itself, with u = 0 on the boundary."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)

    def run():
        V = fem.functionspace(mesh, ("Lagrange", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        walls = fem.locate_dofs_topological(V, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
        return LinearProblem(
            ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx,
            bcs=[fem.dirichletbc(0.0, walls, V)],
            petsc_options_prefix="lagrange_", petsc_options=options,
        ).solve()  # fmt: skip

    return run


def two_point_flow(grid, cell_size):
    """The flow along y for a unit drop, by two-point fluxes and PyAMG's Ruge-Stuben CG."""
    sizes, k = cell_size[::-1], (grid.kz, grid.ky, grid.kx)  # as the arrays' axes run
    halves = [2 * k[axis] * np.prod(sizes) / sizes[axis] ** 2 for axis in range(3)]
    number = np.arange(grid.kx.size, dtype=np.int32).reshape(grid.kx.shape)
    A = csr_array((number.size, number.size))
    for axis, half in enumerate(halves):
        t, cells = np.moveaxis(half, axis, 0), np.moveaxis(number, axis, 0)
        entries = (t[:-1] * t[1:] / (t[:-1] + t[1:])).ravel()
        A -= csr_array((entries, (cells[:-1].ravel(), cells[1:].ravel())), A.shape)
    inlet, outlet = np.zeros((2, *number.shape))
    inlet[:, 0], outlet[:, -1] = halves[1][:, 0], halves[1][:, -1]
    A = A + A.T
    A = (A + diags_array((inlet + outlet).ravel() - A.sum(axis=1))).tocsr()
    solver = pyamg.ruge_stuben_solver(A, CF=("RS", {"second_pass": True}))
    return outlet.ravel() @ solver.solve(inlet.ravel(), tol=1e-10, accel="cg")
