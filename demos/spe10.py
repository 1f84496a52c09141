"""Flow through a channelled reservoir by MHM-H(div), on a skeleton adapted by a guaranteed bound.

This is section 6.3.2 of Batistela's thesis (figures 36 to 39). On 208 x 48 unit cells,

    div sigma = 0,   sigma = -K grad u,   u = 0 on the left,   u = 1 on the right,

with no flow elsewhere. Each of 13 x 3 subregions is solved alone, and they are coupled by fluxes
that are linear on the segments of their skeleton. The flux sigma_h is conservative, so for any
continuous s with the boundary values of u,

    |K^-1/2 (sigma - sigma_h)| <= |K^-1/2 (sigma_h + K grad s)|.

Segments are halved where the right side is large, until the left is proven to be at most 20 % of
|K^-1/2 sigma|. For comparison they are also halved by the thesis' own estimator and marking, and
everywhere. The demo ends with an interval that holds the true flow rate. Its relative width is
about the square of that share.

With no file the permeability is synthetic. With the SPE's spe_perm.dat (model 2 of the tenth
comparative solution project, by Christie and Blunt) it is a crop of one layer.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import apost
from apost import cases, io, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("file", nargs="?", help="spe_perm.dat, gzipped or not")
parser.add_argument("layer", nargs="?", type=int, default=36, help="1 to 85 (default: 36)")
parser.add_argument("--rtol", type=float, default=0.2, help="the relative error (default: 0.2)")
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="more steps to compare with")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

nx, ny = (48, 32) if args.small else (208, 48)
if args.file:
    try:
        layer = io.read_permeability(args.file, (60, 220, 85)).layer(args.layer)
    except (OSError, ValueError) as error:
        show(f"error: {error}")
        raise SystemExit(1) from None
    values, name = layer.kx[:nx, :ny], f"SPE10, layer {args.layer}"
else:
    values, name = cases.channels()[:nx, :ny], "synthetic channels"
problem = cases.reservoir(values)
method = apost.MHM(subregions=(nx // 16, ny // 16), degree=1, enrich=3)

show(f"{name}: {nx} x {ny} cells\n\nadapted skeleton")
run = apost.adapt(problem, method, rtol=args.rtol, max_steps=50, strategy="skeleton")
steps = []
for step in run:
    run.history[-1]["flow_rate"] = step.solution.flow_rate(1)
    steps.append(step)
solution, estimate = step.solution, step.estimate

thesis = {
    "estimator": lambda solution: apost.estimate(solution, reconstruction="average"),
    "indicators": lambda step: step.estimate.local_part("potential"),
    "marking": apost.Maximum(0.2),
    "max_steps": 2 if args.small else 9 if args.full else 5,
}
uniform = {"marking": apost.Maximum(0), "max_steps": 2 if args.small else 5}
ax = plot.convergence(run.history, label="adapted skeleton", slope=False)
for label, options in (("the thesis' Algorithm 1", thesis), ("uniform skeleton", uniform)):
    other = apost.adapt(problem, method, tol=0, strategy="skeleton", verbose=False, **options)
    for _ in other:
        pass
    show("{}: unknowns {unknowns}, bound {bound:.4e}".format(label, **other.history[-1]))
    plot.convergence(other.history, ax=ax, label=label, slope=False)
ax.set(title=name, ylabel="error bound")
plot.save(ax, args.output / "spe10_convergence.png")

shown = [steps[i] for i in np.unique(np.linspace(0, len(steps) - 1, 4, dtype=int))]
limits = plot.common_limits(*(step.estimate.subregion_indicators for step in shown), log=True)
figure, axes = plot.subplots(len(shown), 1, figsize=(10, 2.6 * len(shown)), squeeze=False)
for step, ax in zip(shown, axes.flat, strict=True):
    title = f"step {step.index}: each subregion's share of the bound {step.estimate.bound:.3g}"
    plot.indicators(step.estimate.subregion_indicators, ax=ax, title=title, limits=limits)
    plot.skeleton(step.solution, ax=ax, color="white")
plot.save(figure, args.output / "spe10_skeletons.png")

figure = plot.overview(solution, estimate)
figure.suptitle(name)
plot.save(figure, args.output / "spe10.png")
io.write_history(args.output / "spe10.csv", run.history)
io.write_fields(args.output / "spe10.vtu", solution, estimate, degree=2)
show(f"The pictures, the history and the fields are in {args.output}.\n\n{estimate}")

flow = apost.enclose(solution, apost.FlowRate(1))
proof = "proven" if flow.guaranteed else "not guaranteed"
show(f"\nThe computed flow rate is {solution.flow_rate(1):.6g}.")
show(f"The true flow rate is in {flow:.6g} ({proof}).")
