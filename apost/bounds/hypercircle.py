"""Prager and Synge's hypercircle, on which the true flux lies.

If t balances the data and s matches u_D, then sigma - t and sigma + K grad s are orthogonal. So
sigma lies on the sphere that has t and -K grad s as the ends of a diameter, and the error is within
its radius of the distance from sigma_h to its centre. The terms of the data add to that radius.
"""

from __future__ import annotations

import numpy as np

from apost.bounds.fields import Field, Flux
from apost.bounds.integrals import norm, squared_norm, upper_root
from apost.bounds.terms import Terms
from apost.parallel import Array


class Hypercircle:
    """The bounds from the sphere of s and t. Collective.

    Args:
        terms: It evaluates the norms.
        field: The extended flux whose error is bounded.
        s, t: Those of the reconstructions.
        mismatch: The root of the squared terms of the data, on each cell.

    Attributes:
        lower, upper: The bounds on the error.
        slack: Each cell's share of the radius and the mismatch, by which they differ.
    """

    def __init__(self, terms: Terms, field: Field, s: Field, t: Flux, mismatch: Array) -> None:
        data, twice_off_centre = terms.data, field + field - t - s
        squares = terms.checked_energy(squared_norm(data, twice_off_centre, terms.floor))
        radius = terms.distance(Field.of(t) - s) / 2
        nearest = norm(data, np.sqrt((squares.values - squares.error).clip(min=0))) / 2
        slack = norm(data, radius) + norm(data, mismatch)
        self.lower, self.upper = nearest - slack, norm(data, upper_root(squares)) / 2 + slack
        self.slack = np.hypot(radius, mismatch)
