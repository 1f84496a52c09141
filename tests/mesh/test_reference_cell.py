"""A rank may have nothing to do, and a Basix that checks its bounds aborts on no points."""

import basix
import numpy as np
import pytest

from apost.mesh.reference import reference_cell

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("name", ["interval", "triangle", "quadrilateral"])
def test_basix_is_never_given_no_points(name, monkeypatch):
    def checked(function):
        def call(*arguments):
            assert len(arguments[-1])
            return function(*arguments)

        return call

    for owner, attribute in (
        (basix, "tabulate_polynomials"),
        (basix.finite_element.FiniteElement, "tabulate"),
    ):
        monkeypatch.setattr(owner, attribute, checked(getattr(owner, attribute)))
    cell = reference_cell(name)
    assert cell.polynomials(2, np.zeros((0, 5, cell.dim))).shape == (0, 5, cell.dimension(2))
    assert cell.hats(np.zeros((0, cell.dim))).shape == (1 + cell.dim, 0, len(cell.vertices))
