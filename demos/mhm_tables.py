"""Tables 1 and 2 of Batistela's thesis: MHM-H(div) on a smooth and on a singular solution.

The problem is -div(K grad u) = f, with u = sin(pi x) sin(pi y) and then with a checkerboard K. Each
block refines N x N subregions of m x m cells, with traces of degree k_sk and interiors of degree
k_in. With s the thesis' reconstruction ("average"), the columns are

    error = |K^-1/2 (sigma - sigma_h)|        eta_P = |K^-1/2 (sigma_h + K grad s)|
    eta_R = |f - div sigma_h|                 index = (eta_P^2 + eta_R^2)^1/2 / error

The last column is the guaranteed bound over the error, with the default reconstruction.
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

sizes = np.array([4, 8] if args.small else [4, 8, 16, 32, 64] if args.full else [4, 8, 16])
refinements = [2] if args.small else [1, 2, 4]
tables = {  # the case, the width of its domain, and the pairs k_sk, k_in
    1: (cases.smooth, 1, [(1, 2), (1, 3), (2, 3), (2, 4)]),
    2: (cases.checkerboard, 2, [(1, 2), (1, 3)]),
}


def table_row(case, width, n, m, k_sk, k_in):
    problem, exact = case(n * m)
    solution = apost.solve(problem, apost.MHM((n, n), degree=k_sk, enrich=k_in - k_sk))
    error, parts = solution.error(exact), apost.estimate(solution, "average").parts
    h = np.sqrt(2) * width / (n * m)
    eta_P, eta_R = parts["potential"], parts["source"] * np.pi / h
    index, default = np.hypot(eta_P, eta_R) / error, apost.estimate(solution).bound / error
    show(f"{n:4} {error:10.3e} {eta_P:10.3e} {eta_R:10.3e} {index:6.3f} {default:8.3f}")
    return error, eta_P, eta_R, index, default


for number, (case, width, degrees) in tables.items():
    degrees = degrees[:1] if args.small else degrees
    size = (11, 4.4 * len(degrees))
    figure, rows = plot.subplots(len(degrees), 2, figsize=size, squeeze=False, sharex="row")
    for (k_sk, k_in), (left, right) in zip(degrees, rows, strict=True):
        for colour, m in enumerate(refinements):
            show(f"\nTable {number} ({case.__name__}): k_sk = {k_sk}, k_in = {k_in}, m = {m}")
            show("   N      error      eta_P      eta_R  index  default")
            results = [table_row(case, width, n, m, k_sk, k_in) for n in sizes]
            error, eta_P, eta_R, index, default = np.transpose(results)
            falling = (error, eta_P, eta_R) if case is cases.smooth else (error, eta_P)
            show("rate", *(f"{np.log2(column[-2] / column[-1]):10.3f}" for column in falling))

            h, style = 1 / sizes, {"color": f"C{colour}"}
            right.plot(h, index, "o-", label=f"thesis' index, m = {m}", **style)
            right.plot(h, default, "s:", label=f"default bound / error, m = {m}", **style)
            plot.convergence(x=h, y=error, ax=left, label=f"error, m = {m}", **style)
            plot.convergence(x=h, y=eta_P, ax=left, label=f"eta_P, m = {m}", ls="--", **style)
        left.set(xlabel="1 / N", title=f"k_sk = {k_sk}, k_in = {k_in}")
        right.set(xlabel="1 / N", title="effectivity")
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "frameon": False}
        right.legend(ncols=2, fontsize="small", **below)
    plot.save(figure, args.output / f"mhm_table{number}.png")
show(f"\nThe pictures are in {args.output}.")
