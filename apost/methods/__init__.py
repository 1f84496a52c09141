"""The discretisations, one file each, and the `Solution` that they all return."""

from apost.methods.crouzeix_raviart import CrouzeixRaviart
from apost.methods.dg import DG
from apost.methods.lagrange import Lagrange
from apost.methods.method import Method, solve
from apost.methods.mhm import MHM
from apost.methods.mixed import Mixed
from apost.methods.primal_hybrid import PrimalHybrid
from apost.methods.solution import Solution

__all__ = [
    "DG",
    "MHM",
    "CrouzeixRaviart",
    "Lagrange",
    "Method",
    "Mixed",
    "PrimalHybrid",
    "Solution",
    "solve",
]
