"""Random problems with every kind of term, whose u is a polynomial on each side of x = 1/2.

NumPy derives all data from its coefficients, and hands them over as Functions. So the true values
owe nothing to UFL or to apost, and all cases share a few compiled forms.
"""

import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import polynomial
from wide_cases import DIRICHLET, INSIDE, NEUMANN, ROBIN

import apost
from apost.mesh.curved import map_element

DEGREE = 4


class Polynomials:
    """Arrays of coefficients in x - 1/2, y and z of the unit box, placed as `placed` says."""

    def __init__(self, placed):
        self.placed, self.dim = placed, placed.dim
        self.powers = np.indices([DEGREE + 1] * self.dim)

    def random(self, rng, degree, *, of_x=True):
        used = (self.powers.sum(axis=0) <= degree) & (of_x | (self.powers[0] == 0))
        return rng.standard_normal(used.shape) * used

    def constant(self, value):
        return np.multiply.outer(value, self.powers.sum(axis=0) == 0)

    def derivative(self, p, axis):
        return np.roll(p * self.powers[axis], -1, axis) / self.placed.sides[axis]

    def gradient(self, p):
        return np.array([self.derivative(p, axis) for axis in range(self.dim)])

    def integral(self, p, half, axis=None, end=None):
        """Over the left (0) or right (1) half of the box; or over that half's side on this axis."""
        limits = [(half / 2 - 0.5, half / 2)] + [(0, 1)] * (self.dim - 1)
        for i, (low, high) in enumerate(limits):
            if i == axis:
                p = polynomial.polyval((low, high)[end], p)
            else:
                antiderivative = polynomial.polyint(p, lbnd=low)
                p = self.placed.sides[i] * polynomial.polyval(high, antiderivative)
        return float(p)

    def function(self, halves):
        """The DG Function of a pair of polynomials, or of vectors of them."""
        mesh, halves = self.placed.mesh, np.array(halves)
        shape = halves.shape[1 : -self.dim]
        function = fem.Function(fem.functionspace(mesh, ("DG", DEGREE, shape or None)))
        space, geometry = function.function_space, mesh.geometry
        hats = map_element(mesh).tabulate(0, space.element.interpolation_points)[0, :, :, 0]
        vertices = (
            geometry.x[geometry.dofmaps[0], : self.dim] - self.placed.offset
        ) / self.placed.sides
        x = hats @ vertices - np.eye(self.dim)[0] / 2
        monomials = (x[..., None] ** self.powers.reshape(self.dim, -1)).prod(axis=2)
        own = halves.reshape(2, -1, self.powers[0].size)[1 * (x[..., 0].mean(axis=1) > 0)]
        function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list] = monomials @ own.mT
        return function


