"""Headers and coordinates are understood or refused, and never taken for permeability."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import data_file

from apost.io import read_permeability

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

K = np.arange(20).reshape(4, 5) + 100.5
J, I = np.indices(K.shape)  # noqa: E741
X, Y = 1005 + 10 * I, 52 + 4 * J
ESRI = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 2.5\nNODATA_value 1e30\n"
ESRI += "1e30 8 9.5\n1 2 3\n"
MODFLOW = "INTERNAL FACTOR 0.5 IPRN 0\n14 16 19\n2 4 6\n"
GSLIB = "a realization\n1\nperm\n1\n2\n3\n7\n8\n9.5\n"
SMALL = [[1, 2, 3], [7, 8, 9.5]]
SAVED = [
    str.encode,
    lambda text: text.encode("utf-8-sig"),
    lambda text: text.replace("\n", " \r\n\r\n").encode("utf-16"),
    lambda text: text.upper().replace(" ", "\t").strip(),
    lambda text: text.replace(" ", ","),
    lambda text: text.replace(" ", ";").replace(".", ","),
]


def lines(heading, *columns, order=slice(None), delimiter=","):
    rows = np.stack([np.ravel(column) for column in columns], axis=1)[order]
    return heading + "".join("\n" + delimiter.join(f"{v:g}" for v in row) for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        lines("Easting,Northing,Kh", X, Y, K),
        lines("K (m/d);Y [m];X_m", K, Y, X, order=np.arange(20) * 7 % 20, delimiter=";"),
        lines("Permeability of a layer\nx y perm\nm m mD", X, Y, K, delimiter=" "),
        lines("# x y k", X, Y, K, delimiter=" "),
        lines("Points\n3\nx\ny\nperm", X, Y, K, delimiter=" "),
    ],
    ids=range(5),
)
def test_a_list_of_centres(read, text):
    grid = read(text)
    assert_array_equal(grid.kx, K)
    assert_allclose([*grid.origin, grid.cell_size[0][0], grid.cell_size[1][0]], [1000, 50, 10, 4])


@pytest.mark.parametrize(
    "text, message",
    [
        (lines("row,col,hk", J + 1, I + 1, K), None),
        (lines("i,j,k", I, J, K, order=slice(None, None, -1)), None),
        (lines("", J + 1, I + 1, K), "taken for row, column, perm"),
        (lines("", I, J, K), "taken for column, row, perm"),
        (lines("", X, Y, K, delimiter=" "), "taken for x, y, perm"),
        (lines("X,Y,Z", X, Y, K), "'Z' is taken for the permeability"),
        (lines("x,y,poro,kx,kz", X, Y, 0 * K, K, 2 * K), "not used: 'poro', 'kz'"),
        (lines("x,y,k", 2.0**I, Y, K), "unevenly spaced"),
    ],
    ids=range(8),
)
def test_what_is_assumed_of_a_list_is_told(read, text, message):
    with pytest.warns(UserWarning, match=message) if message else warnings.catch_warnings():
        assert_array_equal(read(text).kx, K)


def test_a_list_in_three_dimensions_with_absent_cells(read):
    k = np.random.default_rng(0).integers(1, 99, (3, 4, 5))
    layer, j, i = np.indices(k.shape) + 1
    for heading, place in (("i,j,k", (i, j, layer)), ("x,y,depth", (2 * i, 3 * j, 5 * layer))):
        grid = read(lines(heading + ",Kh,Kv", *place, k, k / 2, order=slice(1, None)))
        assert (grid.shape, grid.active.sum(), grid.depth) == ((5, 4, 3), 59, True)
        for found, wanted in ((grid.kx, k), (grid.ky, k), (grid.kz, k / 2)):
            assert_array_equal(found.ravel()[1:], wanted.ravel()[1:])


def test_columns_without_coordinates(read):
    grid = read(lines("Kh,Kv", K, K / 10), (5, 4))
    assert_allclose([grid.kx, grid.ky], [K, K / 10])
    with pytest.warns(UserWarning, match="not used: 'first'"):
        assert_array_equal(read(lines("first,second", -K, K), (5, 4), column="second").kx, K)


@pytest.mark.parametrize("heading, shape", [("V1,V2,V3", None), ("west,mid,far", (3, 2))])
def test_labels_above_the_rows_of_a_grid(read, heading, shape):
    assert_array_equal(read(lines(heading, *np.transpose(SMALL)), shape).kx, SMALL)


@pytest.mark.parametrize("save", SAVED)
def test_rasters_however_saved(read, save):
    esri = read(save(ESRI))
    assert_array_equal(np.where(esri.active, esri.kx, 7), SMALL)
    assert (esri.active.sum(), list(esri.origin), esri.cell_size[1][0]) == (5, [100, 200], 2.5)
    assert_array_equal(read(save(MODFLOW), (3, 2)).kx, SMALL)
    assert_array_equal(read(save(GSLIB.replace("9.5", "9")), (3, 2)).kx, np.floor(SMALL))


def test_a_raster_keeps_its_place_in_a_box_and_a_mesh(read):
    grid = read(ESRI.replace("llcorner", "llcenter")).box(x=(2, 3))
    x = grid.create_mesh().mesh.geometry.x
    assert x[:, 0].min(initial=101.25) == 101.25 and x[:, 1].max(initial=203.75) == 203.75
    assert str(grid) == (
        "an ESRI raster, first row north; 2 x 2 cells of 2.5 x 2.5, 4 active; K 2 to 9.5"
    )


def test_modflow_layers_and_older_records(read):
    with pytest.warns(UserWarning, match="If rows wrap"):
        assert_array_equal(read(f"k LAYERED\n{MODFLOW}CONSTANT 4\n").kx, [SMALL, [[4] * 3] * 2])
    for record in ("INTERNAL 0.5 (FREE) -1 #hk", "        11       0.5(4E12.4)   -1"):
        assert_array_equal(read(f"{record}\n14 16 19 2\n4 6\n", (3, 2)).kx, SMALL)


def test_gslib_headers_that_tell_the_grid(read):
    sgems = read(GSLIB.replace("realization", "grid (3x1x2)").replace("9.5", "-9966699"))
    assert (sgems.shape, sgems.active.sum(), sgems.depth) == ((3, 1, 2), 5, False)
    grid = read(GSLIB.replace("\n1\nperm", "\n1 3 2 1 5 1 0 10 2 1 1\nperm"))
    assert_array_equal(grid.kx, SMALL)
    assert_allclose([*grid.origin, grid.cell_size[0][0], grid.cell_size[1][0]], [0, 0, 10, 2])


@pytest.mark.parametrize(
    "content, message",
    [
        (lines("Kh,Kv", K, K), "list 20 cells. Give the shape"),
        (lines("sand,shale", K, K), "none of the columns 'sand', 'shale'"),
        (lines("x,y,logk", X, Y, K), "none of the columns"),
        (lines("x,y,k,perm", X, Y, K, K), "mean the same"),
        (lines("depth,k", X, K), "one alone is a coordinate"),
        (lines("x,y,k", X, Y, K, order=[*range(20), 0]), r"\(1005.0, 52.0\) is listed twice"),
        (lines("x,y,k", np.sin(K), np.cos(K), K), "does not follow a grid"),
        (lines("row,col,k", 10**9 * J, I, K), "does not follow a grid"),
        (lines("x,y,k", X, K), "3 headings, but 2 columns"),
        ("scale = 0.001\n1 2 3 4\n5 6 7 8\n", "may change their meaning"),
        ("log10 permeability\n1 2 3\n5 6 7\n", "may change their meaning"),
        (ESRI + "4 5 6\n", "9 values, but ncols x nrows is 6"),
        (ESRI.replace("cellsize 2.5\n", ""), "needs a cellsize"),
        (ESRI.replace("1e30\n", "1e30\nrotation 30\n"), "'rotation 30' is not understood"),
        (ESRI.replace("ncols 3", "ncols 999999999"), "limit"),
        (MODFLOW.replace("IPRN", "SHIFT"), "not understood"),
        ("INTERNAL 1 (3E12.4) 0\n1 2 3\n4 5 6\n", "may not be the grid's rows"),
        ("OPEN/CLOSE k.ref FACTOR 2\n", "in another file"),
        ("BEGIN griddata\nicelltype\nCONSTANT 0\nk\n" + MODFLOW, "save the conductivity's array"),
        (GSLIB, "list 6 cells. Give the shape"),
        (GSLIB.replace("realization", "(99999x99999x9)"), "limit"),
        ("DSAA\n2 2\n10 20\n10 20\n5 5\n5 5\n5 5\n", "a Surfer grid"),
        (b"\0\0\0\x10FILEHEAD\0\0\0dINTE", "EGRID"),
        (b"II*\0\x08\0", "GeoTIFF"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_what_is_not_understood_is_refused_on_all_ranks(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "text, message",
    [
        ("layer 36\n1 2 3\n5 6 7\n", "'layer 36' is taken for a title"),
        (lines("", np.sin(K) + 2, np.cos(K) + 2, np.sqrt(K)), "a grid of 3 x 20 cells"),
        ("9 10 20 30 40\n5 1 7 2 8\n", "first row counts"),
    ],
    ids=range(3),
)
def test_a_doubtful_table_is_reported(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


def test_freyberg_has_north_up():
    grid = read_permeability(data_file("freyberg_k11.asc"))
    assert (grid.active.sum(), grid.active[-1].sum(), grid.active[0].sum()) == (577, 20, 3)
    assert_allclose([*grid.origin, *(h.sum() for h in grid.cell_size)], [0, 0, 5000, 10000])
