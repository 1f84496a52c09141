"""Darcy flow on DOLFINx, with guaranteed error bounds and adaptivity."""

from apost import _environment  # noqa: F401  (it must run before DOLFINx is imported)

# isort: split
from apost import cases
from apost._environment import __version__
from apost.estimators import (
    Enclosure,
    Estimate,
    FlowRate,
    MeanPotential,
    ResidualEstimate,
    certify,
    enclose,
    estimate,
    residual_estimate,
)
from apost.linalg.solvers import SolverError
from apost.methods import DG, MHM, CrouzeixRaviart, Lagrange, Mixed, PrimalHybrid, Solution, solve
from apost.problem import Problem

__all__ = [
    "DG",
    "MHM",
    "CrouzeixRaviart",
    "Enclosure",
    "Estimate",
    "FlowRate",
    "Lagrange",
    "MeanPotential",
    "Mixed",
    "PrimalHybrid",
    "Problem",
    "ResidualEstimate",
    "Solution",
    "SolverError",
    "__version__",
    "cases",
    "certify",
    "enclose",
    "estimate",
    "residual_estimate",
    "solve",
]
