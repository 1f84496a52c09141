import os
from itertools import combinations

import numpy as np
import pytest
import ufl
from dolfinx import fem
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from mpl_toolkits.mplot3d.proj3d import proj_transform
from support import WORLD, box, cellwise, left, right

import apost
from apost import plot
from apost.io import Grid
from apost.plot.view import View

pytestmark = pytest.mark.ranks


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def function(mesh, degree, values):
    u = fem.Function(fem.functionspace(mesh, ("DG", degree)))
    u.interpolate(values)
    return u


def greys(ax, points):
    """On all ranks, how light the first rank's picture is at these points."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    i, j = ax.transData.transform(points).astype(int).T
    return WORLD.bcast(np.asarray(canvas.buffer_rgba())[::-1][j, i, 0] / 255)


def area(triangles):
    (a, b), (c, d) = np.moveaxis(triangles[:, 1:, :2] - triangles[:, :1, :2], 0, 2)
    return WORLD.bcast(np.abs(a * d - b * c).sum() / 2)


@pytest.fixture(scope="module")
def solution():
    mesh = box("quadrilateral", 4, seed=2, partition="scattered")
    K = cellwise(mesh, lambda x: 10 ** (x[0] * x[1]))
    problem = apost.Problem(mesh, K, dirichlet={left: 1.0, right: 0.0})
    return apost.solve(problem, apost.MHM((2, 1), skeleton_level=1))


@pytest.mark.parametrize(
    ("cell", "plane"),
    [
        ("triangle", None),
        ("quadrilateral", None),
        ("tetrahedron", ("z", 0.3)),
        ("hexahedron", ("z", 1.0)),
    ],
)
def test_pixels_show_the_field_within_cells(cell, plane):
    def bump(x):
        return 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * (0.5 + x[0] / 2) - 0.1 * x[2]

    u = function(box(cell, 2, seed=0, partition="scattered"), 5, bump)
    ax = plot.field(u, cmap="gray", limits=(-0.1, 0.9), plane=plane)
    points = np.random.default_rng(0).uniform(0.05, 0.95, (5000, 2))
    expected = bump([*points.T, plane[1] if plane else 0]) + 0.1
    np.testing.assert_allclose(greys(ax, points), expected, atol=0.03)


def test_logarithmic_colours_keep_jumps():
    K = cellwise(box("quadrilateral", 3), lambda x: 1e-15 * 100 ** np.floor(3 * x[0]))
    ax = plot.field(K, log=True, cmap="gray")
    found = greys(ax, [(x, 0.5) for x in (0.31, 0.35, 0.65, 0.69)])
    np.testing.assert_allclose(found, [0, 0.5, 0.5, 1], atol=0.01)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_slices_and_boundaries_are_covered_once(cell):
    mesh = box(cell, 2, seed=3, partition="scattered")
    mesh.geometry.x[:] += 7e6
    k = cellwise(mesh, lambda x: x[0])
    for level in (0.0, 0.5, 0.7, 1.0):
        assert area(View(mesh, ("x", 7e6 + level)).triangles(k)) == pytest.approx(1)
    view = View(mesh, None)
    assert area(view.triangles(k)) == pytest.approx(np.abs(view.frame[2]).sum(), rel=1e-3)
    assert WORLD.bcast(len(plot.mesh(mesh).collections[0].get_paths())) in (12, 24)


def test_the_skeleton_and_the_ends_of_its_segments(solution):
    drawn = WORLD.bcast([line.get_xydata() for line in plot.skeleton(solution).lines])
    assert set(drawn[0][np.isfinite(drawn[0][:, 0]), 0].round(12)) == {0.5}
    assert set(map(tuple, drawn[1].round(12))) == {(0.5, 0), (0.5, 0.5), (0.5, 1)}


def test_the_skeleton_in_space():
    problem = apost.Problem(box("hexahedron", 2), dirichlet={left: 1.0, right: 0.0})
    solution = apost.solve(problem, apost.MHM((2, 1, 1), degree=0))
    ends = WORLD.bcast(plot.skeleton(solution, plane=("y", 0.2)).lines[-1].get_xydata())
    np.testing.assert_allclose(sorted(map(tuple, ends), key=sum), [(0.5, 0), (0.5, 1)], atol=1e-9)
    outcrop = WORLD.bcast(plot.skeleton(solution).lines[0].get_xydata())
    assert len(np.unique(outcrop[np.isfinite(outcrop[:, 0])].round(9), axis=0)) == 5


def test_overview_is_saved(solution, tmp_path):
    path = WORLD.bcast(tmp_path) / "pictures" / "overview.png"
    figure = plot.overview(solution, apost.estimate(solution))
    titles = [ax.get_title().split()[0] for ax in figure.axes]
    assert titles == ["permeability", "potential", "flux", "error", "skeleton"]
    assert WORLD.bcast((figure.axes[2].collections[-1].U > 0).all() if WORLD.rank == 0 else None)
    plot.save(figure, path, dpi=40)
    assert pyplot.imread(path).std() > 0.1
    assert not pyplot.get_fignums()
    with pytest.raises(ValueError, match="not supported"):
        plot.save(figure, path.with_suffix(".nothing"))
    assert os.listdir(path.parent) == ["overview.png"]


def test_convergence_gives_the_slope():
    history = [{"unknowns": 4**i, "bound": 3 / 2**i} for i in range(5)]
    ax = plot.convergence(history)
    plot.convergence(x=[1, 2, 4], y=[0, 4, 16], ax=ax, label="mine")
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["bound (slope -0.50)", "mine (slope 2.00)"]
    with pytest.raises(ValueError, match="no 'error'"):
        plot.convergence(history, y="error")


def test_zero_fields_and_odd_names_are_drawn():
    zero = cellwise(box("triangle", 1), lambda x: 0 * x[0])
    zero.name = r"$\no{$"
    for log in (False, True):
        assert greys(plot.field(zero, log=log, cmap="gray"), [(0.3, 0.6)]) < 0.6


def test_bad_requests_fail_on_all_ranks():
    k = cellwise(box("triangle", 2), lambda x: x[0] - 0.5)
    for value, options, cause in [
        (1.0, {}, "not float"),
        (k * ufl.Identity(2), {}, "component"),
        (k, {"log": True}, "negative"),
        (k, {"limits": (1, 0)}, "ascending"),
        (k, {"cmap": "nothing"}, "nothing"),
        (k, {"plane": ("z", 0)}, "three dimensions"),
        (cellwise(box("hexahedron", 1), lambda x: x[0]), {"plane": ("z", 2)}, "misses"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            plot.field(value, **options)


@pytest.mark.parametrize("depth", [False, True])
def test_a_flat_body_is_stretched_and_seen_from_above(depth):
    k = np.array([1.0, 2])[:, None, None] * np.ones((2, 2))
    data = Grid(k, cell_size=(500, 500, 5)).create_mesh()
    view = View(data.mesh, None, depth=depth)
    triangles = view.triangles(data.K)
    assert view.exaggeration == 20
    section = plot.field(data.K, plane=("y", 100), exaggeration=30, depth=depth)
    assert (section.get_aspect(), section.yaxis_inverted()) == (pytest.approx(30), depth)
    assert not plot.mesh(data.mesh, plane=("z", 1), depth=depth).yaxis_inverted()
    if WORLD.rank == 0:  # the layer on top shows its lid, and so more triangles
        assert np.median(triangles[..., 3]) == (1 if depth else 2)
        assert np.ptp(triangles[..., 1]) == pytest.approx(1000 * 0.6041 + 200 * 0.8988)


def test_common_limits_hold_all_fields_on_every_rank():
    coarse, fine = box("quadrilateral", 1), box("triangle", 3)
    first, second = function(coarse, 1, lambda x: 1 + x[0]), function(fine, 1, lambda x: 5 * x[1])
    assert plot.common_limits(first, second) == pytest.approx((0, 5), abs=1e-4)
    zero = function(fine, 0, lambda x: 0 * x[0])
    assert plot.common_limits(first, zero, log=True) == pytest.approx((1, 2), abs=1e-4)
    with pytest.raises(TypeError, match="at least one"):
        plot.common_limits()


def test_a_surface_rises_with_its_field():
    u = function(box("quadrilateral", 2), 0, lambda x: 1.0 * (x[0] > 0.5))
    ax = plot.surface(u, cmap="gray", limits=(-1, 3))
    ax.figure.draw_without_rendering()
    tops = proj_transform([0.25, 0.75], [0.3, 0.3], [0, 1], ax.get_proj())[:2]
    assert greys(ax, np.transpose(tops)) == pytest.approx([0.25, 0.5], abs=0.01)
    with pytest.raises(TypeError, match="projection"):
        plot.surface(u, ax=plot.subplots()[1])
    with pytest.raises(ValueError, match="in the plane"):
        plot.surface(function(box("hexahedron", 1), 0, lambda x: x[0]))


@pytest.mark.parametrize("last", [3e3, 2e4, 9e4, 1e7])
def test_legends_and_labels_cover_nothing(last):
    ax = plot.convergence(x=[1e3, 2e3], y=[2, 1], label="short")
    plot.convergence(x=[1e3, last], y=[1, 2], ax=ax, label="long").set_xlabel("unknowns")
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y1 < ax.xaxis.label.get_window_extent().y0
    labels = [label for label in ax.get_xticklabels(which="both") if label.get_text()]
    boxes = [label.get_window_extent() for label in labels]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_wells_are_marked_at_their_tops():
    wells = [
        apost.Well((0.2, 0.4, (0.5, 7)), 1e-3, rate=1.0, name="$in"),
        apost.Well((0.7, 0.4), 1e-3, potential=0.0),
    ]
    ax = plot.wells(apost.Problem(box("hexahedron", 2), wells=wells), plane=("y", 0.1), depth=True)
    ax.figure.draw_without_rendering()
    marks = {line.get_marker(): line.get_xydata()[0] for line in ax.lines}
    assert [*marks["v"], *marks["o"]] == pytest.approx([0.2, 0.5, 0.7, 0], abs=1e-8)
    assert [text.get_text() for text in ax.texts] == ["$in"]
