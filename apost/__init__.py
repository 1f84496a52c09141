"""Darcy flow on DOLFINx, with guaranteed error bounds and adaptivity."""

from importlib import import_module
from types import ModuleType

from apost import _environment  # noqa: F401  (it must run before DOLFINx is imported)

# isort: split
from apost import cases
from apost._environment import __version__
from apost.adaptivity import (
    Doerfler,
    Maximum,
    Run,
    Step,
    Transfer,
    adapt,
    refine,
    refine_skeleton,
    remesh,
)
from apost.assembly.measures import Measures
from apost.estimators import (
    Enclosure,
    Estimate,
    FlowRate,
    MeanPotential,
    ResidualEstimate,
    WellPotential,
    WellRate,
    certify,
    enclose,
    estimate,
    residual_estimate,
)
from apost.methods import (
    DG,
    MHM,
    CrouzeixRaviart,
    Lagrange,
    Method,
    Mixed,
    PrimalHybrid,
    Solution,
    solve,
)
from apost.problem import Interior, Problem, Well
from apost.solvers.failures import SolverError
from apost.upscaling import effective_permeability

__all__ = [
    "DG",
    "MHM",
    "CrouzeixRaviart",
    "Doerfler",
    "Enclosure",
    "Estimate",
    "FlowRate",
    "Interior",
    "Lagrange",
    "Maximum",
    "MeanPotential",
    "Measures",
    "Method",
    "Mixed",
    "PrimalHybrid",
    "Problem",
    "ResidualEstimate",
    "Run",
    "Solution",
    "SolverError",
    "Step",
    "Transfer",
    "Well",
    "WellPotential",
    "WellRate",
    "__version__",
    "adapt",
    "cases",
    "certify",
    "effective_permeability",
    "enclose",
    "estimate",
    "refine",
    "refine_skeleton",
    "remesh",
    "residual_estimate",
    "solve",
]


def __getattr__(name: str) -> ModuleType:
    """`apost.io` and `apost.plot` are loaded when they are first used."""
    if name not in ("io", "plot"):
        raise AttributeError(f"module 'apost' has no attribute {name!r}")
    return import_module(f"apost.{name}")
