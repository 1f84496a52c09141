"""The problem as the user states it, and its data as the solvers see it."""

from apost.problem.boundary import Interior, Where
from apost.problem.data import Data
from apost.problem.problem import Problem
from apost.problem.wells import Well

__all__ = ["Data", "Interior", "Problem", "Well", "Where"]
