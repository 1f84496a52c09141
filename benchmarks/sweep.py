"""Check bounds and intervals against true values on random problems; see tests/random_cases.py.

Each case is one line of a log. Several processes may share the work with --first and --cases,
and a run that was stopped goes on where it was. --report only reads the log.
"""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from time import process_time

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from quick_compiler import compile_quickly
from random_cases import Outcome, methods, trial
from support import DIM

CELLS = ["triangle", "quadrilateral"] * 12 + ["tetrahedron", "hexahedron"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cases", type=int, default=5000)
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--cells", nargs="+", default=CELLS, help="drawn with equal odds")
parser.add_argument("--degrees", type=int, default=2, help="how many of each method, in 2D")
parser.add_argument("--narrow", type=float, default=0.1, help="the share of narrow features")
parser.add_argument("--wide", type=float, default=0.25, help="the share of terms of lower order")
parser.add_argument("--log", type=Path, default=Path("output/sweep.jsonl"))
parser.add_argument("--report", action="store_true", help="run no case")
args = parser.parse_args()
comm = MPI.COMM_WORLD


def candidates(cell):
    return methods(cell, args.degrees if DIM[cell] == 2 else 1)


def logged():
    rows = map(json.loads, args.log.read_text().splitlines()) if args.log.exists() else ()
    return {row["seed"]: Outcome(*row["outcome"]) for row in rows}


def report(outcomes):
    for outcome in outcomes:
        if outcome.violated:
            print(f"VIOLATION, {outcome.name}: {outcome.violated}")
    print(f"{len(outcomes)} cases, {sum(bool(o.violated) for o in outcomes)} violations")
    for family, spoiled in sorted({(o.family, o.spoiled) for o in outcomes}):
        own = [o for o in outcomes if (o.family, o.spoiled) == (family, spoiled)]
        line = f"{family}{', spoiled' * spoiled}: {sum(o.guaranteed for o in own)} of {len(own)}"
        if errors := [o.checks["error"] for o in own if "error" in o.checks]:
            lower, error, upper, _ = np.transpose(errors)
            line += (
                f" guaranteed; over the error, the median bounds are {np.median(lower / error):.3f}"
            )
            line += f" and {np.median(upper / error):.3f}"
        print(line)
    causes = Counter(o.reasons[0].split(" in the cell")[0][:70] for o in outcomes if o.reasons)
    for cause, count in causes.most_common():
        print(f"{count:5}  {cause}")


compile_quickly()
args.log.parent.mkdir(parents=True, exist_ok=True)
done = comm.bcast(set(logged()))
for seed in () if args.report else range(args.first, args.first + args.cases):
    if seed not in done:
        begun, outcome = process_time(), trial(seed, args.cells, candidates, args.narrow, args.wide)
        if comm.rank == 0:
            with args.log.open("a") as log:
                row = {"seed": seed, "outcome": outcome, "seconds": process_time() - begun}
                print(json.dumps(row), file=log)
outcomes = comm.bcast(list(logged().values()))
if comm.rank == 0:
    report(outcomes)
sys.exit(any(outcome.violated for outcome in outcomes))
