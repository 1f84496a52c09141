"""The local Neumann problems: a flux from its normal traces, cell by cell."""

from __future__ import annotations

from dolfinx import fem

from apost.hybrid.darcy import DarcyCells
from apost.parallel import Array
from apost.problem import Data


def local_flux(data: Data, trace_degree: int, degree: int, q: Array) -> fem.Function:
    """The Raviart-Thomas flux of least K^-1 norm with the outward moments q. Collective.

    Its divergence has the moments of f up to `degree`; but its mean, of course, follows from q.

    Args:
        data: The problem's data.
        trace_degree: The degree of the moments.
        degree: The degree of the flux.
        q: Shape (cells, facets * moments). They must cancel across each facet.
    """
    cells = DarcyCells(data, trace_degree, degree, data.source(degree))
    return data.spaces.write("RT", degree, cells.flux(q), "flux")
