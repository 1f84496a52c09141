"""Time apost beside its peers, on the same problems in the same run, and check that they agree.

Needs the extra "peers" for NGSolve and PyMHM; a case whose peer is missing is skipped. Forms are
compiled on a small mesh first, meshes are not timed, and each time is a median. Each case has a
process of its own.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import json
import subprocess
import sys
from functools import partial
from math import prod
from pathlib import Path
from statistics import median_low

from mpi4py import MPI

import peers
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from timing import peak_memory, run_apost, split, timed, warped

import apost
import apost.io
from apost import cases

# Each target bounds a sum of apost's times by a share of the peer's time, or of apost's solve.
MIXED = [("solve", "peer", 0.35), ("solve + minimize", "peer", 0.5), ("average", "solve", 0.5)]


def on_square(cell, n, method, peer):
    def set_up(small):
        mesh, f, exact = warped(n // 8 if small else n, cell)
        return (
            lambda: apost.Problem(mesh, f=f, dirichlet=0.0),
            method,
            lambda s: s.error(exact),
            peer(mesh, f, exact),
        )

    return set_up


def mixed(cell, degree):
    return on_square(
        cell, 256, apost.Mixed(degree), lambda mesh, *_: peers.ngsolve_mixed(mesh, degree)
    ), MIXED


def channels(degree):
    def set_up(small):
        n = 32 if small else 256
        mesh, f, _ = warped(n, "quadrilateral")
        K = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        unwarped = dmesh.create_unit_square(mesh.comm, n, n, dmesh.CellType.quadrilateral)
        midpoints = unwarped.geometry.x[unwarped.geometry.dofmaps[0], :2].mean(axis=1)
        values = cases.channels((n, n))[tuple((n * midpoints.T).astype(int))]
        K.x.array[K.function_space.dofmap.list[:, 0]] = values
        return (
            lambda: apost.Problem(mesh, K, f, dirichlet=0.0),
            apost.Mixed(degree),
            lambda s: fem.assemble_scalar(fem.form(s.potential * ufl.dx)),
            peers.ngsolve_mixed(mesh, degree, K),
        )

    return set_up, [("solve + minimize", "peer", 0.55)]


def reservoir(small):
    k = (
        apost.io.read_permeability(args.spe10, (60, 220, 85)).layer(36).kx
        if args.spe10
        else cases.channels()
    )
    k = k[:32, :16] if small else k[:208, :48]
    base, method = cases.reservoir(k), apost.MHM([n // 16 for n in k.shape], 1, 3)

    def problem():
        return apost.Problem(base.mesh, base.K, dirichlet={1: 0, 2: 1}, facet_tags=base.facet_tags)

    return problem, method, lambda s: s.flow_rate(1), peers.pymhm_reservoir(k)


COMPARED = {
    "mixed1-quadrilaterals": mixed("quadrilateral", 1),
    "mixed1-triangles": mixed("triangle", 1),
    "mixed3-quadrilaterals": mixed("quadrilateral", 3),
    "mixed1-channels": channels(1),
    "mixed3-channels": channels(3),
    "mhm": (reservoir, [("solve + minimize", "peer", 0.02), MIXED[2]]),
    "primal-hybrid": (
        on_square(
            "quadrilateral",
            128,
            apost.PrimalHybrid(1, 3),
            lambda *p: peers.dolfinx_primal_hybrid(*p, 1, 3),
        ),
        [("solve", "peer", 0.2)],
    ),
    "lagrange": (
        on_square("triangle", 512, apost.Lagrange(2), lambda *p: peers.dolfinx_lagrange(*p, 2)),
        [("minimize", "peer", 1.0)],
    ),
}


def verdict(name, value, limit, at_least=False):
    met = value >= limit if at_least else value <= limit
    target = f"{'>=' if at_least else '<='} {limit}"
    print(f"  {name:32} {value:7.3f}   target {target}: {'met' if met else 'MISSED'}")


def compare(set_up, targets):
    names = [n for n in ("minimize", "average") if any(n in t[0] for t in targets)]
    runs = []
    for small in [True] + [False] * args.repeat:
        problem, method, figure, peer = set_up(small)
        solution, times = run_apost(problem, method, names)
        ours = figure(solution)
        del solution
        theirs, total, _ = timed(peer)
        theirs = theirs()
        runs.append(times | {"peer": (total, {})})
        # The errors at degree 3 are as small as the round-off of a solve.
        if abs(ours - theirs) > 1e-3 * abs(theirs) + 1e-10:
            raise SystemExit(f"The answers differ: {ours} from apost, {theirs} from the peer.")
    print(f"  answers {ours:.7g} and {theirs:.7g}")
    times = {}
    for name in runs[0]:
        times[name] = median_low(run[name][0] for run in runs[1:])
        phases = next(run[name][1] for run in runs[1:] if run[name][0] == times[name])
        print(f"  {name:9}{times[name]:7.2f} s   {split(phases)}")
    for ours, base, limit in targets:
        verdict(f"{ours} / {base}", sum(map(times.get, ours.split(" + "))) / times[base], limit)


def certify(dim, n, degree, limit):
    """`Problem` and `certify`, beside the iterative solve whose result they bound."""
    runs, create = [], {2: dmesh.create_unit_square, 3: dmesh.create_unit_cube}[dim]
    for cells in [n // 4] + [n] * args.repeat:
        mesh = create(MPI.COMM_WORLD, *[cells] * dim)
        exact = prod(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(mesh))
        f = dim * ufl.pi**2 * exact
        u_h, peer, _ = timed(peers.linear_problem(mesh, f, degree, peers.GAMG))
        estimate, ours, _ = timed(partial(certified, mesh, f, u_h))
        runs.append((peer, ours))
        bound, guaranteed = estimate.bound, estimate.guaranteed
        del estimate
    peer, ours = map(median_low, zip(*runs[1:], strict=True))
    print(f"  peer {peer:.2f} s, certify {ours:.2f} s, {peak_memory():.2f} GB, {guaranteed=}")
    verdict("certify / peer", ours / peer, limit)
    verdict("effectivity", bound / peers.energy_error(u_h, exact)(), 1.1)
    if dim == 3:
        verdict("memory in GB", peak_memory(), 1.2)


def certified(mesh, f, u_h):
    return apost.certify(apost.Problem(mesh, f=f, dirichlet=0.0), u_h)


def on_ranks(ranks, script, *arguments):
    """The median run of a script whose last line is JSON with its "seconds"."""
    mpirun = Path(sys.executable).with_name("mpirun")
    command = [mpirun if mpirun.exists() else "mpirun", "-n", str(ranks), sys.executable]
    command += [Path(__file__).with_name(script), *arguments]
    outputs = [
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]
        for _ in range(args.repeat)
    ]
    return sorted(map(json.loads, outputs), key=lambda r: r["seconds"])[(args.repeat - 1) // 2]


def whole_spe10():
    if not args.spe10:
        print("  skipped: it needs --spe10")
        return
    grid = apost.io.read_permeability(args.spe10, (60, 220, 85))
    for options in ([], ["--rtol", "0.1"]):
        ours = on_ranks(2, "spe10.py", args.spe10, "--json", *options)
        runs = [timed(lambda: peers.two_point_flow(grid, (20, 10, 2))) for _ in range(args.repeat)]
        flow, peer = runs[0][0], median_low(run[1] for run in runs)
        print(f"  {' '.join(options)} {ours}")
        print(f"  peer {peer:.1f} s, {peak_memory():.1f} GB, flow {flow:.6g}")
        print(f"  the two-point flow is at least {100 * (1 - flow / ours['lower']):.3f} % too low")
        verdict("solve / peer", ours["solve"] / peer, 2.5)
        verdict("grid to interval / peer", ours["seconds"] / peer, 10)
        verdict("memory in GB", ours["GB"], 7)
        verdict("upper / lower", ours["upper"] / ours["lower"], 1.27)


def scaling():
    def run(ranks, n):
        found = on_ranks(ranks, "scaling.py", str(n))
        print(f"  {n * n} cells, {ranks} ranks: {found}")
        return found

    small, large, shared = run(1, 316), run(1, 1000), run(2, 1000)
    verdict("time, 1e6 / 1e5 cells", large["seconds"] / small["seconds"], 13)
    verdict("memory, 1e6 / 1e5 cells", large["GB"] / small["GB"], 11)
    verdict("memory in GB, 1e6 cells", large["GB"], 6)
    verdict("speed-up on 2 ranks", large["seconds"] / shared["seconds"], 1.6, at_least=True)


CASES = {name: partial(compare, *case) for name, case in COMPARED.items()} | {
    "certify1-triangles": partial(certify, 2, 512, 1, 2),
    "certify2-triangles": partial(certify, 2, 256, 2, 2),
    "certify1-tetrahedra": partial(certify, 3, 32, 1, 5),
    "certify2-tetrahedra": partial(certify, 3, 20, 2, 5),
    "spe10": whole_spe10,
    "scaling": scaling,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", choices=list(CASES), help="by default all")
parser.add_argument("--repeat", type=int, default=3)
parser.add_argument("--spe10", help="spe_perm.dat; without it the reservoir of MHM is synthetic")
args = parser.parse_args()
if len(args.cases) == 1:
    print(args.cases[0], flush=True)
    try:
        CASES[args.cases[0]]()
    except ModuleNotFoundError as missing:
        print(f"  skipped: {missing}")
else:
    options = ["--repeat", str(args.repeat), *(["--spe10", args.spe10] if args.spe10 else [])]
    for case in args.cases or CASES:
        subprocess.run([sys.executable, __file__, case, *options], check=True)
