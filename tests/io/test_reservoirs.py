"""Eclipse decks mean what they mean to OPM, and corner-point grids become the right mesh."""

import warnings

import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose, assert_array_equal
from support import WORLD, data_file, integral

import apost
from apost.io import Grid, read_permeability
from apost.io.grids.cornerpoint import around_cells, volumes
from apost.mesh.tags import tag_values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEAD = "RUNSPEC\nDIMENS\n2 2 2 /\nOIL\nWATER\nGRID\nDX\n8*10 /\nDY\n8*10 /\nDZ\n8*1 /\n"
HEAD += "TOPS\n4*1000 /\n"
PERM = "PERMX\n1 2 3 4 5 6 7 8 /\nPERMY\n8*1 /\nPERMZ\n8*1 /\n"
DECK = HEAD + PERM + "PORO\n8*0.2 /\n"
FAULT = "FAULTS\n'F1' 1 1 1 2 1 2 X /\n'F2' 1 2 2 2 1 1 J- /\n/\n"


@pytest.fixture
def quietly():
    with warnings.catch_warnings(action="ignore"):
        yield


@pytest.mark.parametrize(
    "text",
    [
        DECK + "MINPV\n1e-6 /\nPINCH\n/\n",
        DECK + FAULT + "MULTFLT\n'F1' 1.0 /\n/\n",
        DECK + "MULTZ\n4*1 4*0.5 /\nNNC\n/\nMULTREGT\n1 2 1 /\n/\nMULTIREG\nPERMX 1 3 /\n/\n",
        DECK + "MULTX\n8*4 /\nEDIT\nMULTIPLY\nPORV 1000 1 1 1 2 1 2 /\nTRANX 0.25 /\n/\n",
        DECK.replace("PERMX\n", "PERMX   permeability in m/s\n"),
        DECK.replace("GRID", "TITLE\n\nGRID"),
        HEAD.replace("GRID", "PATHS\n'INC' 'in' /\n/\nGRID") + "INCLUDE\n'$INC/k.inc' /\n",
    ],
    ids=range(7),
)
def test_what_changes_nothing_is_read(read, tmp_path, text):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "k.inc").write_text(PERM)
    grid = read(text)
    assert_array_equal(grid.kx.ravel(), np.arange(1, 9))
    assert grid.active.all() and grid.multipliers is None


@pytest.mark.parametrize(
    "text, active",
    [
        (DECK + "MULTPV\n0 7*1 /\nEDIT\nMULTPV\n8*2 /\n", 7),
        (HEAD + PERM + "BOX\n1 2 1 2 1 1 /\nPORO\n0 .2 .2 .2 /\nENDBOX\n", 6),
        (HEAD + PERM + "PORO\n0 7*.2 /\nEDIT\nPORV\n8*20 /\n", 8),
        (DECK + "NTG\n0 0.4 6*1 /\nMINPV\n10 /\n", 6),
        (DECK.replace("OIL", "FIELD") + "NTG\n0.5 7*1 /\nMINPV\n3 /\n", 7),  # 20 ft3 are 3.6 rb
    ],
    ids=range(5),
)
def test_active_cells(read, quietly, text, active):
    assert read(text).active.sum() == active


def test_permeabilities(read):
    top = "BOX\n1 2 1 2 1 1 /\nPERMX\n1 2 3 4 /\nPERMY\n4*1 /\nPERMZ\n4*1 /\nENDBOX\n"
    grid = read(HEAD + top + "NTG\n8*0.5 /\n")
    assert_array_equal([grid.kx.ravel(), grid.kz.ravel()], [[0.5, 1, 1.5, 2] * 2, [1] * 8])
    with pytest.warns(UserWarning, match="PERMX has no effect in the SCHEDULE"):
        assert read(DECK + "SCHEDULE\nBOX\n6*1 /\nMULTIPLY\nPERMX 2 /\n/\n").kx[0, 0, 0] == 1


