"""True values lie within the bounds on seeded random problems. `benchmarks/sweep.py` runs more."""

import pytest
from random_cases import trials

import apost

LOWEST = {
    "triangle": [apost.Mixed(0), apost.CrouzeixRaviart(), apost.Lagrange(1), apost.DG(1)],
    "quadrilateral": [apost.Mixed(1), apost.MHM((2, 1), 1), apost.PrimalHybrid(0, 2)],
}


def run(cell, family, seeds):
    outcomes = [o for seed in seeds for o in trials(seed, [cell], LOWEST.get, {family: 1})]
    assert [(o.name, o.violated) for o in outcomes if o.violated] == []
    return [o.name for o in outcomes if not o.guaranteed]


@pytest.mark.parametrize("cell", LOWEST)
@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 8), marks=pytest.mark.long)])
def test_polynomial_solutions(cell, seeds):
    assert run(cell, "polynomial", seeds) == []


@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize("cell", LOWEST)
def test_data_that_the_mesh_may_not_resolve(cell):
    assert run(cell, "smooth", range(3)) == []


@pytest.mark.long
@pytest.mark.serial
def test_narrow_features_are_enclosed_or_flagged():
    assert len(run("quadrilateral", "narrow", range(6))) <= 4


@pytest.mark.long
@pytest.mark.serial
def test_terms_of_lower_order_that_vary():
    assert run("triangle", "wide", [5]) == []
