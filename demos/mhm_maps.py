"""Where the error is, and how well the indicators find it (Batistela's figures 24-30 and 33).

MHM-H(div) solves -div grad u = f. On each subregion the maps compare the error |sigma - sigma_h|
with eta_P = |sigma_h + grad s|, where s is the thesis' reconstruction of the potential.

The thesis' effectivity index is (eta_P^2 + eta_R^2)^1/2 / error with eta_R = |f - div sigma_h|.
The guaranteed bound has the theorem's factor h / pi before eta_R. Both are printed, beside the
index that the thesis reports.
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


def l_shapes(x):
    """In each quarter of the square, four Ls of three cells lie about a square of four.

    The long edge of an L is one segment of the skeleton. The thesis does not state its tiling.
    """
    i, j = (8 * x[:2]).astype(int)
    central = np.isin(i % 4, (1, 2)) & np.isin(j % 4, (1, 2))
    return np.where(central, 16 + 2 * (j // 4) + i // 4, 4 * (j // 2) + i // 2)


experiments = {  # the case, cells per unit length, subregions, k_in - k_sk, the reported index
    "square subregions": (cases.smooth, 8, (4, 4), 2, "1.059"),
    "L-shaped subregions": (cases.smooth, 8, l_shapes, 2, "1.09"),
    "L-shaped domain": (cases.l_shape, 8, (16, 16), 3, "-"),
    "corner gradient": (cases.corner_gradient, 10, (5, 5), 2, "1.07"),
}
figure, rows = plot.subplots(len(experiments), 4, figsize=(17, 13.5))
show(f"{'':20}     error     eta_P     eta_R  bound / error  thesis' index  reported")
for axes, (name, experiment) in zip(rows, experiments.items(), strict=True):
    case, n, subregions, enrich, reported = experiment
    problem, exact = case(n)
    solution = apost.solve(problem, apost.MHM(subregions, degree=1, enrich=enrich))
    estimate, error = apost.estimate(solution, "average"), solution.error(exact)
    h = np.sqrt(2) / n
    eta_P, eta_R = estimate.parts["potential"], estimate.parts["source"] * np.pi / h
    show(
        f"{name:20} {error:9.6f} {eta_P:9.6f} {eta_R:9.6f} {estimate.bound / error:14.3f}",
        f"{np.hypot(eta_P, eta_R) / error:14.3f} {reported:>9}",
    )

    errors = solution.sum_by_subregion(solution.local_errors(exact))
    indicators = solution.sum_by_subregion(estimate.local_part("potential"))
    log = case is not cases.smooth
    scale = {"log": log, "limits": plot.common_limits(errors, indicators, log=log)}
    plot.field(solution.potential, ax=axes[0], title=f"{name}: potential")
    plot.indicators(errors, ax=axes[1], title="error", **scale)
    plot.indicators(indicators, ax=axes[2], title=r"$\eta_P$", **scale)
    about_one = {"limits": (0.8, 1.2) if case is cases.smooth else (0, 2), "cmap": "RdBu_r"}
    plot.field(indicators / errors, ax=axes[3], title=r"$\eta_P$ / error", **about_one)
    if case is not cases.l_shape:  # there each cell is a subregion
        for ax in axes:
            plot.skeleton(solution, ax=ax)
plot.save(figure, args.output / "mhm_maps.png")

# Figure 30: convergence on the L-shaped domain, with one cell in each subregion.
sizes = np.array([2, 4] if args.small else [2, 4, 8, 16, 32, 64] if args.full else [2, 4, 8, 16])
errors, bounds = [], []
for n in sizes:
    problem, exact = cases.l_shape(n)
    solution = apost.solve(problem, apost.MHM((2 * n, 2 * n), degree=1, enrich=3))
    errors.append(solution.error(exact))
    bounds.append(apost.estimate(solution, "average").bound)
figure, (left, right) = plot.subplots(1, 2, sharex=True)
right.semilogx(1 / sizes, np.divide(bounds, errors), "o-")
plot.convergence(x=1 / sizes, y=errors, ax=left, label="error")
plot.convergence(x=1 / sizes, y=bounds, ax=left, label="bound")
left.set(xlabel="h", title="L-shaped domain")
right.set(xlabel="h", title="bound / error", ylim=(1, 2))
plot.save(figure, args.output / "mhm_l_shape.png")
show(f"The pictures are in {args.output}.")