@pytest.mark.parametrize(
    "extra, axis, sealed",
    [
        ("MULTZ\n4*0 4*1 /\nEDIT\nMULTZ\n8*1 /\n", 2, [0, 1, 2, 3]),
        ("MULTX-\n0 0 6*1 /\n", 0, [0]),
        ("EDIT\nEQUALS\nTRANY 0 2 2 1 1 2 2 /\n/\n", 1, [5]),
        (FAULT + "MULTFLT\n'F*' 0 /\n'F1' 1 /\n/\n", 1, [0, 1]),
        (FAULT + "MULTFLT\n'F1' 0 /\n/\nEDIT\nMULTFLT\n'F1' 0.5 /\n/\n", 0, [0, 2, 4, 6]),
    ],
    ids=range(5),
)
def test_multipliers_land_on_their_faces(read, extra, axis, sealed):
    inner = np.indices((2, 2, 2))[::-1] == 0
    found = inner & (read(DECK + extra).multipliers != 1)
    assert np.flatnonzero(found).tolist() == [8 * axis + cell for cell in sealed]


def test_pinch_keeps_the_cells_that_flow_passes(read, quietly):
    column = "DIMENS\n1 1 5 /\nDXV\n1 /\nDYV\n1 /\nDZV\n1 1e-4 1 1 1 /\nACTNUM\n1 0 3*1 /\n"
    column += "PERMX\n5 0 3*2 /\nPORO\n3*0.2 0.01 0.2 /\nMINPV\n0.1 /\n"
    assert read(column).active.ravel().tolist() == [1, 0, 1, 0, 1]
    assert read(column + "PINCH\n1* NOGAP /\n").active.ravel().tolist() == [1, 1, 1, 0, 1]
    grid = read(column + "PINCH\n/\n")
    assert grid.active.all() and grid.kz.ravel().tolist() == [5, 5, 2, 2, 2]


def deck(corners, extra="", k=(1, 1, 1)):
    """A deck of these corners, which lie on straight pillars."""
    nz, ny, nx = corners.shape[:3]
    x = corners.reshape(nz, ny, nx, 2, 2, 2, 3).transpose(0, 3, 1, 4, 2, 5, 6)
    ends = x[[0, -1], [0, 1]].reshape(2, 2 * ny, 2 * nx, 3)
    coord = ends[:, np.r_[0 : 2 * ny : 2, -1]][:, :, np.r_[0 : 2 * nx : 2, -1]]
    arrays = {"COORD": coord.transpose(1, 2, 0, 3), "ZCORN": x[..., 2]}
    arrays |= {"PERM" + a: np.full(nx * ny * nz, v) for a, v in zip("XYZ", k, strict=True)}
    body = "".join(f"{n}\n{' '.join(map(str, a.ravel()))} /\n" for n, a in arrays.items())
    return f"RUNSPEC\nDIMENS\n{nx} {ny} {nz} /\nGRID\n{body}{extra}"


def nodes(nx, ny, nz):
    """Those of the unit cube."""
    lines = [np.linspace(0, 1, n + 1) for n in (nz, ny, nx)]
    return np.stack(np.meshgrid(*lines, indexing="ij")[::-1], axis=-1)


def pinched(seed):
    """The unit cube in random layers, of which many pinch out."""
    x = nodes(3, 3, 6)
    x[1:-1, ..., 2] = np.sort(np.random.default_rng(seed).integers(0, 3, (5, 4, 4)), axis=0) / 2
    x[3] = x[2]
    return around_cells(x)


def between_sides(data, axis):
    ends = {2 * axis + 1: 1.0, 2 * axis + 2: 0.0}
    return apost.Problem(
        data.mesh, data.K, dirichlet=ends, facet_tags=data.facet_tags, barriers=data.barriers
    )


def flow(data, axis):
    """The interval for the flow under a unit drop between two opposite sides."""
    problem = between_sides(data, axis)
    found = apost.enclose(apost.solve(problem, apost.Mixed(0)), apost.FlowRate(2 * axis + 2))
    assert found.guaranteed
    return found.lower, found.upper


