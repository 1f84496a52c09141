"""lower_bound <= error <= bound on seeded random problems. `benchmarks/sweep.py` runs more."""

import numpy as np
import pytest
import ufl
from random_cases import methods, trial
from support import box

import apost

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    "cell, feature, varying", [("triangle", "wave", True), ("quadrilateral", "bump", False)]
)
def test_the_bounds_hold_whenever_they_are_guaranteed(cell, feature, varying):
    guaranteed = 0
    for seed in range(20):
        name, estimate, error = trial(seed, [cell], lambda c: methods(c, 1), [feature], [varying])
        assert not estimate.guaranteed or estimate.lower_bound <= error <= estimate.bound, name
        guaranteed += estimate.guaranteed
    assert guaranteed >= 16


def test_a_source_between_the_points_of_coarse_rules_is_seen():
    mesh = box("quadrilateral", 2)
    x = ufl.SpatialCoordinate(mesh)
    well = ufl.exp(-((x[0] - 0.2) ** 2 + (x[1] - 0.3) ** 2) / 0.012**2) / (np.pi * 0.012**2)
    solution = apost.solve(apost.Problem(mesh, f=1 + well, dirichlet=0), apost.Mixed(0))
    assert solution.flow_rate(lambda p: p[0] > -1) == pytest.approx(2, rel=1e-6)
