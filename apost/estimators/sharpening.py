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
from apost.bounds.lower import LowerBound
from apost.bounds.norms import energy_norm
from apost.bounds.residual import flux_term
from apost.bounds.upper import UpperBound, combine
from apost.bounds.verdict import Terms, terms_on_parents
from apost.estimators.lower import FromBelow, find_lower_bound
from apost.estimators.mending import NEAREST_FLUX, NEAREST_POTENTIAL, affordable, from_solutions
from apost.estimators.search import Reconstructions
from apost.mesh.curved import has_chart
from apost.mesh.functions import degree_of, is_flux
from apost.mesh.marking import bulk, splittable
from apost.mesh.refinement import split
from apost.mesh.transfer import MeshTransfer
from apost.parallel import anywhere, total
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
    """The best bounds that were found.

    Attributes:
        lower: The lower bound.
        terms: Those of the upper bound, summed over the cells of the first mesh.
        step: A sentence on where they come from, unless they are the first ones.
        cap: What ended the work before the effectivity was reached; otherwise None.
    """

    lower: LowerBound
    terms: Terms
    step: str | None = None
    cap: str | None = None


@phase("sharpening")
def sharpen(problem: Problem, first: Reconstructions, effectivity: float) -> Sharpened:
    """Refine the reconstructions until upper <= effectivity * lower. Collective."""
    minor = min(np.sqrt(effectivity - 1) / 4, 0.1)  # a part this small costs little of the gap
    data, latest, transfer = first.bound.data, first, None
    below = find_lower_bound(first, minor)
    best = Sharpened(below.bound, terms_on_parents(data, first.bound, None))
    for step in count():
        bound = norm(data, combine(best.terms.parts))
        if bound <= effectivity * best.lower.value:
            return best
        if cap := _obstacle(first.bound, latest.bound, bound, step):
            break
        given = latest.given
        if step:  # the first step only enriches
            if (finer := _split_at_gap(latest.bound, below)) is None:
                cap = "the cells are as small as round-off allows"
                break
            given = given.transferred(problem.data(), finer)
            problem = problem.transferred(finer)
            transfer = finer.after(transfer) if transfer else finer
        try:
            latest = _enriched(problem.data(), given, first)
            below = find_lower_bound(latest, minor)
        except SolverError:
            cap = "a linear solve failed"
            break
        terms = terms_on_parents(data, latest.bound, transfer)
        if reasons := [*terms.reasons.values(), *below.bound.reasons.values()]:
            cap = f"on a finer mesh {reasons[0]}"
            break
        if below.bound.value > best.lower.value:
            best = best._replace(lower=below.bound)
        if norm(data, combine(terms.parts)) < bound:
            cells = total(data.comm, latest.bound.data.num_cells)
            origin = f"The terms are those of richer reconstructions, on {cells:,.0f} cells."
            best = best._replace(terms=terms, step=origin)
    return best._replace(cap=cap)


def _obstacle(first: UpperBound, latest: UpperBound, bound: float, step: int) -> str | None:
    """Why no further step is taken, or None."""
    data = first.data
    cells, given = (total(data.comm, b.data.num_cells) for b in (latest, first))
    if first.reasons:
        return "the hypotheses fail"
    if bound <= 100 * first.accuracy.noise(data):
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


def _enriched(data: Data, given: Approximation, first: Reconstructions) -> Reconstructions:
    """The best s and t, of a degree above sigma_h's and no less than at first."""
    primary, field, share = given.primary, given.field(data), first.relative()
    degree = degree_of(primary) + 1
    s_degree = max(degree + is_flux(primary), degree_of(first.bound.s.function))
    s_degree = max(affordable(data, "Lagrange", s_degree), 1)
    t_degree = max(affordable(data, "RT", max(degree, degree_of(first.bound.t.function))), 0)
    if first.bound.hypercircle:  # the two parts of the error are hard to tell apart
        return from_solutions(data, given, t_degree, share)
    s = closest_potential(data, field, s_degree, options=sufficient(share))
    t = nearest_equilibrated(data, field, t_degree, before_repair(data))
    return Reconstructions.of(
        data, given, (s, NEAREST_POTENTIAL.format(s_degree)), (t, NEAREST_FLUX.format(t_degree))
    )


def _split_at_gap(upper: UpperBound, below: FromBelow) -> MeshTransfer | None:
    """Split the cells that hold most of what the squares of the two bounds differ by."""
    data, parts = upper.data, upper.parts
    if upper.hypercircle:
        gap = upper.hypercircle.slack
    else:
        solenoidal = energy_norm(data, below.solenoidal_gap, upper.accuracy).values
        gradient = flux_term(data, below.gradient_gap, upper.accuracy, best=True)[0].values
        of_data = combine(parts) ** 2 - parts["potential"] ** 2 - parts["flux"] ** 2
        gap = np.sqrt(solenoidal**2 + gradient**2 + of_data.clip(min=0))
    marked = bulk(data.comm, gap * splittable(data.comm, data.geometry), _BULK)
    return split(data.topology, marked) if anywhere(data.comm, marked) else None