def test_a_dipping_grid_conducts_along_its_layers(read):
    c, s = np.cos(0.4), np.sin(0.4)
    turned = nodes(3, 2, 2) * [6, -2, 1] @ np.array([[c, 0, s], [0, 1, 0], [-s, 0, c]]) + 1000
    data = read(deck(around_cells(turned), k=(30, 5, 0.5))).create_mesh()
    assert data.mesh.topology.cell_name() == "hexahedron" and data.original_cells is None
    for axis, exact in enumerate((30 * 2 / 6, 5 * 6 / 2, 0.5 * 12)):
        assert flow(data, axis) == pytest.approx((exact, exact), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_pinched_cells_become_conforming_tetrahedra(read, seed):
    with pytest.warns(UserWarning, match="split into .* tetrahedra"):
        data = read(deck(pinched(seed), "PINCH\n/\n")).create_mesh()
    for axis in range(3):
        assert flow(data, axis) == pytest.approx((1, 1), rel=1e-8)


def test_blocks_that_step_down_become_a_dipping_grid(read):
    with pytest.warns(UserWarning, match="joined at their mean depths"):
        grid = read(DECK.replace("4*1000", "1000 1004 1000 1004").replace("DZ\n8*1", "DZ\n1 7*2"))
    assert_allclose(grid.corners[0, 0, :, :2, 2], [[998, 1002], [1002, 1006]])
    assert volumes(grid.corners).sum() == pytest.approx(1500)


def test_a_sealed_fault_is_a_slit():
    multipliers = np.ones((2, 2, 3))
    multipliers[1, 0] = 0  # two strips that meet nowhere: flow in series within each
    k = [[1, 1, 4], [4, 1, 1]]
    with pytest.warns(UserWarning, match="2 parts"):
        data = Grid(k, multipliers=multipliers).create_mesh()
    assert flow(data, 0) == pytest.approx((2 / 2.25, 2 / 2.25))
    with pytest.raises(ValueError, match="4 faces have a multiplier below 0 or above 1"):
        Grid(k, multipliers=multipliers + 0.5).create_mesh()


def test_a_seal_too_narrow_for_a_slit_is_a_barrier():
    multipliers = np.ones((2, 2, 3))
    multipliers[1, 0, 1] = 0
    data = Grid(np.ones((2, 3)), multipliers=multipliers).create_mesh()
    with pytest.raises(ValueError, match=r"Pass barriers=data\.barriers"):
        apost.Problem(data.mesh, data.K, dirichlet=0.0)
    topology = between_sides(data, 1).topology
    assert WORLD.allreduce(topology.sealed.sum()) == 2


@pytest.mark.parametrize("axis", range(3))
def test_multipliers_divide_the_transmissibilities_of_a_row_of_cells(axis):
    h, k, m = np.array([[1, 2, 0.5, 3, 1], [4, 1, 9, 2, 5], [0.1, 0.5, 1, 0.02, 7]])
    halves = h / 2 / k
    exact = 1 / (halves[0] + ((halves[1:] + halves[:-1]) / m[:-1]).sum() + halves[-1])
    along = np.eye(3)[axis] > 0
    k, m = (np.moveaxis(np.tile(values, (2, 2, 1)), 2, 2 - axis) for values in (k, m))
    data = Grid(
        *(k if own else 3 * k for own in along),
        cell_size=[h if own else 0.5 for own in along],
        multipliers=[m if own else 0 * m + 0.3 for own in along],
    ).create_mesh()
    assert flow(data, axis) == pytest.approx((exact, exact), rel=1e-7)
    (found,) = apost.effective_permeability(
        data.mesh, data.K, barriers=data.barriers, facet_tags=data.facet_tags, axes=[axis],
        box=[(0, 0, 0), np.where(along, 3, 0.5)], method=apost.Mixed(0),
    )  # fmt: skip
    first_two = 3 / (halves[0] + halves[:2].sum() / 0.1 + halves[1])
    assert (found.lower, found.upper) == pytest.approx((first_two, first_two), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_each_facet_between_pinched_layers_has_its_resistance(quietly, seed):
    multipliers = np.random.default_rng(seed).uniform(0.1, 0.9, (3, 6, 3, 3))
    data = Grid(np.ones((6, 3, 3)), corners=pinched(seed), multipliers=multipliers).create_mesh()
    problem = between_sides(data, 2)  # it refuses an R that differs between the sides of a facet
    cells, links = tag_values(problem.topology, data.original_cells), problem.topology.links
    between = links.combine(cells, np.minimum) < links.combine(cells, np.maximum)
    assert_array_equal(problem.topology.barriers, between)


WELLS = """SCHEDULE
WELSPECS
 'I' 'G' 1 1 1000 'WATER' /
 P1 'G' 2 2 1* OIL /
 P2 'G' 2 1 /
/
COMPDAT
 'I' 2* 1 2 'OPEN' 2* 0.2 /
 'P*' 0 0 1 2 4* 1* 2 /
 'P1' 2 2 1 1 SHUT /
 'P2' 1 1 2 2 OPEN 1* 5.0 0.4 3* 'X' /
/
"""


def test_wells_are_taken_from_the_deck(read):
    grid = read(DECK + WELLS)
    data = grid.create_mesh()
    well = data.well("I", rate=1)
    assert_allclose(well.where, [[[5, 5, 0], [5, 5, 1]], [[5, 5, 1], [5, 5, 2]]])
    assert_allclose(well.radius, 0.1)
    assert_allclose(data.well("P1", rate=1).radius, [0.1524 * np.exp(-2)])
    with pytest.warns(UserWarning, match="connection factors .* are not used"):
        assert_allclose(data.well("P2", rate=1).where[-1], [[0, 5, 1.5], [10, 5, 1.5]])
    assert grid.layer(2).create_mesh().well("P1", potential=0).where == (15, 15)
    assert list(grid.layer(1).create_mesh().wells) == ["I", "P2"]
    cropped = grid.box(x=(2, 2), y=(2, 2)).create_mesh()
    assert_allclose(cropped.well("P1", rate=1).where, [[[5, 5, 1], [5, 5, 2]]])
    with pytest.raises(ValueError, match="No well 'I' is open"):
        cropped.well("I", rate=1)


@pytest.mark.serial
def test_wells_against_opm(read):
    text = DECK + WELLS.replace("2 1 /", "2 1 1* OIL /")
    parsed = pytest.importorskip("opm.io.parser").Parser().parse_string(text)
    state = pytest.importorskip("opm.io.ecl_state").EclipseState(parsed)
    schedule, grid = pytest.importorskip("opm.io.schedule").Schedule(parsed, state), read(text)
    for well in schedule.get_wells(0):
        theirs = [c for c in well.connections() if c.state == "OPEN"]
        cells, axes, *_ = grid.wells[well.name]
        ours = {(*cell, "XYZ"[axis]) for cell, axis in zip(cells.tolist(), axes, strict=True)}
        assert ours == {(c.i, c.j, c.k, c.direction) for c in theirs}
    assert len(schedule.get_wells(0)) == len(grid.wells)


def test_a_well_keeps_to_its_cells_where_they_are_tetrahedra(read, quietly):
    wells = "PINCH\n/\nSCHEDULE\nWELSPECS\nW G 2 2 /\n/\nCOMPDAT\nW 2* 1 4 OPEN 2* 0.002 /\n/\n"
    data = read(deck(corners := pinched(1), wells)).create_mesh()
    problem = apost.Problem(data.mesh, wells=[data.well("W", potential=0.0)])
    length = (corners[3, 1, 1, [4, 7], 2] - corners[0, 1, 1, [0, 3], 2]).mean()
    whole_cells = 2 * np.pi * length / np.log(0.44705 / 3 / 0.001)
    assert problem.completions.indices[0] == pytest.approx(whole_cells, rel=0.07)
    cells = tag_values(problem.topology, data.original_cells)[problem.completions.numbers == 0]
    assert np.isin(cells, [4, 13, 22, 31]).all()


def test_the_wells_of_spe9():
    data = read_permeability(data_file("decks/spe9/SPE9_CP.DATA")).create_mesh()
    wells = [data.well(name, potential=0.0) for name in data.wells]
    completions = apost.Problem(data.mesh, data.K, wells=wells).completions
    assert (len(wells), WORLD.allreduce((completions.numbers >= 0).sum())) == (26, 5 + 25 * 3)


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("2* 1 2 'OPEN'", "2* 1 3 'OPEN'", "are not in the grid"),
        ("'P1' 2 2", "'Q' 2 2", "no WELSPECS before it"),
        ("'X'", "'FX'", "the direction"),
        ("'X' /\n/", "'X'", "closing / is missing"),
    ],
)
def test_a_faulty_well_costs_the_wells_only(read, old, new, cause):
    with pytest.warns(UserWarning, match=f"the wells are not read.*{cause}"):
        grid = read(DECK + WELLS.replace(old, new))
    assert grid.active.all() and not grid.wells


