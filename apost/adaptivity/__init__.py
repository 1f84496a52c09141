"""Adaptivity: the loop, and its pieces for those who write their own."""

from apost.adaptivity.loop import Run, Step, adapt
from apost.adaptivity.marking import Doerfler, Maximum
from apost.adaptivity.refinement import refine
from apost.adaptivity.remeshing import remesh
from apost.adaptivity.strategies import refine_skeleton
from apost.problem.transfer import Transfer

__all__ = [
    "Doerfler",
    "Maximum",
    "Run",
    "Step",
    "Transfer",
    "adapt",
    "refine",
    "refine_skeleton",
    "remesh",
]
