"""Conforming Lagrange elements: `forms.stiffness`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from apost.assembly.fields import Field
from apost.hybrid.potentials import Potentials, galerkin
from apost.methods.method import MAX_DEGREE, Method
from apost.methods.solution import Solution
from apost.problem import Problem
from apost.problem.problem import check_integer
from apost.reconstruction.flux.patches import equilibrate
from apost.solvers.options import Options


@dataclass(frozen=True)
class Lagrange(Method):
    """Continuous potentials, with cell interiors condensed. Its flux comes from vertex patches.

    Args:
        degree: The polynomial degree.
    """

    degree: int = 1

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 1, MAX_DEGREE)

    def _solve(self, problem: Problem, options: Options | None) -> Solution:
        data = problem.data()
        data.source(self.degree + 1)  # the flux needs these moments, and they hold the lower ones
        potential, size = galerkin(Potentials(data, self.degree), None, options)
        flux = partial(equilibrate, data, Field.of(potential), self.degree)
        return Solution(problem, self, potential, flux, size)