def faulted():
    corners = around_cells(nodes(2, 2, 2))
    corners[:, 1, ..., 2] += 0.2
    return corners


def test_throws_are_sealed_on_request(read):
    with pytest.warns(UserWarning, match="4 faces have a throw.*sealed"):
        grid = read(deck(faulted()), throws="seal")
    with pytest.warns(UserWarning, match="2 parts"):
        data = grid.create_mesh()
    assert flow(data, 0) == pytest.approx((1, 1))
    assert integral(1 * ufl.ds(data.mesh)) == pytest.approx(8)


def test_a_sealed_face_inside_another_stays_a_wall():
    corners = around_cells(nodes(2, 1, 2))
    corners[:, :, 0, :, 2] *= 2  # the first column's top cell faces both cells of the second
    with pytest.warns(UserWarning, match="2 parts"):
        data = Grid(np.ones((2, 1, 2)), corners=corners).create_mesh()
    assert flow(data, 2) == pytest.approx((0.75, 0.75))
    assert flow(data, 0) == pytest.approx((0, 0), abs=1e-6)


def test_a_throw_against_another_layer_is_found(read):
    with pytest.raises(ValueError, match=r"2 faces have a throw.*across y after cell \(1, 1, 2\)"):
        read(deck(faulted(), "ACTNUM\n0 0 4*1 0 0 /\n"))
    assert read(deck(faulted(), "ACTNUM\n1 1 4*0 1 1 /\n")).active.sum() == 4


