"""Checking the signs of the lower-order coefficients c, alpha and R, and bounding them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from apost.mesh.entities import Entities
from apost.mesh.quadrature import is_cellwise_constant
from apost.parallel import Array, anywhere, largest, together
from apost.proof.continuity import sliver
from apost.proof.eigenvalues import least_eigenvalue
from apost.proof.translation import NoRule

#: A value below this share of the greatest is a zero with its round-off.
_ZERO = 1e-12


class Range(NamedTuple):
    """Bounds on a coefficient, for each entity.

    Attributes:
        least, greatest: It lies between them.
        reason: None if that, and its sign, are proven; and else why they are not.
    """

    least: Array
    greatest: Array
    reason: str | None = None


def positive_range(
    name: str, entities: Entities, value: Expr, *, zero: float | None = None
) -> Range:
    """The range of a coefficient that must be positive. Collective.

    If `zero` is given it may vanish too, and its round-off may make it negative by up to that.

    Raises:
        ValueError: It is not finite, or takes a value of the wrong sign.
    """
    or_zero = zero is not None
    centre = entities.shape.centre[None]
    seen = least = greatest = entities.sample(value, centre, margin=entities.geometry.margin)[:, 0]
    _refuse(name, entities, ~np.isfinite(seen), seen, "finite")
    reason = None
    if not is_cellwise_constant(value):
        try:
            low, high = least_eigenvalue(entities, value), least_eigenvalue(entities, -value)
            seen, least, greatest = low.attained, low.proven, -high.proven
            if place := sliver(entities, value) or (not or_zero and sliver(entities, 1 / value)):
                reason = f"{name} has a layer too thin to be integrated in {place}"
        except NoRule as operator:
            reason = f"{name} holds {operator}, for which no proof is known"
    noise = min(_ZERO * largest(entities.comm, greatest[np.isfinite(greatest)]), zero or 0)
    noise = max(noise, 0)
    wanted = "zero or more" if or_zero else "positive"
    _refuse(name, entities, (seen < -noise) | ((greatest <= 0) & (not or_zero)), seen, wanted)
    unproven = ~(least >= -noise if or_zero else least > 0) | ~np.isfinite(greatest)
    if not reason and anywhere(entities.comm, unproven):
        reason = (
            f"{name} is not proven bounded and {wanted} in {entities.worst_place(1 * unproven)}"
        )
    return Range(least.clip(min=0), greatest.clip(min=0), reason)


def _refuse(name: str, entities: Entities, bad: Array, values: Array, wanted: str) -> None:
    with together(entities.comm):
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"{name} must be {wanted}, but is {values[row]:.6g} in the cell at "
                f"{entities.geometry.place(entities.cells[row])}."
            )
