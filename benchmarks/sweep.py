"""Check bounds and intervals against true values on random problems; see tests/random_cases.py.

Each seed gives four cases, and one line of a log. Processes may share the work with --first, and
a run that was stopped goes on where it was. --report only reads the log.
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
from random_cases import FAMILIES, Outcome, methods, trials
from support import DIM

CELLS = ["triangle", "quadrilateral"] * 24 + ["tetrahedron", "hexahedron"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cases", type=int, default=5000, help="four times the number of seeds")
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--cells", nargs="+", default=CELLS, help="drawn with equal odds")
parser.add_argument("--degrees", type=int, default=2, help="how many of each method, in 2D")
parser.add_argument("--family", choices=FAMILIES, help="the only family of problems to draw")
parser.add_argument("--log", type=Path, default=Path("output/sweep.jsonl"))
parser.add_argument("--report", action="store_true", help="run no case")
args = parser.parse_args()
comm, families = MPI.COMM_WORLD, {args.family: 1} if args.family else FAMILIES


def candidates(cell):
    return methods(cell, args.degrees if DIM[cell] == 2 else 1)


def logged():
    rows = map(json.loads, args.log.read_text().splitlines()) if args.log.exists() else ()
    return {row["seed"]: [Outcome(*case) for case in row["cases"]] for row in rows}


def report(outcomes):
    for outcome in outcomes:
        if outcome.violated:
            print(f"VIOLATION, {outcome.name}: {outcome.violated}")
    print(f"{len(outcomes)} cases, {sum(bool(o.violated) for o in outcomes)} violations")
    for family, spoiled in sorted({(o.family, o.spoiled) for o in outcomes}):
        own = [o for o in outcomes if (o.family, o.spoiled) == (family, spoiled)]
        line = f"{family}{', spoiled' * spoiled}: {sum(o.guaranteed for o in own)} of {len(own)}"
        if errors := [o.checks["error"] for o in own if "error" in o.checks]:
            _, error, upper, _ = np.transpose(errors)
            line += f" guaranteed; bound / error has the median {np.median(upper / error):.3f}"
        print(line)
    causes = Counter(o.reasons[0].split(" in the cell")[0][:70] for o in outcomes if o.reasons)
    for cause, count in causes.most_common():
        print(f"{count:5}  {cause}")


compile_quickly()
args.log.parent.mkdir(parents=True, exist_ok=True)
done = comm.bcast(set(logged()))
for seed in () if args.report else range(args.first, args.first + args.cases // 4):
    if seed not in done:
        begun, cases = process_time(), trials(seed, args.cells, candidates, families)
        if comm.rank == 0:
            with args.log.open("a") as log:
                row = {"seed": seed, "cases": cases, "seconds": process_time() - begun}
                print(json.dumps(row), file=log)
outcomes = comm.bcast([case for cases in logged().values() for case in cases])
if comm.rank == 0:
    report(outcomes)
sys.exit(any(outcome.violated for outcome in outcomes))
