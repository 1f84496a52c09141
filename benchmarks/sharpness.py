"""The bounds over the true error: on friendly and on hard cases, and with `effectivity`."""

import argparse
import sys
from functools import partial
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import ufl

import apost
from apost import cases

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import hard_cases as hard
from support import integral, left, right

QUAD, TRIANGLE = "quadrilateral", "triangle"
FRIENDLY = [
    ("smooth", 16, QUAD, apost.Mixed(1)),
    ("smooth", 16, QUAD, apost.Mixed(2, 2)),
    ("smooth", 16, QUAD, apost.MHM((4, 4), 1, 1)),
    ("smooth", 16, QUAD, apost.PrimalHybrid(1, 3)),
    ("smooth", 32, TRIANGLE, apost.Mixed(0)),
    ("smooth", 32, TRIANGLE, apost.CrouzeixRaviart()),
    ("smooth", 32, TRIANGLE, apost.Lagrange(1)),
    ("smooth", 32, TRIANGLE, apost.Lagrange(4)),
    ("smooth", 32, TRIANGLE, apost.DG(2)),
    ("smooth", 8, "hexahedron", apost.Mixed(1, 1)),
    ("l_shape", 16, QUAD, apost.Mixed(1, 1)),
    ("checkerboard", 16, QUAD, apost.Mixed(1, 1)),
]
THIN = {
    "sines": hard.thin_source,
    "harmonic, Neumann top": partial(hard.thin_harmonic, neumann=True),
    "harmonic, Dirichlet top": hard.thin_harmonic,
}
HARD = {
    **{f"{name}, aspect {a:g}": partial(THIN[name], aspect=a) for name in THIN for a in (1e2, 1e4)},
    "K = diag(1, 1e-6)": hard.anisotropic,
    "locking": hard.locking,
    "Kershaw": hard.kershaw,
    **{f"{name}, triangles": partial(THIN[name], TRIANGLE) for name in THIN},
    "K = diag(1, 1e-6), triangles": partial(hard.anisotropic, TRIANGLE),
    "K = diag(1, 1e-6), turned": partial(hard.anisotropic, angle=0.5),
    "locking, triangles": partial(hard.locking, TRIANGLE),
    **{f"{name}, hexahedra": partial(THIN[name], "hexahedron", 4) for name in THIN},
}
LOW_ORDER = [apost.Mixed(0), apost.Mixed(1), apost.Lagrange(1), apost.Lagrange(2)]
show = partial(print, flush=True) if MPI.COMM_WORLD.rank == 0 else lambda *_: None


def friendly():
    for name, n, cell, method in FRIENDLY:
        problem, exact = getattr(cases, name)(n, cell)
        solution = apost.solve(problem, method)
        error, default = solution.error(exact), apost.estimate(solution, lower=True)
        show(
            f"{name}, {n}, {cell}, {method}: lower {default.lower_bound / error:.3f}, "
            f"upper {default.bound / error:.3f}, "
            f"by average {apost.estimate(solution, 'average').bound / error:.2f}"
        )


def difficult():
    for name, case in HARD.items():
        (problem, exact), ratios = case(), []
        for method in LOW_ORDER:
            solution = apost.solve(problem, method)
            estimate = apost.estimate(solution)
            assert estimate.guaranteed
            ratios.append(estimate.bound / solution.error(exact))
        show(f"{name}: " + ", ".join(f"{ratio:.3f}" for ratio in ratios))


def rough():
    """The squared error is u_h's energy less the true flow, so a finer interval bounds it below."""
    for cell in (QUAD, TRIANGLE):
        for degree in (0, 1):
            mesh, K = hard.lognormal(cell, degree=degree)
            problem = apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0})
            flow = apost.enclose(apost.solve(problem, apost.Lagrange(5)), apost.FlowRate(right))
            solution = apost.solve(problem, apost.Lagrange(1))
            gradient = ufl.grad(solution.potential)
            energy = integral(K * ufl.dot(gradient, gradient) * ufl.dx(degree=20))
            ratio = apost.estimate(solution).bound / (energy - flow.upper) ** 0.5
            show(f"lognormal of degree {degree}, {cell}, Lagrange(1): at most {ratio:.3f}")


def singular():
    problems = {
        "L-shape": partial(cases.l_shape, 4),
        "slit": lambda cell: hard.slit(cell, 4),
        "checkerboard": partial(cases.checkerboard, 8),
        "Kellogg": partial(cases.checkerboard, 8, contrast=161.4476),
    }
    methods = [apost.Mixed(1), apost.Lagrange(1), apost.PrimalHybrid(0, 2), apost.DG(1)]
    methods += [apost.MHM(lambda x: (x[0] > 0) + 2 * (x[1] > 0), 1), apost.CrouzeixRaviart()]
    for name, case in problems.items():
        for cell in (QUAD, TRIANGLE):
            problem, exact = case(cell)
            for method in methods[: 2 if name == "Kellogg" else 5 + (cell == TRIANGLE)]:
                solution, start = apost.solve(problem, method), perf_counter()
                found = apost.estimate(solution, effectivity=1.05)
                seconds, error = perf_counter() - start, solution.error(exact)
                assert found.guaranteed
                show(
                    f"{name}, {cell}, {type(method).__name__}, {seconds:.1f} s: "
                    f"lower {found.lower_bound / error:.3f}, upper {found.bound / error:.3f}"
                )


def enrichment():
    for name in ("sines", "harmonic, Dirichlet top"):
        for cell in (QUAD, TRIANGLE):
            for aspect in (1, 1e2, 1e4):
                problem, exact = THIN[name](cell, aspect=aspect)
                plain, rich = (apost.solve(problem, apost.Mixed(1, n)).error(exact) for n in (0, 1))
                show(f"{name}, {cell}, {aspect:g}: Mixed(1, 1) / Mixed(1) = {rich / plain:.3g}")


TABLES = {table.__name__: table for table in (friendly, difficult, rough, singular, enrichment)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*", choices=list(TABLES), help="by default all")
for table in parser.parse_args().tables or TABLES:
    TABLES[table]()
