"""The same figures on any numbering, partition and number of ranks."""

import numpy as np
import pytest
from pytest import approx
from support import SELF, WORLD, box, general, left

import apost
from apost.parallel import Numbering, components, together

pytestmark = pytest.mark.ranks


def l_shapes(x):
    i, j = (4 * x[:2]).astype(int)
    return np.where((i % 2 == 1) & (j % 2 == 1), 4, 0) + i // 2 + 2 * (j // 2)


def figures(mesh, method):
    problem, u = general(mesh, 1e6, quadrature_degree=None)
    solution = apost.solve(problem, method)
    error, average, default = (
        solution.error(u),
        *(apost.estimate(solution, name) for name in ("average", "minimize")),
    )
    assert average.guaranteed and default.guaranteed and min(average.bound, default.bound) >= error
    exact = [solution.num_global_dofs, solution.flow_rate(left), error, average.bound]
    return exact, default.bound


@pytest.mark.parametrize(
    "cell, method",
    [
        ("quadrilateral", apost.Mixed(1, 1)),
        ("quadrilateral", apost.MHM(l_shapes, 1, 1)),
        ("quadrilateral", apost.MHM((2, 2), 1, 1, 0, 1)),
        ("quadrilateral", apost.PrimalHybrid(1, 2)),
        ("quadrilateral", apost.Lagrange(2)),
        ("quadrilateral", apost.DG(2)),
        ("triangle", apost.Mixed(1)),
        ("triangle", apost.CrouzeixRaviart()),
        ("triangle", apost.Lagrange(2)),
        ("triangle", apost.DG(1, -1)),
    ],
    ids=lambda value: str(value)[:24],
)
def test_any_numbering_and_partition(cell, method):
    expected = figures(box(cell, 8, distort=0.2, comm=SELF), method)
    for partition in ["plain", "ghosted", "scattered"][: 1 if WORLD.size == 1 else 3]:
        found = figures(box(cell, 8, distort=0.2, seed=5, partition=partition), method)
        assert found[0] == approx(expected[0], rel=1e-9)
        assert found[1] == approx(expected[1], rel=1e-6)


def test_numbering_groups_equal_keys_across_ranks():
    keys = np.array([7, -3, 7, 100 + WORLD.rank])
    groups = Numbering.from_keys(WORLD, keys, where=keys != 100)
    assert groups.global_size == 1 + WORLD.size
    assert groups.combine(1).tolist() == [
        2 * WORLD.size,
        WORLD.size,
        2 * WORLD.size,
        WORLD.rank > 0,
    ]
    assert groups.combine(float(WORLD.rank), np.maximum)[0] == WORLD.size - 1


def test_components_follow_a_chain_through_all_ranks():
    links = np.array([[0, 1], [50, 50]]) + WORLD.rank
    labels = np.array(WORLD.allgather(components(Numbering.from_keys(WORLD, links))))
    assert len(set(labels[:, 0])) == 1 and len(set(labels.ravel())) == 1 + WORLD.size


def test_an_error_on_one_rank_is_raised_on_all():
    with pytest.raises(ValueError, match="only here"), together(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise ValueError("only here")
