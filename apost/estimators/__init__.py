"""Bounds on the error, and intervals for quantities of interest."""

from apost.estimators.certify import certify
from apost.estimators.enclosure import Enclosure, enclose
from apost.estimators.estimate import estimate
from apost.estimators.quantities import FlowRate, MeanPotential, WellPotential, WellRate
from apost.estimators.residual import ResidualEstimate, residual_estimate
from apost.estimators.result import Estimate

__all__ = [
    "Enclosure",
    "Estimate",
    "FlowRate",
    "MeanPotential",
    "ResidualEstimate",
    "WellPotential",
    "WellRate",
    "certify",
    "enclose",
    "estimate",
    "residual_estimate",
]
