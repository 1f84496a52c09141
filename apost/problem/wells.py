"""A well, as the user states it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from apost.parallel import Array
from apost.problem.well_index import Segment


@dataclass(frozen=True, eq=False)
class Well:
    """A well, with either its rate or its potential given.

    It lives in the cells that it passes on the mesh of the `Problem`, and refinement keeps it
    there. Bounds and intervals are those of that model.

    Args:
        where: A point (x, y). In three dimensions that is a vertical well through the whole mesh,
            and ``(x, y, (z0, z1))`` a part of it; any other well is a list of straight segments,
            of shape (segments, 2, 3).
        radius: The radius of the bore, or one for each segment. A skin s multiplies it by exp(-s).
        rate: The flow into the domain: a positive rate injects.
        potential: The value of u in the bore. With gravity it is that at the well's start, the
            least z of a vertical one, and is hydrostatic from there.
        name: For messages and pictures. It can stand for the well in a quantity.
    """

    where: Any
    radius: Any
    rate: float | None = None
    potential: float | None = None
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        given = [value for value in (self.rate, self.potential) if value is not None]
        if len(given) != 1:
            raise ValueError(f"{self} needs a rate or a potential, and not both.")
        if not isinstance(given[0], Real) or not np.isfinite(float(given[0])):
            raise TypeError(f"{self} needs a finite number as its control, not {given[0]!r}.")
        self.segments(3)

    def __str__(self) -> str:
        return f"The well {self.name!r}" if self.name else f"The well at {self.where!r:.60}"

    def segments(self, dim: int) -> list[Segment]:
        """Its straight pieces, in a mesh of this dimension."""
        try:
            radii, lines = np.asarray(self.radius, float), _lines(self.where, dim)
        except (LookupError, TypeError, ValueError):
            forms = "(x, y)" if dim == 2 else "(x, y), (x, y, (z0, z1)) or segments [(start, end)]"
            raise ValueError(
                f"{self} needs a number as its radius, and as its place in {dim} dimensions "
                f"{forms}, with finite numbers and ends that differ."
            ) from None
        if radii.shape not in ((), (len(lines),)) or not (np.isfinite(radii) & (radii > 0)).all():
            raise ValueError(f"{self} needs a positive radius, or one for each segment.")
        radii = np.broadcast_to(radii, len(lines))
        return [Segment(*line, float(r)) for line, r in zip(lines, radii, strict=True)]


def _lines(where: Any, dim: int) -> list[tuple[Array, Array, tuple[float, float]]]:
    """The origin, axis and ends of each segment. It raises if `where` has none of the forms."""
    if np.ndim(where[0]) == 0:
        x, y, *rest = where
        point = np.asarray_chkfinite([x, y, 0], float)
        if dim == 2 and not rest:
            return [(point[:2], np.zeros(2), (0.0, 1.0))]
        ((low, high),) = np.sort(np.array(rest or [(-np.inf, np.inf)], float))
        if dim == 3 and low < high:
            return [(point, np.array([0.0, 0.0, 1.0]), (low, high))]
    elif dim == 3 and (ends := np.asarray_chkfinite(where, float)).shape[1:] == (2, 3):
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        if lengths.all():
            return [(a, (b - a) / h, (0.0, h)) for (a, b), h in zip(ends, lengths, strict=True)]
    raise ValueError