def test_all_that_stands_in_the_way_is_in_one_message(read, quietly):
    extra = "MULTZ\n8*2 /\nNNC\n6*1 1 /\n/\n" + FAULT + "MULTFLT\nF1 10 /\n/\nEDIT\nTRANX\n8*2 /\n"
    with pytest.raises(ValueError, match=r"MULTZ is above 1.* on 4 faces") as error:
        read(deck(faulted(), extra))
    names = ["NNC", "TRANX", "MULTZ", "MULTFLT"]
    assert f"ignore={names}" in str(error.value) and "throws='seal'" in str(error.value)
    assert read(deck(faulted(), extra), ignore=names, throws="seal").active.all()


def test_what_a_corner_point_grid_cannot_do(read):
    grid = Grid(np.ones((2, 2, 2)), corners=faulted())
    for call in (lambda: grid.layer(1), lambda: grid.create_mesh(cell_size=(1, 1, 1))):
        with pytest.raises(ValueError, match="To flatten the grid"):
            call()
    x = nodes(2, 2, 2)
    x[1, 1, 1, 2] = 1.2
    with pytest.raises(ValueError, match="4 cells have their bottom above their top"):
        read(deck(around_cells(x)))


def random_deck(rng):
    """Slanted pillars, and arrays, boxes and operations in both sections."""
    x = nodes(3, 2, 3) * [30, 20, 6]
    x[..., 2] += rng.uniform(0, 1.5, x.shape[:3])
    x[..., 0] += 0.3 * x[..., 2]

    def values(name, count=18):
        choices = {"PORO": [0, *[0.2] * 9], "NTG": [0.5, 1], "PORV": [0, *[9] * 9]}
        default = [0, *[1] * 9] if name.startswith(("MULT", "ACT")) else [1, 2, 5, 70]
        return f"{name}\n{' '.join(map(str, rng.choice(choices.get(name, default), count)))} /\n"

    def box():
        return np.sort(rng.integers(1, [[4], [3], [4]], (3, 2)))

    def edits(names):
        for name in rng.choice(names, 4):
            limits = " ".join(map(str, (ends := box()).ravel()))
            if rng.random() < 0.5 or name in ("PERMX", "PORO"):
                yield f"BOX\n{limits} /\n{values(name, (np.diff(ends) + 1).prod())}ENDBOX\n"
            elif name.startswith("MULT"):
                yield f"EQUALS\n{name} {rng.integers(2)} {limits} /\n/\n"
            else:
                operation = rng.choice(["EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE"])
                yield f"{operation}\n{name} 0.25 {limits} /\nPERMZ 3 /\n/\n"

    text = deck(around_cells(x)).split("PERMX")[0].replace("GRID", "OIL\nWATER\nGRID")
    text += f"BOX\n1 3 1 2 1 1 /\n{values('PERMX', 6)}{values('PORO', 6)}ENDBOX\n"
    text += values("PERMY") + "COPY\nPERMY PERMZ /\n/\n" + values("NTG") + values("MULTZ")
    text += "".join(edits(["PERMX", "PERMY", "PORO", "NTG", "MULTZ", "MULTPV"]))
    text += f"ACTNUM\n6*1{values('ACTNUM', 12)[6:]}"  # OPM copies no inactive top cell down
    return text + "EDIT\n" + "".join(edits(["MULTZ", "MULTPV", "PORV"]))


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(40))
def test_generated_decks_against_opm(read, quietly, seed):
    parser = pytest.importorskip("opm.io.parser").Parser()
    text = random_deck(np.random.default_rng(seed))
    state = pytest.importorskip("opm.io.ecl_state").EclipseState(parser.parse_string(text))
    theirs, grid = state.field_props().get_double_array, read(text)
    active, millidarcy = grid.active, 9.869232667160128e-16
    assert active.sum() == state.grid().nactive
    assert_allclose(grid.kx[active] * millidarcy, theirs("PERMX") * theirs("NTG"))
    assert_allclose(grid.ky[active] * millidarcy, theirs("PERMY") * theirs("NTG"))
    assert_allclose(grid.kz[active] * millidarcy, theirs("PERMZ"))
    assert_allclose(volumes(grid.corners).ravel(), state.grid().getCellVolume())
    inner = np.append(active[:-1] & active[1:], np.zeros((1, 2, 3), bool), axis=0)
    ours = np.ones(active.shape) if grid.multipliers is None else grid.multipliers[2]
    assert_array_equal(ours[inner], theirs("MULTZ")[inner[active]])


