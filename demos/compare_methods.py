"""Naji's experiments 1 and 3: four lowest-order methods and three estimators, on 2 N^2 triangles.

"oswald" and "default" are guaranteed bounds over the error. "residual" is the residual estimator
over the error that it estimates, the sum of the L2 error of u_h and the H(div) error of the flux;
it is not guaranteed. The columns after them are those of the paper's Tables 1, 3 and 4: the L2
error of u_h, the errors of the reconstructions, and the bound on the flux's error in H(div).
"""

import numpy as np
import ufl
from _common import by_size, parser, save, show
from dolfinx import fem

import apost
from apost import cases, plot

args = parser(__doc__).parse_args()
sizes = by_size(args, [4, 10], [10, 20, 30], [10, 20, 30, 40, 50])
methods = {
    "RT0": apost.Mixed(0),
    "CR": apost.CrouzeixRaviart(),
    "DG": apost.DG(1, theta=1, penalty=20),
    "P1": apost.Lagrange(1),
}

figure, rows = plot.subplots(2, 2)
for (left, right), case in zip(rows, (cases.polynomial, cases.jump), strict=True):
    show(f"\n{case.__name__}")
    show("       N      error oswald default residual     E_p_L2     E_s_H1    E_t_div  bound_div")
    for colour, (name, method) in enumerate(methods.items()):
        results = []
        for n in sizes:
            problem, exact = case(n)
            solution = apost.solve(problem, method)
            error, oswald = solution.error(exact), apost.estimate(solution, "oswald")
            squared = fem.assemble_scalar(
                fem.form((exact - solution.potential) ** 2 * ufl.dx(degree=8))
            )
            l2, errors = (
                problem.mesh.comm.allreduce(squared) ** 0.5,
                oswald.reconstruction_errors(exact),
            )
            indices = [oswald.bound / error, apost.estimate(solution).bound / error, np.nan]
            if name == "RT0":
                indices[2] = apost.residual_estimate(solution).value / (l2 + errors.flux_div)
            columns = (
                l2,
                errors.potential,
                errors.flux_div,
                oswald.reconstruction_bounds().flux_div,
            )
            line = "{:4}{:4} {:10.3e} {:6.3f} {:7.3f} {:8.3f}".format(name, n, error, *indices)
            show(line.replace("nan", "  -"), *(f"{value:10.3e}" for value in columns))
            results.append((2 * n**2, error, *indices))
        cells, error, *indices = np.transpose(results)
        plot.convergence(x=cells, y=error, ax=left, label=name, color=f"C{colour}")
        for label, style, index in zip(
            ("oswald", "default", "residual"), ("--", "-", ":"), indices, strict=True
        ):
            if np.isfinite(index).all():
                right.semilogx(cells, index, style, color=f"C{colour}", label=f"{name}, {label}")
    left.set(xlabel="cells", title=f"error, {case.__name__}")
    right.sharex(left)
    right.set(xlabel="cells", title="effectivity")
    right.legend(fontsize="x-small", ncols=2)
save(figure, args.output / "compare_methods.png")
