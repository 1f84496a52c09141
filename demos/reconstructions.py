"""The two reconstructions behind every bound (above, figure 23 of Batistela's thesis).

The solution of -div grad u = f has a potential u in H1, and a flux sigma = -grad u in H(div) with
div sigma = f. For any s in H1 with the boundary values of u, and any t in H(div) with div t = f,
the identity of Prager and Synge is

    |t + grad s|^2 = |sigma - t|^2 + |grad(u - s)|^2.

Its left side needs no u. A method gives one of s and t at best, and the other is reconstructed.

Above, the potential u_h of MHM-H(div) jumps. Averaging it on the interfaces of 2 x 2 subregions,
and solving a Dirichlet problem in each, gives s. Below, the flux -grad u_h of bilinear elements
has a normal component that jumps. Mixed problems on the patches of vertices give t.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import mesh

import apost
from apost import cases, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="the same as without it")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

# The potential. The thesis calls its solution oscillatory, and does not state it.
domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral)
x, y = ufl.SpatialCoordinate(domain)
u = ufl.sin(3 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y)
problem = apost.Problem(domain, f=-ufl.div(ufl.grad(u)), dirichlet=0.0)
solution = apost.solve(problem, apost.MHM(subregions=(2, 2), degree=1, enrich=2))
estimate = apost.estimate(solution, reconstruction="average")
show(f"MHM-H(div)\nerror        {solution.error(u):.6e}\n{estimate}")
potentials = {
    "exact potential $u$": u,
    "broken potential $u_h$ of MHM-H(div)": solution.potential,
    "reconstruction $s$, in $H^1$": estimate.potential,
}

# The flux. Its first component is normal to the vertical facets, so it must not jump across them.
problem, u = cases.smooth(4)
solution = apost.solve(problem, apost.Lagrange(1))
estimate = apost.estimate(solution)
show(f"\nLagrange\nerror        {solution.error(u):.6e}\n{estimate}")
fluxes = {
    r"exact flux $\sigma_x$": -u.dx(0),
    r"broken flux $-\partial_x u_h$ of bilinear elements": -solution.potential.dx(0),
    "equilibrated flux $t_x$, with $t$ in $H$(div)": estimate.flux[0],
}

figure, rows = plot.subplots(2, 3, figsize=(14, 9), subplot_kw={"projection": "3d"})
for axes, fields in zip(rows, (potentials, fluxes), strict=True):
    limits = plot.common_limits(*fields.values())
    for ax, (title, field) in zip(axes, fields.items(), strict=True):
        plot.surface(field, ax=ax, title=title, limits=limits).view_init(elev=30, azim=-115)
plot.save(figure, args.output / "reconstructions.png")
show(f"\nThe picture is in {args.output}.")
