"""Check lower_bound <= error <= bound on many random problems; see tests/random_cases.py."""

import argparse
import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_cases import methods, trial

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cases", type=int, default=1000)
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--cells", nargs="+", default=["triangle", "quadrilateral"])
parser.add_argument("--degrees", type=int, default=2, help="how many degrees of each method")
args = parser.parse_args()
show = partial(print, flush=True) if MPI.COMM_WORLD.rank == 0 else lambda *_: None

ratios, violations = [], 0
for seed in range(args.first, args.first + args.cases):
    name, estimate, error = trial(seed, args.cells, partial(methods, top=args.degrees))
    if estimate.guaranteed:
        ratios.append((estimate.lower_bound / error, estimate.bound / error))
        if not estimate.lower_bound <= error <= estimate.bound:
            violations += 1
            show(f"VIOLATION, {name}: {estimate.lower_bound} <= {error} <= {estimate.bound}")
    if (seed + 1) % 50 == 0:
        show(f"seed {seed}: {len(ratios)} guaranteed, {violations} violations")

lower, upper = np.transpose(ratios)
show(f"{args.cases} cases, {len(ratios)} guaranteed, {violations} violations")
show(f"lower bound / error: median {np.median(lower):.3f}, greatest {lower.max():.6f}")
show(f"upper bound / error: median {np.median(upper):.3f}, least {upper.min():.6f}")
sys.exit(violations > 0)
