"""The peers' solves. Each function sets one up, and returns a function that runs it.

A run returns a function that gives the figure on which the answers are compared, so that neither
the mesh nor the comparison is timed.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem

from apost.mesh.functions import element

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def ngsolve_mixed(mesh, degree):
    """Hybridised Raviart-Thomas with static condensation; the figure is the flux's error."""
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
        a += (-sigma * tau + u * ng.div(tau) + ng.div(sigma) * v) * ng.dx
        a += -(trace * tau * n + mu * sigma * n) * ng.dx(element_boundary=True)
        a.Assemble()
        f = ng.LinearForm(2 * np.pi**2 * exact * v * ng.dx(bonus_intorder=2)).Assemble().vec
        w = ng.GridFunction(X)
        f.data += a.harmonic_extension_trans * f
        w.vec.data = a.mat.Inverse(X.FreeDofs(True), inverse="sparsecholesky") * f
        w.vec.data += a.harmonic_extension * w.vec
        w.vec.data += a.inner_solve * f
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
    mesh.topology.create_connectivity(1, 2)

    def run():
        V = fem.functionspace(mesh, ("Lagrange", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        walls = fem.locate_dofs_topological(V, 1, dmesh.exterior_facet_indices(mesh.topology))
        u_h = LinearProblem(
            ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx,
            bcs=[fem.dirichletbc(0.0, walls, V)],
            petsc_options_prefix="lagrange_", petsc_options=MUMPS,
        ).solve()  # fmt: skip
        return energy_error(u_h, exact)

    return run
