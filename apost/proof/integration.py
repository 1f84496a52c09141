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
from apost.parallel import Array, anywhere, total
from apost.progress import phase
from apost.proof.boxes import Boxes
from apost.proof.evaluation import REACHES, Evaluator
from apost.proof.subdivision import Subdivision
from apost.proof.translation import NoRule

#: On fewer entities than this, the overhead of Python and of compiling counts most.
_MANY = 500
#: Past this many entities, a sample of the second number chooses the first rule and its reach.
_VERY_MANY, _SAMPLE = 20_000, 200
_SAMPLE_REACHES = np.geomspace(2, 4096, 23)
#: Past this many points times dofs, FFCx takes long to compile, and boxes are as quick to run.
_MAX_TABLES = 25_000
#: A result is given up if its proven error exceeds this share of it.
_USELESS = 0.05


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


class _Integration(Subdivision):
    """The state of one `integrate`, which tries whole entities before it cuts any."""

    def run(
        self, integrand: Expr, n: int, magnitude: Array | None
    ) -> tuple[Array, Array, str | None]:
        """The moments, their errors and any obstacle."""
        entities, evaluator = self._entities, self._evaluator
        n, exact = self._first_rule(n, magnitude)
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
