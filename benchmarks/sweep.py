"""Check bounds and intervals against true values on random problems; see tests/random_cases.py."""

import argparse
import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_cases import methods, trial
from support import DIM

CELLS = ["triangle", "quadrilateral"] * 12 + ["tetrahedron", "hexahedron"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cases", type=int, default=5000)
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--cells", nargs="+", default=CELLS, help="drawn with equal odds")
parser.add_argument("--degrees", type=int, default=2, help="how many of each method, in 2D")
parser.add_argument("--narrow", type=float, default=0.15, help="the share of narrow features")
parser.add_argument("--wide", type=float, default=0.3, help="the share of terms of lower order")
parser.add_argument("--verbose", action="store_true", help="print each case")
args = parser.parse_args()
show = partial(print, flush=True) if MPI.COMM_WORLD.rank == 0 else lambda *_: None


def candidates(cell):
    return methods(cell, args.degrees if DIM[cell] == 2 else 1)


def tally(outcomes):
    groups = {
        "resolved": [o for o in outcomes if o.resolved and "wide" not in o.name],
        "unresolved": [o for o in outcomes if not o.resolved and "width" not in o.name],
        "narrow": [o for o in outcomes if "width" in o.name],
        "wide": [o for o in outcomes if "wide" in o.name],
    }
    counts = (f"{sum(o.guaranteed for o in g)} of {len(g)} {name}" for name, g in groups.items())
    return f"{sum(bool(o.violated) for o in outcomes)} violations; guaranteed: {', '.join(counts)}"


outcomes = []
for seed in range(args.first, args.first + args.cases):
    outcomes.append(outcome := trial(seed, args.cells, candidates, args.narrow, args.wide))
    if outcome.violated:
        show(f"VIOLATION, {outcome.name}: {outcome.violated}")
    elif args.verbose:
        show(outcome)
    if len(outcomes) % 50 == 0:
        show(f"{len(outcomes)} cases, {tally(outcomes)}")

lower, error, upper = np.transpose([o.checks["error"] for o in outcomes if "error" in o.checks])
show(f"in all {len(outcomes)} cases, {tally(outcomes)}")
show(f"lower / error: median {np.median(lower / error):.3f}, greatest {max(lower / error):.6f}")
show(f"upper / error: median {np.median(upper / error):.3f}, least {min(upper / error):.6f}")
sys.exit(any(o.violated for o in outcomes))