def problem(rng, placed, inside):
    """The problem; its u; a quantity and its true value; and its sizes in words."""
    assert inside in INSIDE
    P, dim, mesh, constant = Polynomials(placed), placed.dim, placed.mesh, placed.constant
    conductance = placed.K / placed.sides[0]  # the unit of alpha and of 1 / R

    def size(decades):
        return 10 ** (rng.uniform(-1, 1) * rng.choice([1, decades]))

    T = placed.tensor(rng, rng.choice([0, 0, 1, 4]))
    k = np.array([1, 10.0 ** (rng.choice([0, 1, 3, 6, 9, 12]) * rng.choice([-1, 1]))])
    c = size(6) * (rng.random(2) < 0.7) * (rng.random() < 0.25) * placed.K / placed.length**2
    alpha, R, has_gravity = size(6) * conductance, size(8) / conductance, rng.random() < 0.15
    g = has_gravity * rng.standard_normal(dim) * placed.u / placed.length

    # On the plane, u has the values a and the flux q across it. Both differ between its two sides.
    profile, across = (placed.u * P.random(rng, DEGREE - 1, of_x=False) for _ in range(2))
    a, q = (
        np.array([profile, profile]),
        np.array([across, across]) * min(conductance * k.min(), 1 / R),
    )
    if inside == "barrier":
        a[1] -= R * q[0]
    elif inside == "seal":
        a[1], q = a[1] - across, 0 * q
    elif inside in ("river", "electrode"):
        q[1] *= rng.uniform(-1, 1)
    u, flux = [], []
    for half in (0, 1):
        driven = np.tensordot(T.value[0], P.gradient(a[half]) - P.constant(g), 1)
        slope = -placed.sides[0] * (q[half] / k[half] + driven) / T.value[0, 0]
        bulge = placed.u * 10 ** rng.uniform(-2, 1) * P.random(rng, DEGREE - 2)
        bulge /= k[half] / k.min() if rng.random() < 0.7 else 1  # as where one flow passes both
        u.append(a[half] + np.roll(slope, 1, 0) + np.roll(bulge, 2, 0))
        flux.append(-k[half] * np.tensordot(T.value, P.gradient(u[half]) - P.constant(g), 1))
    # The level is added apart, so that its round-off does not enter the true flux.
    true_potential = P.function(u) + constant(placed.level)
    u = np.array(u) + P.constant(placed.level)
    f = [sum(P.derivative(flux[h][i], i) for i in range(dim)) + c[h] * u[h] for h in (0, 1)]

    kinds = rng.choice([DIRICHLET, NEUMANN, ROBIN][: 2 + (rng.random() < 0.35)], (dim, 2))
    if inside == "seal":  # each half needs a part that fixes u
        kinds[0] = rng.choice([DIRICHLET, ROBIN], 2)
    exact, outflow = P.function(u), ufl.dot(P.function(flux), ufl.FacetNormal(mesh))
    plane, transfer = apost.Interior(placed.plane(0, 0.5)), constant(alpha)
    dirichlet = {DIRICHLET: exact} if DIRICHLET in kinds else {}
    robin = {ROBIN: (transfer, exact - outflow / transfer)} if ROBIN in kinds else {}
    if inside == "river":
        bed = a[0] + P.constant(placed.level) - (q[0] - q[1]) / alpha
        robin[plane] = transfer, P.function([bed, bed])
    if inside == "electrode":
        dirichlet[plane] = exact
    resistance = {"barrier": R, "seal": np.inf}.get(inside)
    stated = apost.Problem(
        mesh,
        placed.by_side(*k) * T,
        P.function(f),
        dirichlet or None,
        outflow,
        placed.tags(kinds),
        reaction=placed.by_side(*c) if c.any() else 0.0,
        gravity=g if has_gravity else None,
        robin=robin or None,
        barriers=None if resistance is None else {plane: resistance},
    )

    quantity, value = _quantity(rng, P, kinds, u, flux, floating=stated.data().floating)
    sizes = f"contrast {k[1]:.0e}, c {c[0]:.0e} and {c[1]:.0e}, alpha {alpha:.0e}, R {R:.0e}"
    return (
        stated,
        true_potential,
        quantity,
        value,
        f"{sizes}, sides {kinds.ravel()}" + ", gravity" * has_gravity,
    )


def _quantity(rng, P, kinds, u, flux, *, floating):
    """The flow through the Robin sides of the box, or the mean of u over its left half."""
    if ROBIN in kinds and rng.random() < 0.7:
        return apost.FlowRate(ROBIN), sum(
            (2 * end - 1) * P.integral(flux[half][axis], half, axis, end)
            for axis, end in zip(*np.nonzero(kinds == ROBIN), strict=True)
            for half in ((end,) if axis == 0 else (0, 1))
        )
    left, right = (2 * P.integral(u[half], half) / P.placed.sides.prod() for half in (0, 1))
    region = apost.MeanPotential(lambda x: P.placed.unit(x, 0) < 0.5 + 1e-8)
    return region, (left - right) / 2 if floating else left
