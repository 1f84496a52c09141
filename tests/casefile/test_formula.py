import time

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import SELF, box

from apost.casefile.formula import MAX_DEPTH, MAX_LENGTH, check_formula, formula

pytestmark = pytest.mark.serial

VALUES = {
    "2*x^2 + 1": lambda x, y: 2 * x**2 + 1,
    "-x^2 - y - 1 + 1/2": lambda x, y: -(x**2) - y - 0.5,
    "x / 2 / y * 3": lambda x, y: 1.5 * x / y,
    "2^x^2 + x**-1.5 + (x - 5)^3": lambda x, y: 2 ** (x**2) + x**-1.5 + (x - 5) ** 3,
    " sin(pi*x) *\n cos(y) + tan(x)": lambda x, y: np.sin(np.pi * x) * np.cos(y) + np.tan(x),
    "log(x) + ln(y) + sqrt(x) + e^y": lambda x, y: np.log(x * y) + x**0.5 + np.exp(y),
    "atan2(y, x) + min(x, .5) * max(x, y)": lambda x, y: (
        np.arctan2(y, x) + np.minimum(x, 0.5) * np.maximum(x, y)
    ),
    "1e3 if 0.2 < x <= 0.7 and not y > 0.6 else abs(y - 1)": lambda x, y: np.where(
        (x > 0.2) & (x <= 0.7) & (y <= 0.6), 1e3, 1 - y
    ),
    "1 + 9*(x < 0.5 or 2 < 1) - (y > x)": lambda x, y: 1 + 9 * (x < 0.5) - (y > x),
    "\N{MINUS SIGN}2 \N{MULTIPLICATION SIGN} \N{GREEK SMALL LETTER PI}*x": lambda x, y: (
        -2 * np.pi * x
    ),
    "+".join(["x*y"] * 300): lambda x, y: 300 * x * y,
    "sin(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH: lambda x, y: _iterated(np.sin, x),
}  # fmt: skip


def _iterated(function, x):
    for _ in range(MAX_DEPTH):
        x = function(x)
    return x


@pytest.fixture(scope="module")
def mesh():
    return box("triangle", 3, distort=0.2, comm=SELF)


def test_formulas_have_their_values(mesh):
    found = ufl.as_vector([*ufl.SpatialCoordinate(mesh), *(formula(t, mesh) for t in VALUES)])
    expression = fem.Expression(found, np.array([[0.2, 0.3]]), comm=SELF)
    x, y, *columns = expression.eval(mesh, np.arange(18, dtype=np.int32))[:, 0].T
    for (text, expected), column in zip(VALUES.items(), columns, strict=True):
        np.testing.assert_allclose(column, expected(x, y), rtol=1e-12, err_msg=text)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1/2", 0.5), ("-2^2", -4), ("2^3^2", 512), ("1.5E-3", 1.5e-3), ("3 if 1 < 2 else x", 3)],
)
def test_a_formula_without_coordinates_is_a_float(mesh, text, value):
    result = formula(text, mesh)
    assert isinstance(result, float)
    assert result == value


def test_numbers_become_constants(mesh):
    constants = ufl.algorithms.analysis.extract_constants(formula("7*x^2 + 1/4", mesh))
    assert sorted(float(c.value) for c in constants) == [0.25, 7]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "cannot read"),
        ("sin(x", "brackets"),
        ("2x", "2\\*x"),
        ("2 (x + 1)", "product"),
        ("x(1 - x)", "product"),
        ("1,5 * x", "point"),
        ("max(1,5, x)", "takes 2"),
        ("sine(x)", "Did you mean 'sin"),
        ("sin", "is a function"),
        ("t + 1", "unknown name 't'"),
        ("x == 1", "Compare with"),
        ("1 if x else 2", "not a condition"),
        ("x # + 1", "'#'"),
        ("x / (1 - 1)", "zero"),
        ("sqrt(-1)", "finite"),
        ("(-8)^(1/3)", "finite"),
        ("1e999", "finite"),
        ("9^9^9^9", "finite"),
        ("1j", "cannot read"),
        ("True", "cannot hold"),
        ("x.real", "cannot hold"),
        ("x // 2", "cannot hold"),
        ("sin(x=1)", "cannot hold"),
        ("print(1)", "unknown function"),
        ("__import__('os')", "cannot hold"),
        ("lambda: 1", "cannot hold"),
        ("x+" * MAX_LENGTH + "x", "limit"),
        ("-" * (MAX_DEPTH + 1) + "x", "limit"),
        ("-" * 19000 + "x", "limit"),
        ("x*" * 9000 + "x", "limit"),
        ("x<" * 9000 + "x", "limit"),
        ("(" * 5000 + "x" + ")" * 5000, "limit"),
    ],
    ids=lambda text: text[:16],
)
def test_bad_formulas_are_refused_quickly(text, cause):
    begun = time.process_time()
    with pytest.raises(ValueError, match=cause):
        check_formula(text)
    assert time.process_time() - begun < 1


def test_a_plane_has_no_z(mesh):
    check_formula("z")
    with pytest.raises(ValueError, match="no z"):
        formula("z", mesh)
