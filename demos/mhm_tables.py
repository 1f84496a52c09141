"""Tables 1 and 2 of Batistela's thesis: MHM-H(div) on a smooth and on a singular solution.

Each block refines N x N subregions of m x m cells, with traces of degree k_sk and interiors of
degree k_in. eta_P is the potential term with the thesis' reconstruction ("average"), eta_R the
norm of f - div sigma_h, and the index is the thesis' own: the root of their squares over the
error. The last column is the guaranteed bound over the error, with the default reconstruction.
"""

import numpy as np
from _common import by_size, parser, rate, save, show

import apost
from apost import cases, plot

args = parser(__doc__).parse_args()
sizes = by_size(args, [4, 8], [4, 8, 16], [4, 8, 16, 32, 64])
refinements = by_size(args, [2], [1, 2, 4], [1, 2, 4])
tables = {
    1: (cases.smooth, [(1, 2), (1, 3), (2, 3), (2, 4)]),
    2: (cases.checkerboard, [(1, 2), (1, 3)]),
}

for number, (case, degrees) in tables.items():
    degrees = degrees[:1] if args.small else degrees
    figure, rows = plot.subplots(len(degrees), 2, squeeze=False)
    for (k_sk, k_in), (left, right) in zip(degrees, rows, strict=True):
        for colour, m in enumerate(refinements):
            show(f"\nTable {number} ({case.__name__}): k_sk = {k_sk}, k_in = {k_in}, m = {m}")
            show("   N      error      eta_P      eta_R  index  default")
            results = []
            for n in sizes:
                problem, exact = case(n * m)
                solution = apost.solve(problem, apost.MHM((n, n), k_sk, k_in - k_sk))
                error, parts = solution.error(exact), apost.estimate(solution, "average").parts
                diameter = np.sqrt(2) * np.ptp([0, 1] if number == 1 else [-1, 1]) / (n * m)
                eta_P, eta_R = parts["potential"], parts["source"] * np.pi / diameter
                index, default = (
                    np.hypot(eta_P, eta_R) / error,
                    apost.estimate(solution).bound / error,
                )
                show(f"{n:4} {error:10.3e} {eta_P:10.3e} {eta_R:10.3e} {index:6.3f} {default:8.3f}")
                results.append((error, eta_P, eta_R, index, default))
            columns = np.transpose(results)
            show("rate" + "".join(f"{rate(sizes, c):11.3f}" for c in columns[: 4 - number]))
            h, style = 1 / np.array(sizes), {"color": f"C{colour}"}
            plot.convergence(
                x=h, y=columns[0], ax=left, label=f"error, m = {m}", linestyle="--", **style
            )
            plot.convergence(x=h, y=columns[1], ax=left, label=f"eta_P, m = {m}", **style)
            right.semilogx(h, columns[3], "o-", label=f"thesis, m = {m}", **style)
            right.semilogx(h, columns[4], "s:", label=f"default, m = {m}", **style)
        left.set(xlabel="1 / N", title=f"k_sk = {k_sk}, k_in = {k_in}")
        right.sharex(left)
        right.set(xlabel="1 / N", title="effectivity")
        right.legend(fontsize="small")
    save(figure, args.output / f"mhm_table{number}.png")
