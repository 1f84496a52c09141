"""Pictures with matplotlib, on any number of ranks.

Every rank has figures and axes, so a script needs no ``if rank == 0``. The functions that draw
mesh data are collective and draw on the first rank, whose figure `save` writes::

    figure, (left, right) = apost.plot.subplots(1, 2)
    apost.plot.field(solution.potential, ax=left)
    apost.plot.indicators(estimate, ax=right)
    apost.plot.save(figure, "solution.png")
"""

from apost.plot.fields import common_limits, field, indicators
from apost.plot.figures import save, subplots
from apost.plot.lines import mesh, skeleton, wells
from apost.plot.summaries import convergence, overview
from apost.plot.surfaces import surface

__all__ = [
    "common_limits", "convergence", "field", "indicators", "mesh", "overview", "save", "skeleton",
    "subplots", "surface", "wells",
]  # fmt: skip
