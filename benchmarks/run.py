"""Time apost beside its peers, on the same problems in the same run, and check that they agree.

Needs the extra "peers" for NGSolve and PyMHM; a case whose peer is missing is skipped. Forms are
compiled on a small mesh first, meshes are not timed, and each time is a median.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import json
import subprocess
import sys
from pathlib import Path
from statistics import median_low

from mpi4py import MPI  # noqa: F401

import peers
from timing import run_apost, split, timed, warped

import apost
import apost.io
from apost import cases

# Each target bounds a sum of apost's times by a share of the peer's time, or of apost's solve.
MIXED = [("solve", "peer", 0.35), ("solve + minimize", "peer", 0.7), ("average", "solve", 0.5)]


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


CASES = {
    "mixed1-quadrilaterals": mixed("quadrilateral", 1),
    "mixed1-triangles": mixed("triangle", 1),
    "mixed3-quadrilaterals": mixed("quadrilateral", 3),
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


def scaling():
    def run(ranks, n):
        mpirun = Path(sys.executable).with_name("mpirun")
        command = [mpirun if mpirun.exists() else "mpirun", "-n", str(ranks), sys.executable]
        command += [Path(__file__).with_name("scaling.py"), str(n)]
        outputs = [
            subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
            for _ in range(args.repeat)
        ]
        found = sorted(map(json.loads, outputs), key=lambda r: r["seconds"])[(args.repeat - 1) // 2]
        print(f"  {n * n} cells, {ranks} ranks: {found}")
        return found

    small, large, shared = run(1, 316), run(1, 1000), run(2, 1000)
    verdict("time, 1e6 / 1e5 cells", large["seconds"] / small["seconds"], 13)
    verdict("memory, 1e6 / 1e5 cells", large["GB"] / small["GB"], 11)
    verdict("memory in GB, 1e6 cells", large["GB"], 6)
    verdict("speed-up on 2 ranks", large["seconds"] / shared["seconds"], 1.6, at_least=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", choices=[*CASES, "scaling"], help="by default all")
parser.add_argument("--repeat", type=int, default=3)
parser.add_argument("--spe10", help="spe_perm.dat; without it the reservoir is synthetic")
args = parser.parse_args()
for case in args.cases or [*CASES, "scaling"]:
    print(case, flush=True)
    try:
        scaling() if case == "scaling" else compare(*CASES[case])
    except ModuleNotFoundError as missing:
        print(f"  skipped: {missing}")
