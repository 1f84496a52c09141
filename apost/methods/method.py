"""What a method is, and how one is run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

from apost.methods.solution import Solution
from apost.problem import Problem
from apost.solvers.options import Options

#: The highest polynomial degree, enrichment included, that a method takes.
MAX_DEGREE = 10


class Method(ABC):
    """A discretisation: an immutable set of parameters that can solve any `Problem`."""

    @abstractmethod
    def _solve(self, problem: Problem, options: Options | None) -> Solution:
        """The discrete solution. Collective."""


def solve(problem: Problem, method: Method, petsc_options: Options | None = None) -> Solution:
    """Solve a problem with a method. Collective.

    Args:
        problem: The problem.
        method: For example ``Mixed(degree=1)``.
        petsc_options: Options for the global system, without the leading dash. The default is
            MUMPS, or conjugate gradients with multigrid where that is quicker.

    Raises:
        SolverError: The linear solve failed.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as apost.Mixed(1), not {method!r}.")
    if not isinstance(petsc_options, Mapping | None):
        raise TypeError("petsc_options must be a dict such as {'ksp_type': 'cg'}.")
    solution = method._solve(problem, petsc_options)
    solution._options = petsc_options
    return solution
