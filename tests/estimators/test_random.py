"""lower_bound <= error <= bound on seeded random problems. `benchmarks/sweep.py` runs more."""

import pytest
from random_cases import trial

import apost

pytestmark = pytest.mark.serial


@pytest.mark.long
@pytest.mark.parametrize(
    "cell, methods",
    [
        ("triangle", [apost.Mixed(0), apost.CrouzeixRaviart(), apost.Lagrange(1), apost.DG(1)]),
        ("quadrilateral", [apost.Mixed(1), apost.MHM((2, 1), 1), apost.PrimalHybrid(0, 2)]),
    ],
    ids=["triangle", "quadrilateral"],
)
def test_the_bounds_hold_whenever_they_are_guaranteed(cell, methods):
    outcomes = [trial(seed, [cell], lambda _: methods) for seed in range(6)]
    assert [o.name for o in outcomes if o.violated or not o.guaranteed] == []


@pytest.mark.long
def test_narrow_features_are_enclosed_or_flagged():
    outcomes = [trial(seed, ["quadrilateral"], None, narrow=1) for seed in range(6)]
    assert [o.name for o in outcomes if o.violated] == []
    assert sum(o.guaranteed for o in outcomes) >= 4


@pytest.mark.long
def test_terms_of_lower_order():
    outcome = trial(5, ["triangle"], lambda _: [apost.Mixed(0)], wide=1)
    assert outcome.guaranteed and not outcome.violated, outcome
