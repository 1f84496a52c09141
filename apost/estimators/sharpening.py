"""Closing the gap between the two bounds on refined meshes, with sigma_h fixed.

Each part of the error has a field above it, from s or t, and one below it, from the lower bound.
The squares of the two bounds differ by the squared distance between those fields, and by the terms
of the data. Cells are split where that is large.
"""

from __future__ import annotations

from itertools import count
from typing import NamedTuple

import numpy as np
import ufl

from apost.bounds.integrals import norm
from apost.estimators.lower import LowerBound
from apost.estimators.mending import affordable, from_solutions
from apost.estimators.upper import UpperBound, combine
from apost.mesh.curved import has_chart
from apost.mesh.functions import degree_of, is_flux
from apost.mesh.marking import bulk, splittable
from apost.mesh.refinement import split
from apost.mesh.transfer import MeshTransfer
from apost.parallel import Array, anywhere, total
from apost.problem import Data, Problem
from apost.progress import phase
from apost.reconstruction.approximation import Approximation
from apost.reconstruction.flux.closest import nearest_equilibrated
from apost.reconstruction.flux.repair import before_repair
from apost.reconstruction.potential.closest import closest_potential
from apost.solvers.failures import SolverError
from apost.solvers.options import sufficient

MAX_STEPS = 100
#: No mesh is refined that has this many times the cells of the first, and `_MANY_CELLS`.
_GROWTH, _MANY_CELLS = 16, 50_000
#: The share of the squared gap that the cells split in one step hold.
_BULK = 0.7


class Sharpened(NamedTuple):
    """The best bounds that were found, with their terms summed over the cells of the first mesh.

    Attributes:
        lower: The lower bound.
        parts: The terms of the upper bound.
        cap: What ended the work before the effectivity was reached; otherwise None.
    """

    lower: float
    parts: dict[str, Array]
    cap: str | None


@phase("sharpening")
def sharpen(problem: Problem, first: UpperBound, effectivity: float) -> Sharpened:
    """Refine the reconstructions until upper <= effectivity * lower. Collective."""
    minor = min(np.sqrt(effectivity - 1) / 4, 0.1)  # a part this small costs little of the gap
    upper, lower, transfer = first, LowerBound(first, minor), None
    best = Sharpened(lower.value, first.scaled_parts(), None)
    for step in count():
        bound = norm(first.data, combine(best.parts))
        if bound <= effectivity * best.lower:
            return best
        if cap := _obstacle(first, upper, bound, step):
            break
        given = upper.given
        if step:  # the first step only enriches
            if (finer := _split_at_gap(upper, lower)) is None:
                cap = "the cells are as small as round-off allows"
                break
            given = given.transferred(problem.data(), finer)
            problem = problem.transferred(finer)
            transfer = finer.after(transfer) if transfer else finer
        try:
            upper = _enriched(problem.data(), given, first)
            lower = LowerBound(upper, minor)
        except SolverError:
            cap = "a linear solve failed"
            break
        if reasons := upper.terms.reasons:
            cap = f"on a finer mesh {reasons[0]}"
            break
        best = best._replace(lower=max(best.lower, lower.value))
        parts = {name: _summed(transfer, part) for name, part in upper.scaled_parts().items()}
        if norm(first.data, combine(parts)) < bound:
            best = best._replace(parts=parts)
    return best._replace(cap=cap)


def _obstacle(first: UpperBound, latest: UpperBound, bound: float, step: int) -> str | None:
    """Why no further step is taken, or None."""
    data = first.data
    cells, given = (total(data.comm, b.data.num_cells) for b in (latest, first))
    if first.terms.reasons:
        return "the hypotheses fail"
    if bound**2 <= 1e4 * total(data.comm, first.terms.round_off):
        return "the error is at round-off"
    if step and not has_chart(latest.data.mesh):
        return "some cells are too curved to be refined"
    if step and any(map(_depends_on_mesh, data.expressions)):
        return "the data holds a size of the cells, which refining would change"
    if cells > max(_GROWTH * given, _MANY_CELLS) or affordable(latest.data, "RT", 1) < 1:
        return f"the finer mesh has {cells:,.0f} cells"
    return f"{MAX_STEPS} steps are used up" if step == MAX_STEPS else None


def _depends_on_mesh(datum: ufl.core.expr.Expr) -> bool:
    found = ufl.algorithms.extract_type(datum, ufl.classes.GeometricQuantity)
    return any(not isinstance(q, ufl.SpatialCoordinate | ufl.FacetNormal) for q in found)


def _enriched(data: Data, given: Approximation, first: UpperBound) -> UpperBound:
    """The bound from the best s and t, of a degree above sigma_h's and no less than at first."""
    primary, field = given.primary, given.field(data)
    degree = degree_of(primary) + 1
    s_degree = affordable(data, "Lagrange", max(degree + is_flux(primary), degree_of(first.s)))
    t_degree = affordable(data, "RT", max(degree, degree_of(first.t.function)))
    if first.hypercircle:  # the two parts of the error are hard to tell apart
        upper = from_solutions(data, given, max(t_degree, 0), first.relative())
        upper.draw_hypercircle()
        return upper
    s = closest_potential(data, field, max(s_degree, 1), options=sufficient(first.relative()))
    t = nearest_equilibrated(data, field, max(t_degree, 0), before_repair(data))
    return UpperBound(data, given, s, t)


def _split_at_gap(upper: UpperBound, lower: LowerBound) -> MeshTransfer | None:
    data, parts = upper.data, upper.parts
    if upper.hypercircle:
        gap = upper.hypercircle.slack
    else:
        of_data = combine(parts) ** 2 - parts["potential"] ** 2 - parts["flux"] ** 2
        gap = np.sqrt(lower.squared_gaps() + of_data.clip(min=0))
    marked = bulk(data.comm, gap * splittable(data.comm, data.geometry), _BULK)
    return split(data.topology, marked) if anywhere(data.comm, marked) else None


def _summed(transfer: MeshTransfer | None, local: Array) -> Array:
    return np.sqrt(transfer.sum_to_parents(local**2)) if transfer else local
