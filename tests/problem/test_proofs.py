"""Enclosures hold at real and complex points, and proven errors against closed forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from pytest import approx
from scipy.special import erf
from support import DIM, box

from apost.mesh.entities import Entities
from apost.mesh.geometry import Geometry
from apost.mesh.topology import Topology
from apost.proof.balls import FUNCTIONS, OPERATIONS, Ball
from apost.proof.boxes import Boxes
from apost.proof.eigenvalues import least_eigenvalue
from apost.proof.evaluation import Evaluator
from apost.proof.integration import integrate

pytestmark = pytest.mark.serial


def cells_of(mesh):
    topology = Topology(mesh)
    return Entities.of_cells(topology, Geometry(topology))


@pytest.mark.parametrize(
    "name, exponent",
    [(name, None) for name in [*FUNCTIONS, "square", "invert", "multiply"]]
    + [("power", p) for p in (-3, -0.5, 0.3, 2.5, 3, 4)],
)
def test_each_rule_encloses_its_function(name, exponent):
    rng, count = np.random.default_rng(0), 20_000

    def operand():
        low, high = np.sort(rng.normal(size=count) * 3 + rng.normal(size=(2, count)) ** 3, axis=0)
        radius = 10 ** rng.uniform(-3, 1, count)
        x = rng.uniform(low, high)
        return Ball(low, high, radius), x, x + radius * np.exp(7j * rng.random(count))

    operands = [operand() for _ in range(1 + (name == "multiply"))]
    if exponent is not None:
        p = np.array(float(exponent))
        operands.append((Ball(p, p, 0.0), p, p))
    balls, real, moved = zip(*operands, strict=True)
    with np.errstate(all="ignore"):
        ball = OPERATIONS[name].on_balls(*balls).checked()
        value, other = (OPERATIONS[name].at_points(*z) for z in (real, moved))
    defined, slack = np.isfinite(value), 1e-12 * (1 + np.abs(value))
    assert np.all(((ball.low - slack <= value) & (value <= ball.high + slack))[defined])
    bounded = defined & np.isfinite(ball.radius) & (ball.low < ball.high)
    assert bounded.sum() > 500
    assert np.all((np.abs(other - value) <= ball.radius + slack)[bounded])


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_boxes_give_what_dolfinx_gives(cell):
    """For mixed, blocked and Piola-mapped Functions, on a distorted and renumbered mesh."""
    mesh, dim = box(cell, 2, distort=0.15, seed=3), DIM[cell]
    elements = [basix.ufl.element("RT", cell, 2), basix.ufl.element("P", cell, 2, shape=(dim,))]
    w = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(elements)))
    w.x.array[:] = np.random.default_rng(0).normal(size=len(w.x.array))
    (t, v), x, cells = ufl.split(w), ufl.SpatialCoordinate(mesh), cells_of(mesh)
    g = t[0] * v[1].dx(0) + ufl.atan2(x[1] + 1, v[0] - 9) * ufl.CellDiameter(mesh) + w.sub(1)[0]
    evaluator, t = Evaluator(cells, g), np.array([0.2, 0.7])
    found = evaluator.values(Boxes.whole(np.arange(len(cells)), dim), t).reshape(2**dim, -1)
    orders, order = cells.orders
    hats = cells.shape.hats(cells.shape.lattice(t))[0]
    points = np.vstack([hats @ cells.shape.vertices[list(o)] for o in orders])
    expected = cells.sample(g, points).reshape(len(cells), len(orders), -1)
    assert approx(expected[np.arange(len(cells)), order], rel=1e-9) == found.T


@pytest.mark.parametrize("cell", list(DIM))
def test_proven_errors_hold(cell):
    mesh = box(cell, 2, distort=0.1, seed=3)
    x, cells, width = ufl.SpatialCoordinate(mesh), cells_of(mesh), fem.Constant(mesh, 1.0)
    bump = ufl.exp(-sum((t - 0.4) ** 2 for t in x) / width**2)
    for width.value, rtol in [(1.0, 1e-3), (0.2, 1e-2), (0.2, 1e-10), (1e-3, 1e-5)]:
        w = float(width.value)
        true = (w * np.sqrt(np.pi) / 2 * (erf(0.6 / w) + erf(0.4 / w))) ** DIM[cell]
        found = integrate(cells, bump * cells.measure, 2, rtol=rtol)
        assert not found.obstacle
        relaxed = 100 if DIM[cell] == 3 and rtol < 1e-9 else 1  # it would take too many points
        assert abs(found.values.sum() - true) <= found.error.sum() <= 2.01 * relaxed * rtol * true


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_polynomial_divisor(cell):
    mesh = box(cell, 2, seed=3)
    cells, k = cells_of(mesh), 1e-3 + ufl.SpatialCoordinate(mesh)[0]
    for rtol in (0.02, 1e-8):
        found = integrate(cells, cells.measure / k, 2, rtol=rtol, divisors=[k])
        assert abs(found.values.sum() - np.log(1001)) <= found.error.sum() <= 15 * rtol


def test_the_least_eigenvalue_of_a_turning_tensor():
    mesh = box("triangle", 3, distort=0.2, seed=1)
    x, y = ufl.SpatialCoordinate(mesh)
    turn = ufl.as_vector([ufl.cos(x * y), ufl.sin(x * y)])
    found = least_eigenvalue(cells_of(mesh), ufl.Identity(2) + 100 * ufl.outer(turn, turn))
    assert np.all((found.proven > 0.96) & (found.proven <= 1))
