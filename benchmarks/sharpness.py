"""The upper and lower bounds over the true error, for each method and for singular problems."""

from mpi4py import MPI

import apost
from apost import cases

CASES = [
    ("smooth", 16, "quadrilateral", apost.Mixed(1)),
    ("smooth", 16, "quadrilateral", apost.Mixed(2, 2)),
    ("smooth", 16, "quadrilateral", apost.MHM((4, 4), 1, 1)),
    ("smooth", 16, "quadrilateral", apost.PrimalHybrid(1, 3)),
    ("smooth", 32, "triangle", apost.Mixed(0)),
    ("smooth", 32, "triangle", apost.CrouzeixRaviart()),
    ("smooth", 32, "triangle", apost.Lagrange(1)),
    ("smooth", 32, "triangle", apost.Lagrange(4)),
    ("smooth", 32, "triangle", apost.DG(2)),
    ("smooth", 8, "hexahedron", apost.Mixed(1, 1)),
    ("l_shape", 16, "quadrilateral", apost.Mixed(1, 1)),
    ("checkerboard", 16, "quadrilateral", apost.Mixed(1, 1)),
]

for name, n, cell, method in CASES:
    problem, exact = getattr(cases, name)(n, cell)
    solution = apost.solve(problem, method)
    error, default = solution.error(exact), apost.estimate(solution, lower=True)
    average = apost.estimate(solution, "average")
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{name}, {n}, {cell}, {method}: lower {default.lower_bound / error:.3f}, "
            f"upper {default.bound / error:.3f}, by average {average.bound / error:.2f}",
            flush=True,
        )
