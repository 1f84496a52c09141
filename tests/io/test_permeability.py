"""Permeability files give the right field and mesh, or a message that names the cause."""

import gzip
import re
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints
from numpy.testing import assert_allclose, assert_array_equal
from support import data_file
from ufl.algorithms import extract_coefficients

from apost.io import Grid, read_permeability

COMM = MPI.COMM_WORLD
pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("error::UserWarning")]

FIELD = np.array([[0.5, 1200.25, 3], [4e-3, 50, 6.125]])
CSV = "0.5,1200.25,3\n4e-3,50,6.125\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
DECK = "DIMENS\n3 2 2 /\nPERMX\n1 2 3 4 5 6 6*7 /\nCOPY\nPERMX PERMY /\nPERMX PERMZ /\n/\n"
KX = np.array([1, 2, 3, 4, 5, 6] + 6 * [7.0]).reshape(2, 2, 3)


@pytest.mark.parametrize("shape", [None, (3, 2)])
@pytest.mark.parametrize(
    "content",
    [
        CSV,
        FIELD,
        np.asfortranarray(FIELD),
        gzip.compress(CSV.encode(), mtime=0),
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace(",", " "),
        CSV.replace(",", "\t").replace("\n", "\r"),
        CSV.replace(",", " , ").replace("\n", ",\r\n\r\n"),
        CSV.replace("e-", "D-").replace("1200.25", '"1,200.25"'),
        EUROPEAN,
        EUROPEAN.replace(";", " "),
        EUROPEAN.replace("1200", "1.200"),
        EUROPEAN.replace("1200", "1\xa0200"),
        f"sep=;\nPerméabilité, couche A;;\n;;\n{EUROPEAN};;\n".encode("cp1252"),
        "Permeability kx (mD)\n# 2 rows; 3 columns\n" + CSV.replace(",", " ") + "# end",
        '"0,5","1200,25","3"\n"4e-3","50","6,125"\n',
        ",0,1,2\n0,0.5,1200.25,3\n1,4e-3,50,6.125\n",
        "\t0\t1\t2\n0\t0.5\t1200.25\t3\n1\t4e-3\t50\t6.125\n",
    ],
    ids=lambda content: ascii(content)[:30],
)
def test_a_table_however_saved(read, content, shape):
    grid = read(content, shape)
    assert grid.shape == (3, 2)
    assert_array_equal([grid.kx, grid.ky], [FIELD, FIELD])


def test_a_permeability_for_each_axis(read):
    k = np.random.default_rng(0).uniform(1, 9, (3, 4, 2, 5))
    words = list(map(str, k.ravel()))
    stream = "\n".join("\t".join(words[n : n + 7]) for n in range(0, len(words), 7))
    columns = "PERMZ,kx [mD],Ky\nmD,mD,mD\n"
    columns += "\n".join(f"{z},{x},{y}" for x, y, z in k.reshape(3, -1).T)
    for grid in (read(stream, (5, 2, 4)), read(columns, (5, 2, 4)), read(k)):
        assert_array_equal([grid.kx, grid.ky, grid.kz], k)