@pytest.mark.parametrize(
    "name, cell, active, volume",
    [
        ("spe9/SPE9_CP.DATA", "hexahedron", 9000, 1.9386e10),
        ("Hummocky.grdecl", "tetrahedron", 4073, 5.076e-4),  # and 7 that are flat
        ("dome.grdecl", "tetrahedron", 1549, 2.42052e8),
    ],
)
def test_published_corner_point_grids(quietly, name, cell, active, volume):
    grid = read_permeability(data_file(f"decks/{name}"), throws="seal", comm=WORLD)
    mesh = grid.create_mesh().mesh
    assert (mesh.topology.cell_name(), grid.active.sum()) == (cell, active)
    assert volumes(grid.corners)[grid.active].sum() == pytest.approx(volume, rel=1e-5)
    assert integral(1 * ufl.dx(mesh)) == pytest.approx(volume, rel=1e-3)  # flattened faces


@pytest.mark.serial
def test_hummocky_holds_the_figure_of_opm(quietly):
    data = read_permeability(data_file("decks/Hummocky.grdecl")).create_mesh()
    (found,) = apost.effective_permeability(data.mesh, data.K, axes=[2], method=apost.Mixed(0))
    assert found.guaranteed and 10 < found.lower < 10.063 < found.upper < 11
