"""Prager and Synge's hypercircle, on which the true flux lies.

If t balances the data and s matches u_D, then sigma - t and sigma + K grad s are orthogonal. So
sigma lies on the sphere that has t and -K grad s as the ends of a diameter, and the error is within
its radius of the distance from sigma_h to its centre. The terms of the data add to that radius.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from apost.bounds.fields import Field
from apost.bounds.integrals import lower_root, norm, squared_norm, upper_root
from apost.bounds.norms import Accuracy, Reasons, energy_norm, joined, unproven_energy
from apost.parallel import Array
from apost.problem import Data


class Hypercircle(NamedTuple):
    """The bounds from the sphere of s and t.

    Attributes:
        lower, upper: The bounds on the error.
        slack: Each cell's share of the radius and the mismatch, by which they differ.
        reasons: Why its own integrals are not proven.
    """

    lower: float
    upper: float
    slack: Array
    reasons: Reasons


def hypercircle(
    data: Data, field: Field, s: Field, t: Field, mismatch: Array, accuracy: Accuracy
) -> Hypercircle:
    """Measure the sphere. Collective.

    Args:
        data: The problem's data.
        field: The extended flux whose error is bounded.
        s, t: Those of the reconstructions.
        mismatch: The root of the squared terms of the data, on each cell.
        accuracy: How closely to integrate.
    """
    twice_off_centre = squared_norm(data, field + field - t - s, accuracy.floor)
    diameter = energy_norm(data, t - s, accuracy)
    radius = diameter.values / 2
    slack = norm(data, radius) + norm(data, mismatch)
    return Hypercircle(
        norm(data, lower_root(twice_off_centre)) / 2 - slack,
        norm(data, upper_root(twice_off_centre)) / 2 + slack,
        np.hypot(radius, mismatch),
        joined(unproven_energy(data, twice_off_centre), diameter.reasons),
    )