@pytest.mark.parametrize(
    "content, shape, message",
    [
        ("", None, "no values"),
        (CSV, (2, 2), "has 6 values.*needs 4"),
        (CSV, (2, 3), "a row runs along x"),
        (CSV, (3, 0), "positive whole numbers"),
        (CSV, (10**6, 10**6), "limit"),
        (CSV + "1,2\n", None, "line 3 has 2 values, but line 1 has 3"),
        (CSV.replace("1200.25", ""), None, "line 1, column 2: the value is missing"),
        ("1\t\t2\n3\t4\t\n", None, "line 1, column 2: the value is missing"),
        (CSV.replace("0.5", "O.5"), None, "line 1, column 1: 'O.5'"),
        (CSV.replace("0.5", "#N/A"), None, "line 1, column 1: '#N/A'"),
        (CSV.replace("50", "5_0"), None, "'5_0' is not a number"),
        (CSV.replace("50", "-999"), None, r"negative.*-999.0 in cell \(2, 2\)"),
        (CSV.replace("50", "nan"), None, "missing in 1 of 6"),
        ("0,5;1.5\n2;3\n", None, "decimal mark"),
        ("1.250;3\n4;5\n", None, "may group thousands"),
        ("1,5\n2,5\n3,5\n4,5\n", (2, 2), "one number or two"),
        ("1\n2\n3\n4\n", None, "4 values do not tell"),
        ("1 2 3 4 5 6\n" * 2000, None, "12000 values.*3366000"),
        ("1.5 2\n3 4\n5 6\n7 8\n", (2, 2), "head the columns kx, ky"),
        ("kx,ky\n1.5,2\n3,4\n", None, "Give the shape"),
        (FIELD, (2, 3), "transposed"),
        (FIELD, (2, 2), "has 6 values.*needs 4"),
        (FIELD.astype(object), None, "not a whole .npy array of numbers"),
        (FIELD.astype(complex), None, "real numbers"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], None, "damaged"),
        (b"PK\x03\x04", None, "save the sheet as CSV"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_bad_tables_are_refused_on_all_ranks(read, content, shape, message):
    with pytest.raises(ValueError, match=f"k.txt: .*{message}"):
        read(content, shape)


def test_the_decimal_mark_can_be_given(read):
    assert read("1.250;3\n4;5\n", decimal=",").kx[0, 0] == 1250
    assert read("1.250;3\n4;5\n", decimal=".").kx[0, 0] == 1.25
    assert read("1,5\n2,5\n3,5\n4,5\n", (2, 2), decimal=",").kx[1, 0] == 3.5


def test_a_row_that_looks_like_labels_is_reported(read):
    with pytest.warns(UserWarning, match="first row counts from 0 to 3"):
        read("0,1,2,3\n5,5,5,5\n")


@pytest.mark.parametrize(
    "text",
    [
        DECK,
        DECK.lower().replace("\n", "\r\n"),
        DECK.replace("PERMX\n1 2", "PERMX -- it's m/s\n.1D1 -- 9 /\n\t2").replace("7 /", "7/ ok"),
        DECK.replace("PERMX\n", "NOECHO\nPERMX ").replace("PERMX PERMY", "'PERMX' 'PERMY' 6*"),
        "RUNSPEC ====\nTITLE\nPERMX\n" + DECK.replace("PERMX\n", "GRID ====\n====\nPERMX\n"),
        DECK + "RPTGRID\nPERMX\n/\nNTG\n12*1 /\nSKIP\nMULTZ\n12*0 /\nENDSKIP\nEND\nNNC\n",
        DECK + "EQUALREG\nSATNUM 1 1 /\n/\nPROPS\nSWOF\n0 1 /\nMULTIPLY\nSWL 2 /\n/\n",
    ],
)
def test_a_deck_however_written(read, text):
    grid = read(text)
    assert_array_equal([grid.kx, grid.ky, grid.kz], [KX] * 3)
    assert grid.cell_size == (None,) * 3


def test_operations_apply_in_order_and_in_their_boxes(read, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "more.inc").write_text("MULTIPLY\nPERMZ 1D-1 /\n/\n", "utf-16")
    grid = read(
        DECK + "INCLUDE\n in/more.inc /\nBOX\n2 3 1 1 1 1 /\nPERMY\n1* 30 /\nADD\nPERMY 1 /\n/\n"
        "ENDBOX\nEQUALS\nPERMX 9 1 1 2 2 2 2 /\nACTNUM 0 /\n/\nMAXVALUE\nPERMX 8 /\n/\n"
    )
    kx, ky = KX.copy(), KX.copy()
    kx[1, 1, 0], ky[0, 0, 1:] = 8, (3, 31)
    assert_allclose([grid.kx, grid.ky, grid.kz], [kx, ky, KX / 10])
    assert_array_equal(grid.active, kx != 8)


def corner_points():
    """Cells of sizes (1, 2, 3) x (4, 5) x (6, 7), turned and far from the origin."""
    xy = (np.array([0, 1, 3, 6]) - 1j * np.array([[0], [4], [9]])).ravel() * np.exp(0.5j) + 7e6
    coord = [(p.real, p.imag, 0, p.real, p.imag, 99) for p in xy]
    zcorn = "24*50 24*56 24*56 24*63"
    return f"COORD\n{' '.join(map(str, np.ravel(coord)))} /\nZCORN\n{zcorn} /\n"


@pytest.mark.parametrize(
    "geometry",
    [
        "DXV\n1 2 3 /\nDYV\n4 5 /\nDZV\n6 7 /\nDEPTHZ\n12*50 /\n",
        "DX\n1 2 3 1 2 3 /\nDY\n3*4 3*5 3*4 3*5 /\nDZ\n6*6 6*7 /\nTOPS\n6*50 6*56 /\n",
        corner_points(),
    ],
    ids=["vectors", "blocks", "corners"],
)
def test_cell_sizes(read, geometry):
    assert_allclose(np.concatenate(read(DECK + geometry).cell_size), np.arange(1, 8), rtol=1e-8)


@pytest.mark.parametrize(
    "extra, ignore",
    [
        ("MULTZ\n1.5 11*1 /\n", ["MULTZ"]),
        ("EQUALS\nPERMXY 0.5 /\n/\n", ["PERMXY"]),
        ("NNC\n1 1 1 3 2 2 5 /\n/\n", ["NNC"]),
        ("EDIT\nMULTIPLY\nTRANX 2 /\n/\n", ["TRANX"]),
        ("MULTFLT\n'F1' 0 /\n/\n", ["MULTFLT"]),
        ("MULTIREG\nPERMX 2 1 /\n/\n", ["MULTIREG"]),
        ("SCHEDULE\nMULTX\n12*2 /\n", ["MULTX"]),
        ("CARFIN\n'A' 6*1 3*2 /\nEQUALS\nPERMX 9 /\n/\nENDFIN\n", ["CARFIN"]),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_would_change_the_answer_must_be_ignored_by_name(read, extra, ignore):
    with pytest.raises(ValueError) as error:
        read(DECK + extra)
    assert f"ignore={ignore}" in str(error.value)
    assert_array_equal(read(DECK + extra, ignore=ignore).kx, KX)


@pytest.mark.parametrize(
    "extra, ignore",
    [("DZ\n11*1 2 /\n", ["DZ"]), (corner_points().split("ZCORN")[0], ["COORD"])],
    ids=["DZ", "COORD"],
)
def test_ignoring_geometry_is_told(read, extra, ignore):
    with pytest.raises(ValueError, match=re.escape(f"ignore={ignore}")):
        read(DECK + extra)
    with pytest.warns(UserWarning, match="changes the geometry"):
        assert_array_equal(read(DECK + extra, ignore=ignore).kx, KX)


@pytest.mark.parametrize(
    "text, active, message",
    [
        (DECK + "MYSTERY\n1 2 /\n", 12, "not known.*MYSTERY"),
        (DECK + "PORO\n0 11*0.2 /\n", 11, "1 permeable cells are inactive because PORO"),
        (DECK[: DECK.index("COPY")], 12, "missing PERMY and PERMZ"),
    ],
)
def test_what_a_deck_leaves_open_is_told(read, text, active, message):
    with pytest.warns(UserWarning, match=message):
        assert read(text).active.sum() == active


@pytest.mark.parametrize(
    "text, message",
    [
        (DECK.replace("6*7", "5*7"), "line 3, PERMX: there are 11 values, but the grid needs 12"),
        (DECK.replace("6*7", "999999999999*7"), "1000000000005 values"),
        (DECK.replace("1 2 3", "3*"), "missing in 3 of 12"),
        (DECK.replace("6*7", "-6*7"), r"count\*value"),
        (DECK.replace("7 /", "7"), "'COPY' is not a number"),
        (DECK.replace("1 2 3", "1,2 3"), "comma"),
        (DECK[:-2], "closing / is missing"),
        (DECK + "8 9 /\n", "line 9: '8 9 /' belongs to no keyword"),
        (DECK.replace("3 2 2", "99999 99999 9"), "limit"),
        (DECK.replace("DIMENS\n3 2 2 /", ""), "Give the shape"),
        (DECK + "SPECGRID\n2 3 2 /\n", "differs"),
        (DECK + "SPECGRID\n3 2 2 1 T /\n", "radial"),
        (DECK + "BOX\n1 4 1 1 1 1 /\n", "does not lie in the grid"),
        (DECK + "ADD\nPERMX 1 1 1 1 1 1 1 /\nPERMY 1 2 2 /\n/\n", "all six limits"),
        (DECK.replace("PERMX PERMY", "PERMZ PERMY"), "PERMZ has no values yet"),
        (DECK + "SKIP\n", "ENDSKIP is missing"),
        (DECK + "ACTNUM\n11*1 2 /\n", "ACTNUM is 2"),
        (DECK + "INCLUDE\n'gone.inc' /\n", "no file .*gone.inc"),
        (DECK + "INCLUDE\n'k.txt' /\n", "in a loop"),
    ],
    ids=lambda value: value[-20:],
)
def test_bad_decks_are_refused_on_all_ranks(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_layers_and_boxes():
    grid = Grid(KX, 2 * KX, 3 * KX, active=KX != 2, cell_size=([1, 2, 3], 4, [6, 7]))
    assert_array_equal(grid.layer(1).ky, 2 * KX[0])
    section = grid.layer(1, axis="y")
    assert_array_equal([section.kx, section.ky], [KX[:, 0], 3 * KX[:, 0]])
    assert_array_equal(section.cell_size[1], [6, 7])
    box = grid.box(x=(2, 3), z=(1, 1))
    assert_array_equal(box.kz, 3 * KX[:1, :, 1:])
    assert (box.shape, box.active.sum(), list(box.cell_size[0])) == ((2, 2, 1), 3, [2, 3])
    assert Grid(KX, kz=0 * KX).layer(2).active.all()


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: Grid(KX).layer(0), ValueError, "counted from 1 to 2"),
        (lambda: Grid(KX).layer(1.5), TypeError, "whole numbers"),
        (lambda: Grid(KX).box(x=(2, 4)), ValueError, "counted from 1 to 3"),
        (lambda: Grid(FIELD).layer(1), ValueError, "no layers"),
        (lambda: Grid(FIELD, FIELD.T), ValueError, "must agree"),
        (lambda: Grid(np.ma.masked_equal(FIELD, 3)), ValueError, "missing in 1 of 6"),
        (lambda: Grid(FIELD, cell_size=(1, 0)), ValueError, "positive"),
        (lambda: Grid(FIELD, cell_size=([1, 2], 1)), ValueError, "3 cells along x, but 2 sizes"),
        (lambda: Grid(FIELD, cell_size=(1, None)).create_mesh(), ValueError, "along y"),
        (lambda: Grid(0 * FIELD).create_mesh(), ValueError, "no cell"),
        (lambda: Grid(FIELD).without_islands("zmin"), ValueError, "not a side"),
    ],
)
def test_bad_grids(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(1, 1), (2, 1, 1), (5, 4), (3, 4, 5)])
def test_the_mesh_has_each_value_and_side_in_its_place(shape, isotropic):
    rng, dim = np.random.default_rng(1), len(shape)
    k = rng.uniform(1e-15, 2e-15, (1 if isotropic else dim, *shape[::-1]))
    if min(shape) > 2:
        k[(slice(None), *[1] * dim)] = 0
    sizes = [rng.uniform(1, 2, n) for n in shape]
    data = Grid(*k, cell_size=sizes).create_mesh()
    mesh, cells = data.mesh, data.mesh.topology.index_map(dim)
    assert cells.size_global == np.count_nonzero(k[0])
    assert data.K.ufl_shape == (() if isotropic else (dim, dim))
    (K,) = extract_coefficients(data.K)
    x = K.function_space.tabulate_dof_coordinates()
    index = [np.searchsorted(np.cumsum(h), x[:, axis]) for axis, h in enumerate(sizes)]
    assert_array_equal(K.x.array.reshape(-1, len(k)).T, k[(slice(None), *index[::-1])])
    for axis, h in enumerate(sizes):
        for end, plane in (("min", 0), ("max", h.sum())):
            facets = data.facet_tags.find(data.facet_groups["xyz"[axis] + end])
            assert_allclose(compute_midpoints(mesh, dim - 1, facets)[:, axis], plane)
            owned = (facets < mesh.topology.index_map(dim - 1).size_local).sum()
            assert COMM.allreduce(owned) == np.prod(shape) // shape[axis]


@pytest.mark.parametrize(
    "k, vertices",
    [([[1, 0], [0, 1]], 8), ([[[1, 0], [0, 1]]], 16), ([[[1, 0], [0, 0]], [[0, 0], [0, 1]]], 16)],
)
def test_corners_and_edges_do_not_connect(k, vertices):
    with pytest.warns(UserWarning, match="2 parts"):
        mesh = Grid(k).create_mesh().mesh
    assert mesh.topology.index_map(0).size_global == vertices


def test_a_ring_that_closes_at_a_corner_stays_open():
    mesh = Grid([[0, 1, 1], [1, 0, 1], [1, 1, 1]]).create_mesh().mesh
    assert mesh.topology.index_map(0).size_global == 16


def test_islands_are_dropped_on_request():
    grid = Grid([[1, 1, 1, 1], [0, 0, 0, 0], [1, 0, 1, 1]])
    with pytest.warns(UserWarning, match=r"2 of 12 cells, the first being cell \(3, 3\)"):
        assert grid.without_islands("xmin").active.sum() == 5
    with pytest.warns(UserWarning, match="3 of 12 cells"):
        largest = grid.without_islands()
    assert largest.create_mesh().facet_groups == {"xmin": 1, "xmax": 2, "ymin": 3}
    assert grid.without_islands("xmin", "xmax").active.sum() == 7


def test_a_cell_closed_along_one_axis_is_reported():
    with pytest.warns(UserWarning, match="zero along some axes"):
        mesh = Grid(FIELD, FIELD * (FIELD != 3)).create_mesh().mesh
    assert mesh.topology.index_map(2).size_global == 5


@pytest.mark.parametrize(
    "name, shape, means, inactive",
    [
        ("spe1_SPE1CASE1.DATA", None, [250] * 3, 0),
        ("spe9_PERMVALUES.DATA", (24, 25, 15), [108.0824, 108.0824, 1.080824], 0),
        ("spe10model1_PERM.INC", (100, 1, 20), [162.89748] * 3, 0),
        ("spe11a_PROPS.GRDECL", (280, 1, 120), [2077617.3] * 3, 2566),
    ],
)
def test_published_decks(name, shape, means, inactive):
    grid = read_permeability(data_file(f"grdecl/{name}"), shape)
    assert_allclose([grid.kx.mean(), grid.ky.mean(), grid.kz.mean()], means, rtol=1e-7)
    assert (~grid.active).sum() == inactive


def test_a_published_deck_that_is_not_cartesian():
    path = data_file("grdecl/pygrdecl_Cart2D_Fault.GRDECL")
    with warnings.catch_warnings(action="ignore"):
        assert read_permeability(path).corners is not None
        grid = read_permeability(path, ignore=["DZ", "TOPS", "PORO"])
    assert_allclose([grid.kx.mean(), grid.ky.mean(), grid.kz.mean()], [269.75, 219.76, 0.4675])


def test_spe10():
    grid = read_permeability(data_file("spe10/spe_perm.dat.gz"))
    assert grid.shape == (60, 220, 85)
    assert_allclose([grid.kx.mean(), grid.kz.mean()], [355.5915, 58.4331], rtol=1e-6)
    assert_array_equal(grid.layer(36).kx, read_permeability(data_file("spe10/layer36_kx.txt")).kx)
    crop = Grid(grid.layer(36).kx[:208, :48].T)
    assert (crop.shape, crop.kx.mean()) == ((208, 48), pytest.approx(52.654007))
