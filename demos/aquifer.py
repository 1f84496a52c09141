"""An aquifer with recharge, a river, a leaky layer and a fault, and the river's proven inflow.

In plan view, the head u of a confined aquifer of transmissivity K has the flow sigma = -K grad u:

    div sigma + c (u - u_0) = N      recharge N; leakage through a clay layer to a polder at u_0
    inflow = alpha (u - u_R)         per metre of a river at the stage u_R, through its bed
    drop of u = R sigma . n          across a fault, which ends inside the aquifer

A lake holds the head on the western side, and no water crosses the others. Lengths are in metres
and times in days. The mesh is adapted until the river's inflow is known to a relative tolerance.
The interval holds the inflow of this model; it says nothing of how well the model fits an aquifer.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import apost
from apost import plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="a tighter tolerance")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None


def lake(x):
    return np.isclose(x[0], 0)


@apost.Interior
def river(x):
    """It runs north, turns north-east, and runs north again."""
    return np.isclose(x[0], 1500 + np.clip(x[1] - 750, 0, 500))


def fault(x):
    return np.isclose(x[0], 2750) & (x[1] > 499)


domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4000, 2000)], (16, 8))
x = ufl.SpatialCoordinate(domain)
leakance = fem.Function(fem.functionspace(domain, ("DG", 0)))
leakance.interpolate(lambda p: np.where((p[0] > 3250) & (p[1] < 750), 1 / 1000, 0))
recharge, polder_level, stage = 0.001, 11.0, 10 - x[1] / 2000

problem = apost.Problem(
    domain,
    K=400.0,
    f=recharge + leakance * polder_level,
    reaction=leakance,
    dirichlet={lake: 10.0},
    robin={river: (5.0, stage)},
    barriers={fault: 20.0},
)
rtol = 2e-3 if args.small else 1e-5 if args.full else 1e-4
run = apost.adapt(problem, apost.Mixed(1), rtol=rtol, quantity=apost.FlowRate(river), max_steps=30)
*_, step = run

solution = step.solution
supply, to_lake, to_river = recharge * 4000 * 2000, *map(solution.flow_rate, (lake, river))
show(
    f"\nOf {supply:.0f} m3/day of recharge, the lake takes {to_lake:.0f}, the river {to_river:.0f}"
)
show(f"and the polder {supply - to_lake - to_river:.0f}.")
inflow = step.enclosure
show(
    f"The river's true inflow is in {inflow:.3f} m3/day",
    "(proven)." if inflow.guaranteed else "(not guaranteed).",
)

figure, axes = plot.subplots(3, 1, figsize=(9, 11))
plot.field(solution.potential, ax=axes[0], title="head (m)")
plot.field(solution.flux, ax=axes[1], title="flow (m²/day)", limits=(0, 2))
plot.mesh(step.problem.mesh, ax=axes[2]).set_title("adapted mesh")
axes[0].plot([1500, 1500, 2000, 2000], [0, 750, 1250, 2000], color="w", label="river")
axes[0].plot([2750, 2750], [500, 2000], color="r", label="fault")
axes[0].plot([3250, 3250, 4000], [0, 750, 750], color="k", ls=":", label="polder")
axes[0].legend(loc="upper left", facecolor="0.75")
plot.save(figure, args.output / "aquifer.png")
show(f"The picture is in {args.output}.")
