"""The two reconstructions behind every bound (figures 21 to 23 of Batistela's thesis).

The solution of -div grad u = f has a potential u in H1, and a flux sigma = -grad u in H(div) with
div sigma = f. For any s in H1 with the boundary values of u, and any t in H(div) with div t = f,
the identity of Prager and Synge is

    |t + grad s|^2 = |sigma - t|^2 + |grad(u - s)|^2.

Its left side needs no u. A method gives one of s and t at best, and the other is reconstructed.

Above, the potential u_h of MHM-H(div) jumps. Averaging it on the interfaces of 2 x 2 subregions,
and solving a Dirichlet problem in each, gives s. Below, the flux -grad u_h of bilinear elements
has a normal component that jumps. Mixed problems on the patches of vertices give t.

A second picture follows the averaging along one interface. The mean of its two sides still jumps at
the vertices. Each vertex then takes the mean of its edges, which a linear term on each edge meets.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import geometry, mesh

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
u = ufl.sin(3 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y) * (x + y)
problem = apost.Problem(domain, f=-ufl.div(ufl.grad(u)), dirichlet=0.0)
solution = apost.solve(problem, apost.MHM(subregions=(2, 2), degree=1, enrich=2))
estimate = apost.estimate(solution, reconstruction="average")
show(f"MHM-H(div)\nerror        {solution.error(u):.6e}\n{estimate}")
potentials = {
    "exact potential $u$": u,
    "broken potential $u_h$ of MHM-H(div)": solution.potential,
    "reconstruction $s$, in $H^1$": estimate.potential,
}


def trace(function, side):
    """Heights y, and values just beside the interface x = 1/2: a row for each of its 4 edges."""
    y = (np.arange(4)[:, None] + np.linspace(1e-6, 1 - 1e-6, 25)) / 4
    points = np.column_stack([np.full(y.size, 0.5 + 1e-6 * side), y.ravel(), np.zeros(y.size)])
    boxes = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
    here, values = np.diff(boxes.offsets) > 0, np.full(y.size, -np.inf)
    values[here] = function.eval(points[here], boxes.array).ravel()
    return y.T, np.max(domain.comm.allgather(values), axis=0).reshape(y.shape).T


(heights, west), (_, east) = (trace(solution.potential, side) for side in (-1, 1))
mean, (_, smoothed) = (west + east) / 2, trace(estimate.potential, 1)
steps = {
    "average over edges": {"$u_h$ from the left": west, "$u_h$ from the right": east, "mean": mean},
    "update of the vertices": {"mean": mean, "trace of $s$": smoothed},
}
colours = iter(["C0", "C1", "k", "k", "C3"])
figure, axes = plot.subplots(1, 2, figsize=(11, 4.2), sharey=True)
for ax, (title, curves) in zip(axes, steps.items(), strict=True):
    for label, values in curves.items():
        ax.plot(heights, values, color=next(colours), marker=".", markevery=24)[0].set_label(label)
    ax.set(title=title, xlabel="$y$, along $x = 1/2$", xticks=np.linspace(0, 1, 5))
    ax.legend(loc="upper left")
plot.save(figure, args.output / "smoothing.png")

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
show(f"\nThe pictures are in {args.output}.")
