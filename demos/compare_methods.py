"""Naji's first experiment: lowest-order methods for u = x (x - 1) y (y - 1), on 2 N^2 triangles.

Each method gives a potential s in H1, by Oswald's average, and a flux t in H(div). The columns of
the paper's Tables 1, 3 and 4 are the errors

    E_p = |u - u_h|     E_s = |grad(u - s)|     E_t = the H(div) norm of sigma - t

and the estimators

    eta_P = |t + grad s|              eta_R = (h / pi) |f - div t|       eta_D = |f - div t|
    eta_NC = |sigma_h + grad s|       eta_DF = |sigma_h - t|             eta_t >= E_t

I is the bound on E_s + E_t over that sum. The last two columns are the guaranteed bound over the
energy error, with Oswald's average and with the default. Table 2 has the residual estimator of
Raviart-Thomas elements, which is not a bound, and there I is its ratio to E_p + E_t.

The numbers differ from those printed where the paper's average is not zero on the boundary, and
where it prints another norm than it names. Its Table 1 counts eta_P twice in eta_t. Its Table 4 is
not reproduced: that had a penalty without the factor 1 / h, and DG here is the method (5.11).
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import apost
from apost import cases, plot

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="the sizes of the paper")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None

sizes = [4, 10] if args.small else [10, 20, 30, 40, 50] if args.full else [10, 20, 30]
methods = {
    "Raviart-Thomas": ("Table 1", apost.Mixed(0)),
    "Crouzeix-Raviart": ("Table 3", apost.CrouzeixRaviart()),
    "DG": ("the columns of Table 4", apost.DG(1, theta=1, penalty=20)),
    "Lagrange": ("not in the paper", apost.Lagrange(1)),
}


def l2_norm(e):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(e**2 * ufl.dx(degree=8)))) ** 0.5


def columns(solution, exact):
    """The paper's columns for this solution, and the energy error."""
    oswald, error = apost.estimate(solution, "oswald"), solution.error(exact)
    errors, bounds = oswald.reconstruction_errors(exact), oswald.reconstruction_bounds()
    return {
        "error": error,
        "E_p": l2_norm(exact - solution.potential),
        "E_s": errors.potential,
        "E_t": errors.flux_div,
        "eta_P": np.sqrt(bounds.flux**2 - oswald.parts["source"] ** 2),
        "eta_DF": oswald.parts["flux"],
        "eta_R": oswald.parts["source"],
        "eta_NC": oswald.parts["potential"],
        "eta_D": np.sqrt(bounds.flux_div**2 - bounds.flux**2),
        "eta_t": bounds.flux_div,
        "I": (bounds.flux_div + bounds.potential) / (errors.flux_div + errors.potential),
        "oswald": oswald.bound / error,
        "default": apost.estimate(solution).bound / error,
    }


def residual_columns(solution, row):
    residual = apost.residual_estimate(solution)
    return {
        "E_p + E_t": row["E_p"] + row["E_t"],
        "eta_Div": residual.parts["divergence"],
        "eta_S": residual.parts["jump"],
        "eta_D": residual.parts["darcy"],
        "eta": residual.value,
        "I": residual.value / (row["E_p"] + row["E_t"]),
    }


def show_table(title, rows):
    show(f"\n{title}\n  N", *(f"{name:>9}" for name in rows[0]))
    for n, row in zip(sizes, rows, strict=True):
        show(f"{n:3}", *(f"{v:9.3f}" if v > 0.5 else f"{v:9.3e}" for v in row.values()))


figure, (left, middle, right) = plot.subplots(1, 3, figsize=(15, 4.8), sharex=True)
middle.sharey(right)
cells = 2 * np.array(sizes) ** 2
for name, (table, method) in methods.items():
    rows, residual_rows = [], []
    for problem, exact in map(cases.polynomial, sizes):
        solution = apost.solve(problem, method)
        rows.append(columns(solution, exact))
        if isinstance(method, apost.Mixed):
            residual_rows.append(residual_columns(solution, rows[-1]))
    show_table(f"{name} ({table})", rows)
    if residual_rows:
        show_table(f"{name}, residual estimator (Table 2)", residual_rows)
    plot.convergence(rows, x=cells, y="error", ax=left, label=name)
    middle.plot(cells, [row["oswald"] for row in rows], "o-")
    right.plot(cells, [row["default"] for row in rows], "o-")
left.set(xlabel="cells", title="energy error")
middle.set(xlabel="cells", title="bound / error, with Oswald's average")
right.set(xlabel="cells", title="bound / error, with the default")
plot.save(figure, args.output / "compare_methods.png")
show(f"\nThe picture is in {args.output}.")
