"""The Poincare and trace constants of each cell, for the energy |K^1/2 grad v|.

`docs/theory.md` derives them. Lengths are measured in the metric of K^-1, for a constant matrix
that is no more than K anywhere in the cell. A cell that is not known to be convex takes the
constants of a model, the unit cube or the regular simplex, through its map.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, reduce
from itertools import combinations, islice

import numpy as np
import ufl
from ufl.core.expr import Expr

from apost.mesh.geometry import Geometry
from apost.mesh.quadrature import is_cellwise_constant
from apost.mesh.reference import ReferenceCell
from apost.parallel import Array, anywhere
from apost.problem import Data
from apost.problem.permeability import Permeability, factors
from apost.proof.eigenvalues import least_eigenvalue
from apost.spaces.memo import memoised

#: The first zero of Bessel's J_1. It takes the place of pi on a triangle.
_J_11 = 3.8317
#: A weight is tried where K in a vertex exceeds its least value in the cell by this factor.
_STRONG = 4
#: A map is degenerate where its element of volume or area falls to this share of its greatest.
_DEGENERATE = 1e-6


class Constants:
    """The constants of the owned cells. Nothing here is collective.

    Args:
        geometry: The cells.
        K: The range of K on them.
        best: Whether each cell takes the best of its proven constants. Otherwise a convex cell
            takes those of the literature, from its diameter and K's least eigenvalue.
    """

    def __init__(self, geometry: Geometry, K: Permeability, *, best: bool) -> None:
        self._geometry, self._cell, self._best = geometry, geometry.cell, best
        self._least, self._anisotropy = K.least, K.anisotropy if best else None
        self._cone = self._cell.dim * (1 / np.pi + 2 / self._cell.dim) / np.pi

    def _products(self, a: Array, b: Array) -> Array:
        """a . K^-1 b, for one pair of vectors in each cell."""
        if self._anisotropy is not None:
            b = np.einsum("cij,cj->ci", self._anisotropy, b)
        return np.einsum("ci,ci->c", a, b) / self._least

    @cached_property
    def _squared_diameters(self) -> Array:
        if self._anisotropy is None:
            return self._geometry.diameters**2 / self._least
        x = self._geometry.vertices
        chords = (x[:, i] - x[:, j] for i, j in combinations(range(x.shape[1]), 2))
        return reduce(np.maximum, (self._products(chord, chord) for chord in chords))

    def _squared_norms(self, J: Array) -> Array:
        """A bound on |K^-1/2 J|^2, for one matrix in each cell."""
        columns = J.transpose(2, 0, 1)
        gram = np.array([[self._products(a, b) for b in columns] for a in columns])
        if self._cell.is_simplex:
            return np.linalg.eigvalsh(gram.T)[:, -1]
        return np.abs(gram).sum(axis=1).max(axis=0)  # Gershgorin's circles, exact on a box

    @cached_property
    def _through_the_map(self) -> Array:
        """m^2 / a, for the largest norm m and the least determinant a of the Jacobian.

        The norm is that of the map from the model, and the determinant that of the map from the
        reference cell. It is infinite for cells that do not take the constants of the model.
        """
        geometry, cell = self._geometry, self._cell
        usable = ~geometry.convex | (self._best and not cell.is_simplex)
        if not usable.any():
            return np.full(len(usable), np.inf)
        hull: Iterable[Array] = islice(
            geometry.maps.jacobian_hull(), 1 if geometry.affine else None
        )
        if cell.is_simplex:
            hull = (J @ np.linalg.inv(_to_regular(cell)) for J in hull)
        squares = reduce(np.maximum, map(self._squared_norms, hull))
        low, high = geometry.determinant_range
        usable &= low > high * np.where(geometry.convex, _DEGENERATE, 100 * geometry.shape_noise)
        return np.divide(squares, low, out=np.full_like(low, np.inf), where=usable)

    @cached_property
    def unproven(self) -> Array:
        """The cells whose constants are only plausible: those in which det J may vanish."""
        return ~self._geometry.convex & np.isinf(self._through_the_map)

    def _better(self, convex: Array, mapped: Array, cells: Array | slice) -> Array:
        plausible = (self._geometry.convex | self.unproven)[cells]
        return np.sqrt(np.minimum(np.where(plausible, convex, np.inf), mapped))

    def poincare(self, *, weighted: bool = False) -> Array:
        """C with |v - c|_T <= C |K^1/2 grad v|_T, for some constant c.

        If `weighted`, it also holds with the exponential of an affine function of the reference
        coordinates as a weight in both norms.
        """
        triangle = self._best and self._cell.name == "triangle" and not weighted
        eigenvalue = (_J_11 if triangle else np.pi) ** 2
        mapped = self._through_the_map * self._geometry.determinant_range[1] / eigenvalue
        if weighted and not self._cell.is_simplex:
            return np.sqrt(mapped)
        return self._better(self._squared_diameters / eigenvalue, mapped, slice(None))

    def trace(self, cells: Array, facets: Array) -> Array:
        """C with |v - c|_F <= C |K^1/2 grad v|_T on each of these sides, for some constant c."""
        geometry, cone = self._geometry, self._cone
        height = geometry.heights(cells, facets).max(axis=1)
        convex = cone * self._squared_diameters[cells] / height
        # The height of the regular simplex is the ratio of its determinant to that of its facet,
        # and so cancels when volumes and areas are those of the reference cell.
        model = cone if self._cell.is_simplex else 1 / 3
        _, areas = geometry.maps.area_element_range(cells, facets)
        return self._better(convex, model * self._through_the_map[cells] * areas, cells)

    @cached_property
    def side(self) -> Array:
        """D with (the mean of (v - m)^2 over a reference facet)^1/2 <= D |K^1/2 grad v|_T.

        It serves all facets but the `degenerate` ones; on an affine one it is `trace` / area^1/2.
        m is the mean of v over the reference cell; where the model's constants are not at hand,
        over the cell itself.
        """
        geometry, cell = self._geometry, self._cell
        if cell.is_simplex:  # a height times its facet's area is dim times the volume
            convex = self._cone * self._squared_diameters / (cell.dim * geometry.volumes)
            mapped = self._cone * self._through_the_map / cell.facet.volume
            return np.sqrt(np.where(np.isinf(mapped), convex, mapped))
        result = np.sqrt(self._through_the_map / 3)
        without_model = np.isinf(result)
        cells, facets = np.nonzero(without_model[:, None] & ~self.degenerate)
        areas, _ = geometry.maps.area_element_range(cells, facets)
        result[without_model] = 0
        np.maximum.at(result, cells, self.trace(cells, facets) / np.sqrt(areas))
        return result

    @cached_property
    def degenerate(self) -> Array:
        """The mask of the sides for which neither the model nor the area element gives `side`."""
        found = np.zeros((len(self._least), len(self._cell.facets)), bool)
        if not self._cell.is_simplex:
            cells, facets = np.nonzero(np.isinf(self._through_the_map)[:, None] & ~found)
            least, greatest = self._geometry.maps.area_element_range(cells, facets)
            collapsed = 1e-12 * self._geometry.diameters[cells] ** (self._cell.dim - 1)
            found[cells, facets] = ~(least > _DEGENERATE * greatest + collapsed)
        return found

    @cached_property
    def between_means(self) -> Array:
        """A bound on |the mean of v over T - that over the reference cell| / |K^1/2 grad v|_T.

        It is zero where the two are the same, and where no constant refers to the second.
        """
        geometry = self._geometry
        if geometry.affine:
            return np.zeros(len(geometry.volumes))
        squares = self._through_the_map * geometry.determinant_range[1] / geometry.volumes
        return np.sqrt(np.where(np.isinf(squares), 0, squares)) / np.pi


def constants_of(data: Data, *, best: bool = True) -> Constants:
    """The `Constants` of these data. A problem and its adjoint share them."""
    return _constants(data.permeability, data.geometry, best)


@memoised
def _constants(K: Permeability, geometry: Geometry, best: bool) -> Constants:
    return Constants(geometry, K, best=best)


def _to_regular(cell: ReferenceCell) -> Array:
    """The matrix that maps the reference simplex to the regular one with edges of length one."""
    return np.linalg.cholesky((np.eye(cell.dim) + 1) / 2).T


@memoised
def log_affine_weight(data: Data) -> tuple[Expr, Array] | None:
    """A weight w such that K is no less than w times the matrix of `Constants`; and its minima.

    Its logarithm is affine on the reference cell, and follows that of K's scalar factor. It is None
    unless that factor varies strongly in some cell. Collective.
    """
    K, cell, cells = data.permeability, data.cell, data.all_cells
    scalar, _ = factors(data.K)
    if K.constant or K.reason or is_cellwise_constant(scalar):
        return None
    values = cells.sample(scalar, cell.inside(cell.vertices, 1e-4))
    if not anywhere(data.comm, values > _STRONG * K.scalar[:, None]):
        return None
    affine = np.column_stack([np.ones(len(cell.vertices)), cell.vertices])
    logarithms = np.log(values)
    at_vertices = logarithms @ affine @ np.linalg.pinv(affine)
    fit = data.spaces.write("DG", 1, at_vertices, "fit")
    share = least_eigenvalue(cells, ufl.exp(ufl.ln(scalar) - fit)).proven.clip(min=1e-100)
    factor = data.spaces.cellwise(share / K.scalar, "factor")
    return factor * ufl.exp(fit), share / K.scalar * np.exp(at_vertices.min(axis=1))
