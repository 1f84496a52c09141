"""Change a method's weak form, solve it, and bound the error of the result.

The lowest mixed method finds the flux sigma and the potential u with

    (K^-1 sigma, tau) - (u, div tau) - (div sigma, v) = -<u_D, tau . n> - (f, v).

On rectangles, the trapezoidal rule makes the first term diagonal, and the method becomes the
two-point scheme of reservoir simulators. Its flow through channels is too low, and the bound, which
asks nothing of how a solution was found, says by how much it may be off.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl
from ufl import div, dot

import apost

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--small", action="store_true", help="a quick run")
parser.add_argument("--full", action="store_true", help="the same as without it")
parser.add_argument("--output", type=Path, default="output", help="the folder for files")
args = parser.parse_args()
show = print if MPI.COMM_WORLD.rank == 0 else lambda *values: None


class TwoPoint(apost.Mixed):
    def forms(self, problem):
        _, L = super().forms(problem)
        W, dx = self.space(problem), apost.Measures(problem).dx
        (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = dot(sigma / problem.K, tau) * dx(scheme="vertex", degree=1)
        a += -u * div(tau) * dx - div(sigma) * v * dx
        return a, L


problem = apost.cases.reservoir(apost.cases.channels((32, 16) if args.small else (220, 60)))
for method in (apost.Mixed(0), TwoPoint(0)):
    solution = apost.solve(problem, method)
    show(f"{method}: flow rate {solution.flow_rate(1):.6g}")
    show(apost.estimate(solution, lower=True))

flow = apost.enclose(apost.solve(problem, apost.Mixed(2)), apost.FlowRate(1))
show(f"The true flow rate lies in {flow:.6g}.")
