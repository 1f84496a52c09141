"""What a method is, and how one is run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real

import ufl

from apost.arguments import checked
from apost.methods.solution import Solution
from apost.problem import Data, Problem
from apost.progress import phase
from apost.solvers.options import Options, sufficient

#: The highest polynomial degree, enrichment included, that a method takes.
MAX_DEGREE = 10


class Method(ABC):
    """A discretisation: an immutable set of parameters that can solve any `Problem`.

    To change one of apost's methods, subclass it and override `forms`. Its `solve` then gives the
    solution of the new forms, or an error that names the term that it cannot treat. A new method
    defines all three functions below. They are collective.
    """

    @abstractmethod
    def space(self, problem: Problem) -> ufl.AbstractFunctionSpace:
        """The space of the unknowns; for several, a `ufl.MixedFunctionSpace`."""

    @abstractmethod
    def forms(self, problem: Problem) -> tuple[ufl.Form, ufl.Form]:
        """The bilinear form a and the linear form L, on that space."""

    @abstractmethod
    def solve(self, problem: Problem, petsc_options: Options | None) -> Solution:
        """The solution of the `forms`. Users call it through `apost.solve`."""


def has_local_flux(data: Data) -> bool:
    """Whether a primal method's outflows give its flux cell by cell. If not, it is equilibrated."""
    return not data.lower_order and data.gravity is None


def solve(
    problem: Problem,
    method: Method,
    petsc_options: Options | None = None,
    *,
    rtol: float | None = None,
) -> Solution:
    """Solve a problem with a method. Collective.

    Args:
        problem: The problem.
        method: For example ``Mixed(degree=1)``.
        petsc_options: Options for the global system, without the leading dash. The default is
            MUMPS, or conjugate gradients with multigrid where that is quicker.
        rtol: The relative error that will do, or that the mesh is expected to leave, such as 0.01.
            An iterative solver then stops once its own error is negligible beside that, and mass
            is conserved only so far. The bounds hold in any case.

    Raises:
        SolverError: The linear solve failed.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an apost.Problem, not {type(problem).__name__}.")
    with checked(problem.topology.comm, method=method, petsc_options=petsc_options, rtol=rtol):
        if not isinstance(method, Method):
            raise TypeError(f"method must be an instance such as apost.Mixed(1), not {method!r}.")
        if not isinstance(petsc_options, Mapping | None):
            raise TypeError("petsc_options must be a dict such as {'ksp_type': 'cg'}.")
        if rtol is not None:
            if isinstance(rtol, bool) or not isinstance(rtol, Real):
                raise TypeError(f"rtol must be a number such as 0.01, not {rtol!r}.")
            if not 0 < rtol <= 1:
                raise ValueError(f"rtol must be above 0 and at most 1, not {rtol}.")
    if rtol is not None:
        petsc_options = sufficient(float(rtol), petsc_options)
    with phase("solve"):
        problem.data()  # the forms read its attributes, which the user may have assigned
        solution = method.solve(problem, petsc_options)
    solution.petsc_options = petsc_options
    return solution
