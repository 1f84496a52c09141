"""Effective permeabilities that are known in closed form."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from support import cellwise, shuffled

import apost

LAYERS = np.array([1.0, 100.0, 0.1, 7.0])


def holds(interval, value, width):
    assert interval.guaranteed
    assert interval.lower <= value <= interval.upper
    assert interval.upper - interval.lower <= width * value


@pytest.mark.parametrize(("size", "shift", "unit"), [(1.0, 0.0, 1.0), (400.0, 7e6, 1e-15)])
def test_layers_give_the_harmonic_and_the_arithmetic_mean(size, shift, unit):
    mesh = shuffled("quadrilateral", 4, scale=size * np.array([2, 1]), shift=shift)
    K = cellwise(mesh, lambda x: unit * LAYERS[(2 * (x[0] - shift) / size).astype(int)])
    across, along = apost.effective_permeability(mesh, K)
    holds(across, unit / np.mean(1 / LAYERS), 1e-8)
    holds(along, unit * np.mean(LAYERS), 1e-8)

    box = shift + size * np.array([[0.5, 0.25], [1.5, 1.0]])
    along, across = apost.effective_permeability(mesh, K, box=box, axes=(1, 0))
    holds(across, unit / np.mean(1 / LAYERS[1:3]), 1e-8)
    holds(along, unit * np.mean(LAYERS[1:3]), 1e-8)


def test_a_checkerboard_gives_the_geometric_mean():
    """Keller (1964) and Dykhne (1971)."""
    mesh = shuffled("quadrilateral", 2)
    K = cellwise(mesh, lambda x: np.where((x[0] > 0.5) == (x[1] > 0.5), 9.0, 1.0))
    holds(*apost.effective_permeability(mesh, K, axes=[0]), 3, 0.5)
    holds(*apost.effective_permeability(mesh, K, axes=[1], rtol=0.01), 3, 0.0101)


def test_missing_cells_are_impermeable():
    """A strip along x and, apart from it, an island and a dead end."""

    def keep(x):
        return (x[1] < 0.25) | ((x[1] > 0.5) & (x[0] > 0.25) & (abs(x[0] - 0.6) > 0.1))

    mesh = shuffled("quadrilateral", 4, keep=keep)
    along, across = apost.effective_permeability(mesh, cellwise(mesh, lambda x: 8 + 0 * x[0]))
    holds(along, 2, 1e-8)
    assert (across.lower, across.upper, across.guaranteed) == (0, 0, True)


def test_a_mesh_that_misses_a_face_of_the_box():
    across, along = apost.effective_permeability(
        shuffled("quadrilateral", 4), 1.0, box=[[0, 0], [2, 1]]
    )
    assert (across.lower, across.upper, across.guaranteed) == (0, 0, True)
    holds(along, 0.5, 1e-8)


def test_a_diagonal_tensor_on_hexahedra():
    corners = [np.zeros(3), np.array([1.0, 2.0, 5.0])]
    mesh = dmesh.create_box(MPI.COMM_WORLD, corners, (2, 2, 2), dmesh.CellType.hexahedron)
    found = apost.effective_permeability(mesh, np.diag(LAYERS[:3]), method=apost.Mixed(0))
    for interval, k in zip(found, LAYERS[:3], strict=True):
        holds(interval, k, 1e-8)


def test_a_box_that_does_not_fit_is_refused():
    mesh = shuffled("quadrilateral", 4)
    with pytest.raises(ValueError, match="cuts the cell"):
        apost.effective_permeability(mesh, 1.0, box=[[0, 0], [0.6, 1]])
    with pytest.raises(ValueError, match="holds no cell"):
        apost.effective_permeability(mesh, 1.0, box=[[2, 0], [3, 1]])
    with pytest.raises(ValueError, match="lowest and a highest"):
        apost.effective_permeability(mesh, 1.0, box=[[1, 1], [0, 0]])
    with pytest.raises(ValueError, match="axis must be from 0 to 1"):
        apost.effective_permeability(mesh, 1.0, axes=[2])
