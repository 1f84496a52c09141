"""Adaptivity recovers the optimal rate at a re-entrant corner, and on Kellogg's checkerboard.

The problem is -div(K grad u) = 0. On the L-shape u = r^(2/3) sin(2 theta / 3), so uniform meshes
with N unknowns give error ~ N^(-1/3) whatever the degree. Adapted ones give N^-1 for Mixed(1) and
N^(-1/2) for Lagrange(1). With a contrast of 161.4476 the checkerboard has u ~ r^0.1, and uniform
meshes hardly converge at all.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import apost
from apost import cases, io, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="more steps")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

n = 4 if args.small else 22 if args.full else 18
kellogg = cases.checkerboard(2, contrast=161.4476)
runs = {  # the case, the method, the number of steps
    "Mixed(1), quadrilaterals": (cases.l_shape(2), apost.Mixed(1), n),
    "Mixed(1), triangles": (cases.l_shape(2, "triangle"), apost.Mixed(1), n),
    "Lagrange(1), triangles": (cases.l_shape(2, "triangle"), apost.Lagrange(1), 2 * n // 3),
    "Mixed(1), Kellogg": (kellogg, apost.Mixed(1), 3 * n),
}
if args.small:
    runs = dict(list(runs.items())[:1])

figure, axes = plot.subplots(2, len(runs), figsize=(4.5 * len(runs), 8.6), squeeze=False)
histories = []
for (name, ((problem, exact), method, steps)), (top, bottom) in zip(
    runs.items(), axes.T, strict=True
):
    show(f"\n{name}")
    adapted = apost.adapt(problem, method, tol=0, max_steps=steps)
    uniform = apost.adapt(
        problem, method, 0, min(steps // 2, 5), marking=apost.Maximum(0), verbose=False
    )
    for label, run, color in (("adapted", adapted, "C0"), ("uniform", uniform, "C3")):
        for step in run:
            error = step.solution.error(step.transfer(exact))
            run.history[-1] |= {"error": error, "effectivity": step.estimate.bound / error}
            if run is adapted and step.index == 2 * steps // 3:
                plot.mesh(step.problem.mesh, ax=top).set_title(f"{name}, step {step.index}")
        style = {"ax": bottom, "color": color}
        plot.convergence(run.history, y="error", label=label, **style)
        plot.convergence(run.history, y="bound", label="", slope=False, ls="--", marker="", **style)
    top.locator_params(nbins=4)
    bottom.set_ylabel("error (full) and bound (dashed)")
    histories += [{"run": name} | line for line in adapted.history]
plot.save(figure, args.output / "adapt_l_shape.png")
io.write_history(args.output / "adapt_l_shape.csv", histories)
show(f"\nThe picture and the history are in {args.output}.")
