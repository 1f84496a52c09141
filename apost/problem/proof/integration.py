"""Integrals with a proven error.

DOLFINx evaluates the integrand at one rule on each whole entity. Where the arithmetic of `balls`
cannot prove that rule good enough, the entity is cut into boxes, each with a Gauss rule of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.quadrature import chunks
from apost.parallel import Array, anywhere, largest, total
from apost.problem.proof.boxes import Boxes, Budget, gauss
from apost.problem.proof.evaluation import REACHES, Evaluator
from apost.problem.proof.polynomials import legendre_expansion
from apost.problem.proof.remainders import Remainders
from apost.problem.proof.translation import NoRule
from apost.progress import phase

#: How many more points per axis than the first rule a box may get.
_MORE_POINTS = np.array([0, 1, 2, 3, 5, 8])
#: On fewer entities than this, the overhead of Python and of compiling counts most.
_MANY = 500
#: Past this many entities, a sample of the second number chooses the first rule and its reach.
_VERY_MANY, _SAMPLE = 20_000, 200
_SAMPLE_REACHES = np.geomspace(2, 4096, 23)
#: Past this many points times dofs, FFCx takes long to compile, and boxes are as quick to run.
_MAX_TABLES = 25_000
#: This many points, beyond twice those of the first rule, are always afforded.
_FEW_POINTS = 500_000
#: A result is given up if its proven error exceeds this share of it.
_USELESS = 0.05
#: The factor of a singularity that does not shrink with its boxes.
_UNKNOWN = 1e6
#: Each round cuts the boxes whose error is at least this share of the largest.
_WORST = 1e-3


class Integrals(NamedTuple):
    """Means over the reference shape of each entity.

    Attributes:
        values: Shape (entities, ...), with the integrand's shape, then any moments.
        error: A bound on the error of each mean; for a moment, in units of its polynomial's
            largest magnitude. It has no axis for moments.
        obstacle: None if the errors are proven, and else why they are not, with the place.
    """

    values: Array
    error: Array
    obstacle: str | None = None


@phase("integrals")
def integrate(
    entities: Entities,
    integrand: Expr,
    n: int,
    *,
    rtol: float,
    floor: Array | float = 0.0,
    degree: int | None = None,
    divisors: Sequence[Expr] = (),
    magnitude: Array | None = None,
) -> Integrals:
    """The mean of an integrand over each entity's reference shape. Collective.

    Args:
        entities: The entities. For an integral, put their `measure` into the integrand.
        integrand: A scalar or a vector.
        n: The points per axis of the first rule, unless the integrand is a polynomial.
        rtol: The error to aim at, relative to the mean of |integrand| on the entity and on all.
        floor: An error, per entity, that is too small to matter.
        degree: If given, moments against `ReferenceCell.polynomials` of this degree are taken.
        divisors: Parts of a scalar integrand by which it divides. Where they are polynomials, a
            far coarser rule is proven good than their zeros would otherwise allow.
        magnitude: With divisors, a bound on the mean of |integrand|, unless that is never negative.
    """
    integrand = entities.with_normal(integrand)
    shape, floor = integrand.ufl_shape, np.broadcast_to(floor, len(entities))
    obstacle: str | None
    try:
        work = _Integration(Evaluator(entities, integrand, divisors), degree or 0, rtol, floor)
    except NoRule as name:
        values, _ = _whole_rule(entities, integrand, n + 4, degree or 0)
        error, obstacle = np.zeros(values.shape[:2]), f"holds {name}, for which no proof is known"
    else:
        values, error, obstacle = work.run(integrand, n, magnitude)
    moments = () if degree is None else values.shape[2:]
    return Integrals(
        values.reshape(len(entities), *shape, *moments),
        error.reshape(len(entities), *shape),
        obstacle,
    )


def _compiles_quickly(entities: Entities, integrand: Expr, n: int) -> bool:
    points = len(entities.shape.rule(n)[1]) * len(entities.corners)
    dofs = sum(u.ufl_element().dim for u in extract_coefficients(integrand))
    return points * dofs <= _MAX_TABLES


def _whole_rule(
    entities: Entities, integrand: Expr, n: int, degree: int, rows: Array | slice = slice(None)
) -> tuple[Array, Array]:
    """The moments (entities, components, moments), and the means of the magnitudes."""
    points, weights = entities.shape.rule(n)
    tests = weights[:, None] * entities.shape.polynomials(degree, points)
    components = prod(integrand.ufl_shape)

    def digest(values: Array) -> Array:
        flat = values.reshape(len(values), len(points), components).mT.reshape(-1, len(points))
        with np.errstate(invalid="ignore"):
            sums = np.column_stack([flat @ tests, np.abs(flat) @ weights])
        return sums.reshape(len(values), components, sums.shape[1])

    found = entities.sample(integrand, points, digest, rows=rows)
    return found[..., :-1], found[..., -1]


class _Assessed(NamedTuple):
    """Boxes, along the last axis of each array, with what their first rule and their balls give.

    Attributes:
        moments: Shape (components, moments, boxes).
        size: The integrals of the magnitudes: (components, boxes).
        errors: Of each rule: (rules, components, boxes).
        axes: The mask of the axes to cut: (axes, boxes).
    """

    moments: Array
    size: Array
    errors: Array
    axes: Array


class _Integration:
    """The state of one `integrate`. Arrays of entities have a row each, and then components."""

    def __init__(self, evaluator: Evaluator, degree: int, rtol: float, floor: Array) -> None:
        self._evaluator, self._entities = evaluator, evaluator.entities
        self._degree, self._rtol, self._floor = degree, rtol, floor[:, None]
        self._comm = evaluator.entities.comm
        self._count = max(total(self._comm, len(floor)), 1)

    def run(
        self, integrand: Expr, n: int, magnitude: Array | None
    ) -> tuple[Array, Array, str | None]:
        """The moments, their errors and any obstacle."""
        entities, evaluator = self._entities, self._evaluator
        self._remainders = Remainders(evaluator, self._degree, self._rtol, magnitude)
        n, exact = self._remainders.first_rule(n)
        self._rules = n + _MORE_POINTS
        rows = np.arange(len(entities))
        shape = len(rows), len(evaluator.program.outputs)
        values = np.zeros((*shape, entities.shape.dimension(self._degree)))
        size, error = np.zeros((2, *shape))
        if evaluator.program.vanishes:  # which FFCx does not compile
            return values, error, None
        # On a facet a condition may be a tie, which DOLFINx would leave to round-off.
        ties = entities.shape is not entities.cell and bool(evaluator.conditions)
        # Smooth data varies on the scale of the domain, so one reach does for a fine mesh.
        cells = entities.mesh.topology.index_map(entities.cell.dim).size_global
        reach = cells ** (1 / entities.cell.dim)
        if self._count > _VERY_MANY and not (ties or self._remainders.is_rational):
            n, reach = self._try_sample(n)
        if not ties and _compiles_quickly(entities, integrand, n):
            values, size = _whole_rule(entities, integrand, n, self._degree)
            if exact:
                return values, error, None
            rows = self._whole_entities(integrand, n, reach, values, size, error)
        if anywhere(self._comm, len(rows)):
            self._subdivide(rows, values, size, error)

        error[np.isnan(error)] = np.inf
        allowed = _USELESS * self._sums(size) + 1e6 * total(self._comm, self._floor)
        if np.all(self._comm.allreduce(error.sum(axis=0)) <= allowed):
            return values, error, None
        place = entities.worst_place(error.max(axis=1))
        return values, np.minimum(error, size), f"is too rough to be integrated in {place}"

    def _sums(self, size: Array) -> Array:
        return self._comm.allreduce(np.where(np.isfinite(size), size, 0).sum(axis=0))

    def _tolerance(self, size: Array) -> Array:
        own = np.where(np.isfinite(size), size, 0)
        return self._rtol * (own + self._sums(size) / self._count) + self._floor + 1e-200

    def _try_sample(self, n: int) -> tuple[int, float]:
        """The first rule and the reach that suit a sample of the entities.

        A coarser rule than n must be far better than it need be, and a finer one must be needed.
        """
        comm, rules = self._comm, np.arange(max(n - 3, self._degree // 2 + 2), n + 2)
        rows = np.arange(len(self._entities))[:: int(self._count) // _SAMPLE]
        boxes = Boxes.whole(rows, self._entities.shape.dim)
        size, count = np.nan_to_num(self._apply(boxes, n)[1], posinf=0), total(comm, len(rows))
        mean = comm.allreduce(size.sum(axis=1, keepdims=True)) / count
        aim = self._rtol * (size + mean) + self._floor[rows].T
        aims = np.where(rules < n, 0.01, 1)[:, None, None] * aim
        errors = self._remainders.whole(boxes, rules, size, _SAMPLE_REACHES)
        good = rules[comm.allreduce((errors <= aims).all(axis=1).sum(axis=1)) >= 0.95 * count]
        n = int(good[0]) if len(good) else n
        badness = comm.allreduce(self._remainders.by_reach(boxes, n, _SAMPLE_REACHES))
        return n, _SAMPLE_REACHES[badness.argmin()]

    def _whole_entities(
        self, integrand: Expr, n: int, reach: float, values: Array, size: Array, error: Array
    ) -> Array:
        """Prove the first rule, or a finer one, on whole entities. Returns the other rows."""
        entities, comm, tolerance = self._entities, self._comm, self._tolerance(size)
        rows, rules = np.arange(len(entities)), np.append(n, self._rules[self._rules > n])

        def errors_of(rules: Array, reaches: Array) -> tuple[Array, Array]:
            boxes = Boxes.whole(rows, entities.shape.dim)
            parts = (boxes[part] for part in chunks(len(rows), 32 * len(reaches)))
            found = [self._remainders.whole(b, rules, size[b.rows].T, reaches) for b in parts]
            errors = np.concatenate(found, axis=2).mT
            return errors, ((errors <= tolerance[rows]) & np.isfinite(size[rows])).all(axis=2)

        if self._count > _MANY:
            errors, proven = errors_of(rules[:1], np.array([reach]))
            error[:], rows = errors[0], rows[~proven[0]]
        if not anywhere(comm, len(rows)):
            return rows
        errors, proven = errors_of(rules, REACHES[1:])
        error[rows], left = errors[0], ~proven[0]
        counts = comm.allreduce((proven & left).sum(axis=1))
        finer = np.argmax(counts >= 0.95 * counts.max())
        if counts.max() > _MANY and _compiles_quickly(entities, integrand, rules[finer]):
            chosen = rows[proven[finer] & left]
            found = _whole_rule(entities, integrand, rules[finer], self._degree, chosen)
            (values[chosen], size[chosen]), error[chosen] = (
                found,
                errors[finer, proven[finer] & left],
            )
            left &= ~proven[finer]
        return rows[left]

    def _subdivide(self, rows: Array, values: Array, size: Array, error: Array) -> None:
        """Integrate these entities anew, on boxes."""
        boxes = Boxes.whole(rows, self._entities.shape.dim)
        found, budget = self._assess(boxes), Budget(self._comm, len(rows))
        while True:
            size[rows] = self._by_entity(boxes, found.size)[rows]
            error[rows] = self._by_entity(boxes, found.errors.min(axis=0))[rows]
            tolerance, counts = self._tolerance(size), np.bincount(boxes.rows)[boxes.rows]
            with np.errstate(over="ignore"):
                excess = (found.errors.min(axis=0) / tolerance[boxes.rows].T).max(axis=0)
            chosen = (error > tolerance).any(axis=1)[boxes.rows] & (excess > 1 / counts)
            chosen &= found.axes.any(axis=0)
            chosen &= excess >= _WORST * largest(self._comm, excess[chosen & np.isfinite(excess)])
            if (pieces := budget.cut(boxes[chosen], found.axes[:, chosen])) is None:
                break
            boxes = boxes[~chosen] + pieces
            pairs = zip(found, self._assess(pieces), strict=True)
            found = _Assessed(*(np.concatenate([a[..., ~chosen], b], axis=-1) for a, b in pairs))

        aim = np.maximum(tolerance, np.where(np.isfinite(error), error / 10, 0))
        choice = self._choose_rules(found.errors, aim[boxes.rows].T / counts)
        for index in np.unique(choice[choice > 0]):
            chosen = choice == index
            found.moments[..., chosen], _ = self._apply(boxes[chosen], self._rules[index])
        errors = np.take_along_axis(found.errors, choice[None, None], axis=0)[0]
        if (singular := np.isinf(errors).any(axis=0) & ~found.axes.any(axis=0)).any():
            factor = self._singular_factor(boxes[singular], found.size[:, singular])
            found.moments[..., singular] *= np.where(factor < _UNKNOWN, factor, 1)[:, None]
            errors[:, singular] = factor * found.size[:, singular]
        # The place of a small box is known only to round-off.
        errors += found.size * self._evaluator.leaves.noise(boxes.rows) / boxes.widths.min(axis=0)
        values[rows] = self._by_entity(boxes, found.moments)[rows]
        error[rows] = self._by_entity(boxes, errors)[rows]

    def _choose_rules(self, errors: Array, aim: Array) -> Array:
        """The coarsest rule for each box that meets the aim, or is as good as any.

        The aim is relaxed, up to a hundred times, where it would take very many points.
        """
        points = self._rules**self._entities.shape.dim
        allowed = _FEW_POINTS + 2 * points[0] * self._count
        for slack in (1, 3, 10, 30, 100):
            choice = (errors <= np.maximum(slack * aim, errors.min(axis=0))).all(axis=1).argmax(0)
            if total(self._comm, points[choice[choice > 0]]) <= allowed:
                break
        return choice

    def _by_entity(self, boxes: Boxes, array: Array) -> Array:
        """The sums over each entity's boxes, with entities along the first axis."""
        count, flat = len(self._entities), array.reshape(prod(array.shape[:-1]), len(boxes))
        sums = np.column_stack([np.bincount(boxes.rows, row, count) for row in flat])
        return sums.reshape(count, *array.shape[:-1])

    def _assess(self, boxes: Boxes) -> _Assessed:
        moments, size = self._apply(boxes, self._rules[0])
        return _Assessed(moments, size, *self._remainders.on_boxes(boxes, self._rules, size))

    def _singular_factor(self, boxes: Boxes, size: Array) -> Array:
        """The true integral over the Gauss sum, on the last boxes around a singular point.

        They are as small as round-off allows. A singularity looks the same on all scales, so the
        factor is also that of their pieces at the point, and the other pieces are integrated well.
        """
        pieces = boxes.cut(np.ones_like(boxes.low, bool))
        found = self._assess(pieces)
        at_point = np.isinf(found.errors.min(axis=0))
        inner, outer = (self._by_entity(pieces, found.size * m) for m in (at_point, ~at_point))
        before = self._by_entity(boxes, size)
        shrinks = (outer > 0) & (before - inner > outer / _UNKNOWN)
        factor = np.divide(outer, before - inner, np.full_like(outer, _UNKNOWN), where=shrinks)
        return factor[boxes.rows].T

    def _apply(self, boxes: Boxes, n: int) -> tuple[Array, Array]:
        """The moments and the integrals of the magnitudes, by n Gauss points per axis."""
        evaluator, degree, shape = self._evaluator, self._degree, self._entities.shape
        components = len(evaluator.program.outputs)
        moments = np.empty((components, shape.dimension(degree), len(boxes)))
        size = np.empty((components, len(boxes)))
        orders, order = self._entities.orders
        for part in chunks(len(boxes), 12 * n**shape.dim):
            products = evaluator.values(boxes[part], gauss(n)[0])
            magnitudes = np.abs(products)
            for t, weights in zip(*boxes[part].rule(n, self._entities.collapsed), strict=True):
                tests = weights[..., None] * np.polynomial.legendre.legvander(2 * t - 1, degree)
                products = np.einsum("cq...b,qbj->c...jb", products, tests)
                magnitudes = np.einsum("cq...b,qb->c...b", magnitudes, weights)
            size[:, part], own = magnitudes, order[boxes.rows[part]]
            products = products.reshape(components, (degree + 1) ** shape.dim, -1)
            for number in np.unique(own):
                expansion = legendre_expansion(shape, degree, orders[number])
                with np.errstate(invalid="ignore"):
                    moments[..., part][..., own == number] = (
                        expansion.T @ products[..., own == number]
                    )
        return moments, size
