"""What the demos share: their options, and printing from one rank."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

from apost import plot


def parser(description):
    """A parser with --small, --full and --output."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    sizes = result.add_mutually_exclusive_group()
    sizes.add_argument("--small", action="store_true", help="a quick run")
    sizes.add_argument("--full", action="store_true", help="the size of the paper")
    result.add_argument("--output", type=Path, default=Path("output"), help="the folder for files")
    return result


def by_size(args, small, default, full):
    """The one of three values that --small and --full choose."""
    return small if args.small else full if args.full else default


def show(*values):
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(*values, flush=True)


def save(figure, path):
    """Write a figure, and say so."""
    plot.save(figure, path)
    show(f"wrote {path}")


def rate(sizes, values):
    """The rate of convergence between the last two of these numbers of cells a side."""
    return np.log(values[-2] / values[-1]) / np.log(sizes[-1] / sizes[-2])


def local_maps(axes, solution, estimate, exact):
    """Draw the error, the indicators and their ratio, on each subregion or cell."""
    errors = solution.sum_by_subregion(solution.local_errors(exact))
    indicators = estimate.subregion_indicators
    plot.indicators(errors, ax=axes[0], title="local error")
    plot.indicators(indicators, ax=axes[1], title="local estimate")
    plot.field(indicators / errors, ax=axes[2], title="local effectivity")
    if solution.skeleton is not None:
        for ax in axes:
            plot.skeleton(solution, ax=ax)
