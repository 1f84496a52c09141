"""The two experiments of Oliari et al.: primal hybrid elements with k = 1 and n = 3.

They solve -div grad u = f with a broken potential u_h of degree k + n, held together by a
multiplier of degree k on the facets. With a reconstructed potential s and flux t,

    eta_NC = |grad(u_h - s)|     eta_F = |grad u_h + t|     eta_R = (h / pi) |f - div t|

on each cell, and |grad(u - u_h)|^2 is at most the sum of eta_NC^2 + (eta_F + eta_R)^2. On the
L-shape the bound has a term for the boundary values too. The last two columns are the bound over
the error, with the paper's reconstruction ("average") and with the default.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import apost
from apost import cases, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="the sizes of the paper")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None


def draw_maps(solution, estimate, exact, path):
    figure, (left, middle, right) = plot.subplots(1, 3)
    errors = solution.local_errors(exact)
    limits = plot.common_limits(errors, estimate.indicators, log=True)
    plot.indicators(errors, ax=left, title="error", limits=limits)
    plot.indicators(estimate, ax=middle, title="indicator", limits=limits)
    plot.field(estimate.indicators / errors, ax=right, title="indicator / error")
    plot.save(figure, path)


sizes = np.array([4, 8] if args.small else [4, 8, 16, 32])
for case in (cases.smooth, cases.l_shape):
    name, results = case.__name__, []
    show(f"\n{name}\n 1/h      error     eta_NC      eta_F      eta_R  paper  default")
    for n in sizes:
        problem, exact = case(n)
        solution = apost.solve(problem, apost.PrimalHybrid(degree=1, enrich=3))
        error = solution.error(exact)
        paper, default = apost.estimate(solution, "average"), apost.estimate(solution)
        etas = " ".join(f"{paper.parts[part]:10.3e}" for part in ("potential", "flux", "source"))
        show(f"{n:4} {error:10.3e} {etas} {paper.bound / error:6.3f} {default.bound / error:8.3f}")
        results.append((error, paper.bound, default.bound))
        if n == 8:
            draw_maps(solution, paper, exact, args.output / f"primal_hybrid_{name}_maps.png")
    errors, *bounds = np.transpose(results)
    show(f"rate {np.log2(errors[-2] / errors[-1]):10.3f}")

    figure, (left, right) = plot.subplots(1, 2, figsize=(10, 4.5), sharex=True)
    for label, bound in zip(("paper's bound", "default bound"), bounds, strict=True):
        right.plot(1 / sizes, bound / errors, "o-")
        plot.convergence(x=1 / sizes, y=bound, ax=left, label=label)
    plot.convergence(x=1 / sizes, y=errors, ax=left, label="error", color="black", ls="--")
    left.set(xlabel="h", title=name)
    right.set(xlabel="h", title="bound / error")
    plot.save(figure, args.output / f"primal_hybrid_{name}.png")
show(f"\nThe pictures are in {args.output}.")
