"""Radial flow to a well through rings of high and low permeability, by MHM-H(div).

With K = 1 / (1 + a sin(b ln r)), the potential u = ln r - (a / b) cos(b ln r) has the flux
-K grad u = -x / r^2, so the well takes 2 pi. That holds on any domain around it.

The coarse mesh is graded towards the well, and each of its cells is a subregion that is refined
three times inside. The skeleton is halved 0 to 3 times, as in Batistela's slides.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import create_mesh

import apost
from apost import plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="the same as the default")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

rings, sectors, refinements = (3, 6, 2) if args.small else (8, 6, 3)

# Hexagons from the well's radius on, each twice as large as the last.
z = np.outer(2.0 ** np.arange(rings + 1), np.exp(2j * np.pi * np.arange(sectors) / sectors))
number = np.arange(z.size).reshape(z.shape)
following = np.roll(number, -1, axis=1)
cells = np.stack([number[:-1], number[1:], following[:-1], following[1:]], axis=2).reshape(-1, 4)
points = np.column_stack([z.real.ravel(), z.imag.ravel()])
if MPI.COMM_WORLD.rank > 0:
    cells, points = cells[:0], points[:0]
element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
mesh = create_mesh(MPI.COMM_WORLD, cells, element, points)

x, a, b = ufl.SpatialCoordinate(mesh), 0.9, 3.0
log_r = ufl.ln(ufl.dot(x, x)) / 2
u = log_r - a / b * ufl.cos(b * log_r)
problem = apost.Problem(mesh, K=1 / (1 + a * ufl.sin(b * log_r)), dirichlet=u)
well = apost.FlowRate(lambda p: np.hypot(p[0], p[1]) < 1.5)

show(f"level unknowns      error      bound   the well's flow, 2 pi = {2 * np.pi:.7f}")
for level in range(refinements + 1):
    method = apost.MHM(refinements=refinements, degree=1, skeleton_level=level)
    solution = apost.solve(problem, method)
    estimate, flow = apost.estimate(solution), apost.enclose(solution, well)
    show(
        f"{level:5}{solution.num_global_dofs:9}{solution.error(u):11.3e}{estimate.bound:11.3e}",
        f"  {flow:.7f}" + "  not guaranteed" * (not flow.guaranteed),
    )
plot.save(plot.overview(solution, estimate), args.output / "mhm_well.png")
show(f"The picture is in {args.output}.")
