import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl
from support import WORLD, grid, integral

import apost
from apost import cli
from apost.casefile import keys as case_keys
from apost.casefile import run as case_run
from apost.casefile.case import Case
from apost.casefile.reading import read_settings
from apost.io.results.atomic import write_text

CHECKOUT = Path(__file__).parents[2]
# Two layers in series, with K = 1 and 3 on halves of a 2 x 1 box: the flow is 3/4.
LAYERS = """version = 1
[grid]
file = "k.txt"
size = [2, 1]
[problem]
dirichlet = { xmin = 1, xmax = 0 }
[quantities]
q = { flow_rate = "xmax" }
[output]
pictures = false
"""
ADAPT = LAYERS.replace("k.txt", "checker.txt") + "[adapt]\ntol = 0\nmax_steps = 3\n"
GROUPS = """version = 1
[mesh]
file = "two.msh"
[problem]
K = { sand = 1, 2 = 3 }
dirichlet = { inlet = 1, xmax = 0 }
[quantities]
q = { flow_rate = "xmax" }
[output]
pictures = false
"""
FIELDS = GROUPS.replace("two.msh", "two.vtu").replace("inlet", "xmin")
FIELDS = FIELDS.replace("{ sand = 1, 2 = 3 }", '"perm_mD"')


@pytest.fixture
def folder(tmp_path):
    folder = WORLD.bcast(tmp_path)
    if WORLD.rank == 0:
        np.savetxt(folder / "k.txt", [[1, 1, 3, 3]] * 2)
        np.savetxt(folder / "checker.txt", [[1, 1, 9, 9], [9, 9, 1, 1]])
        np.savetxt(folder / "island.txt", [[1, 1, 3, 3], [0, 0, 0, 0], [0, 5, 0, 0]])
        np.savetxt(folder / "padded.txt", np.pad(np.ones((2, 2)), 1))
        np.savetxt(folder / "short.txt", [[1, 1, 0]] * 2)
        meshio.Mesh([[0, 0, 0], [1, 0.5, 0], [0, 1, 0]], [("triangle", [[0, 1, 2]])]).write(
            folder / "tip.msh", "gmsh22", binary=False
        )
        np.save(folder / "k.npy", np.multiply.outer([7, 1, 5], [[1, 1, 3, 3, 9]] * 2))
        x, cells = grid("quadrilateral", 2)
        inlet = np.flatnonzero(x[:, 0] == 0)[np.argsort(x[x[:, 0] == 0, 1])][[[0, 1], [1, 2]]]
        tags = [[5, 5], 1 + (x[cells, 0].mean(axis=1) > 0.5)]
        meshio.Mesh(
            x * [2, 1],
            [("line", inlet), ("quad", cells[:, [0, 1, 3, 2]])],
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data={"inlet": [5, 1], "sand": [1, 2], "clay": [2, 2]},
        ).write(folder / "two.msh", "gmsh22", binary=False)
        right, top = (x[cells].mean(axis=1) > 0.5).T
        k = 1.0 + 2 * right
        fields = {"perm [mD]": k, "vector": np.outer(k, [1, 7, 0]), "open": 1.0 - top}
        fields |= {"rock": 1 + top, "checks": 1.0 * (right == top)}
        meshio.Mesh(
            np.pad(x * [2, 1], [(0, 0), (0, 1)]),
            [("quad", cells[:, [0, 1, 3, 2]])],
            cell_data={name: [values] for name, values in fields.items()},
        ).write(folder / "two.vtu")
    WORLD.barrier()
    return folder


@pytest.fixture
def run(folder, capsys):
    """Runs a case with --json, and gives all ranks the first one's code, stdout and stderr."""

    def run(text):
        write_text(WORLD, folder / "case.toml", text)
        capsys.readouterr()
        code = cli.main(["run", str(folder / "case.toml"), "--json"])
        out, err = capsys.readouterr()
        assert WORLD.rank == 0 or out == err == ""
        assert len(set(WORLD.allgather(code))) == 1
        out, err = WORLD.bcast((out, err))
        return code, out and json.loads(out), err

    return run


def assert_holds(interval, value):
    assert interval["guaranteed"]
    assert interval["lower"] <= value <= interval["upper"] < interval["lower"] + 1e-8 * value


@pytest.mark.parametrize(
    ("text", "flow"),
    [
        (LAYERS, 0.75),
        (LAYERS.replace("size = [2, 1]", "cell_size = [[0.2, 0.8, 0.5, 0.5], 0.5]"), 0.75),
        (LAYERS.replace('"k.txt"', '"k.npy"\nlayer = 2\nbox = { x = [1, 4], z = [2, 3] }'), 0.75),
        (LAYERS.replace('"k.txt"', "'.\\k.txt'\nscale = 1e-15"), 0.75e-15),
        (GROUPS, 0.75),
        (GROUPS.replace("2 = 3", "clay = [3, 8]"), 0.75),
        (GROUPS.replace("2 = 3", 'clay = "3 + 0*x"'), 0.75),
        (FIELDS, 0.75),
        (FIELDS.replace('"perm_mD"', '"2*vector"'), 1.5),
        (FIELDS.replace('"perm_mD"', '["exp(log(perm_mD))", 1]'), 0.75),
        (FIELDS.replace('"perm_mD"', '"5*open"'), 1.25),
        (FIELDS.replace('"perm_mD"', "{ 1 = 5, 2 = 0 }"), 1.25),
        (FIELDS.replace('K = "perm_mD"', 'K = 1\nf = "perm_mD"').replace("xmin = 1, ", ""), 4),
        (GROUPS + '[method]\nname = "MHM"\nsubregions = "groups"', 0.75),
        (GROUPS.replace("inlet = 1, xmax = 0 }", "xmax = 0 }\nneumann.5 = -2"), 2),
        (GROUPS.replace("inlet = 1, xmax = 0 }", "xmax = 0 }\nf = { clay = 4 }"), 4),
    ],
    ids=range(16),
)
def test_cases_give_the_exact_flow(run, folder, text, flow):
    code, summary, _ = run(text)
    assert (code, summary["warnings"]) == (0, [])
    assert summary["flow_rates"]["xmax"] == pytest.approx(flow, rel=1e-10, abs=0)
    assert_holds(summary["quantities"]["q"], flow)
    assert summary == json.loads((folder / "case_results" / "summary.json").read_text())
    assert (summary["status"], summary["files"]) == ("finished", ["fields.vtu"])


RASTER = "ncols 4\nnrows {}\nxllcorner 0\nyllcorner 0\ncellsize 50\nNODATA_value 1e30\n"
DIP = "DIMENS\n2 1 1 /\nDXV\n2*100 /\nDYV\n100 /\nDZV\n2 /\nDEPTHZ\n0 .01 .02 0 .01 .02 /\n"
DIP += "EQUALS\nPERMX 5 /\nPERMY 5 /\nPERMZ 5 /\n/\n"


@pytest.mark.parametrize(
    ("data", "old", "new", "value", "read"),
    [
        (RASTER.format(3) + "1e30 " * 4 + "2 " * 8, "", "", 1, "4 x 3 cells of 50 x 50, 8 active"),
        (
            RASTER.format(2) + "9 9 9 9\n1 1 1 1\n",
            'xmin = 1, xmax = 0 }\n[quantities]\nq = { flow_rate = "xmax"',
            'ymin = 0 }\nneumann.ymax = -1\n[quantities]\nq = { mean_potential = "all"',
            350 / 9,
            "an ESRI raster, first row north",
        ),
        (DIP, "", "", 5, "2 x 1 x 1 corner-point cells, 2 active; K 5"),
    ],
    ids=["nodata", "north", "dip"],
)
def test_files_with_their_own_geometry(run, folder, data, old, new, value, read):
    write_text(WORLD, folder / "own.txt", data)
    _, summary, err = run(LAYERS.replace('"k.txt"\nsize = [2, 1]', '"own.txt"').replace(old, new))
    found = summary["quantities"]["q"]
    assert [found["lower"], found["upper"]] == pytest.approx([value, value], rel=1e-6)
    assert read in summary["input"] and f"Read {summary['input']}" in err


def with_keys(lines, old="xmin = 1, xmax = 0 }", new="xmin = 1, xmax = 0 }"):
    """The two layers, with more keys after their conditions."""
    return LAYERS.replace(old, f"{new}\n{lines}")


MIDDLE = "\n[parts]\nmiddle = { x = 1 }"


@pytest.mark.parametrize(
    ("text", "flow"),
    [
        (with_keys("robin = { xmax = [1.5, 0] }", new="xmin = 1 }"), 1 / 2),
        (with_keys('gravity = [1.5, "0"]'), 3),
        (with_keys("barriers = { middle = 2 }" + MIDDLE), 0.3),
        (with_keys("barriers = { half = inf }\n[parts]\nhalf = { y = 0.5, x = [0, 1] }"), 0.75),
        (with_keys(MIDDLE, new="xmin = 1, middle = 2, xmax = 0 }"), 6),
        (with_keys("robin = { middle = [2, 1] }" + MIDDLE), 1.5),
        (with_keys("reaction = 2\nf = 2", new="xmin = 1, xmax = 1 }"), 0),
        (with_keys("[parts]\nend = { x = 0, y = [0, 1] }", new="end = 1, xmax = 0 }"), 0.75),
    ],
    ids=range(8),
)
def test_the_terms_of_the_wider_problem(folder, text, flow):
    write_text(WORLD, folder / "case.toml", text)
    case = Case(read_settings(folder / "case.toml"), folder, WORLD)
    found = apost.solve(case.problem, case.method).flow_rate(case.outlets["xmax"])
    assert found == pytest.approx(flow, abs=1e-10)


def test_a_weight_lets_a_flow_rate_end_at_another_dirichlet_part(folder):
    text = with_keys("", new='xmax = "2 - x", ymin = "2 - x", xmin = 2 }')
    text = text.replace('file = "k.txt"', "shape = [4, 2]").replace(
        '"xmax" }', '"xmax", weight = "x/2" }'
    )
    write_text(WORLD, folder / "case.toml", text)
    case = Case(read_settings(folder / "case.toml"), folder, WORLD)
    assert integral(case.quantities["q"].weight * ufl.dx) == pytest.approx(1)


FIELD = """RUNSPEC\nDIMENS\n4 1 1 /\nGRID\nDXV\n4*10 /\nDYV\n10 /\nDZV\n2 /
EQUALS\nPERMX 5 /\nPERMY 5 /\nPERMZ 5 /\n/\nMULTX\n0.25 0 1 1 /
SCHEDULE\nWELSPECS\nI G 1 1 /\nP1 G 2 1 /\nP2 G 4 1 /\n/
COMPDAT\n'*' 2* 1 1 /\n/
"""
WELLS = """version = 1
grid = { file = "field.data", layer = 1, scale = 4 }
problem = {}
wells = { I.rate = 3, "P*".potential = 1, P2.potential = 7 }
quantities = { u.well_potential = "I", q.well_rate = "P1", k.effective_permeability = "y" }
output = { pictures = false, fields = false }
"""


def test_a_deck_with_wells_and_multipliers(run, folder):
    write_text(WORLD, folder / "field.data", FIELD)
    code, summary, _ = run(WELLS)
    assert (code, summary["mesh"]["cells"]) == (0, 4)
    assert summary["wells"]["P2"] == {"rate": pytest.approx(0, abs=1e-9), "potential": 7}
    # In series are I's index, a third of its cell, the barrier, and P1's cell with its reaction.
    root = np.sqrt(2 * np.pi / np.log(4.4705 / 0.1524))
    exact = 1 + 3 * (1 / root**2 + 1 / 3 + 3 + 1 / (root * np.tanh(root))) / 20
    found = summary["quantities"]
    assert found["u"]["guaranteed"] and found["q"]["guaranteed"]
    assert exact - 1e-3 < found["u"]["lower"] < exact < found["u"]["upper"] < exact + 1e-3
    assert (found["q"]["lower"], found["q"]["upper"]) == pytest.approx((-3, -3))
    assert_holds(found["k"], 20)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("robin = { ymin = 1 }", "problem.robin.ymin must be [alpha, u_R]"),
        ("gravity = [0, 0, 1]", "problem.gravity needs 2 values"),
        ("barriers = { ymin = 1 }", "The barrier of 'ymin' has facets on the boundary"),
        ("neumann = { middle = 1 }" + MIDDLE, "The facets of 'middle' lie inside the domain"),
        ("barriers.a = 1\n[parts]\na = { x = 0.7 }", "no facet lies in parts.a"),
        ("barriers.a = 1\n[parts]\na = { x = 1, y = [0, 0.7] }", "parts.a ends inside a facet"),
        ("[parts]\nxmin = { x = 1 }", "a side or a group has this name"),
        ("[wells]\nA = { rate = 1 }", "wells.A: no well of a deck has this name"),
        ("[wells]\nA = { rate = 1, at = [1, 1] }", "'wells.A.radius' is missing"),
        ("[wells]\nA = { radius = 1, at = [1, 1] }", "needs a rate or a potential"),
        ("[wells]\nA = { rate = 1, radius = 0.01, at = [1, 9] }", "'A' passes no cell"),
    ],
    ids=range(11),
)
def test_faulty_conditions_and_wells_are_named(run, lines, message):
    code, _, err = run(with_keys(lines))
    assert code == 2 and message in err


def test_mean_potentials(run):
    more = 'a.mean_potential = "all"\nb.mean_potential = { x = [1, 5] }\n[output]'
    found = run(LAYERS.replace("[output]", more))[1]["quantities"]
    assert_holds(found["a"], 0.375)
    assert_holds(found["b"], 0.125)


def test_effective_permeabilities(run):
    more = 'kx.effective_permeability = "x"\nky.effective_permeability = "y"\n[output]'
    found = run(LAYERS.replace("[output]", more))[1]["quantities"]
    assert_holds(found["kx"], 1.5)
    assert_holds(found["ky"], 2)


def test_an_island_is_dropped_and_reported(run):
    code, summary, err = run(LAYERS.replace("k.txt", "island.txt"))
    assert (code, summary["mesh"]["cells"]) == (0, 4)
    assert err.startswith("apost: warning: Cut-off islands")
    assert summary["warnings"][0] in err


def test_a_field_that_is_left_unused_is_reported(run):
    _, summary, _ = run(FIELDS.replace('K = "perm_mD"', ""))
    assert summary["warnings"][0].startswith("K is 1, though the mesh has the fields 'perm_mD'")


def test_what_zero_permeability_cuts_off_is_dropped(run):
    _, summary, _ = run(FIELDS.replace("perm_mD", "checks").replace("xmin = 1, ", ""))
    assert summary["warnings"] == ["Cut-off islands leave the domain: 1 cells."]
    assert summary["mesh"]["cells"] == 1 and "2 cells with K = 0" in summary["input"]


def test_prisms_are_the_subregions_of_mhm(run, folder):
    if WORLD.rank == 0:
        x, cells = grid("triangle", 2)
        points = np.concatenate([np.c_[x, np.full(len(x), z)] for z in (0, 0.1, 0.2)])
        prisms = np.concatenate([np.c_[cells, cells + len(x)] + n * len(x) for n in (0, 1)])
        meshio.Mesh(points, [("wedge", prisms)]).write(folder / "prisms.vtu")
    text = FIELDS.replace("two.vtu", "prisms.vtu").replace('"perm_mD"', "1")
    _, summary, _ = run(text + '[method]\nname = "MHM"\nsubregions = "original"\ndegree = 0')
    assert summary["warnings"][0].endswith("16 prisms are split into tetrahedra.")
    assert_holds(summary["quantities"]["q"], 0.2)
    assert summary["unknowns"] == 8 + 2 * 8  # one for each inner face of the prisms


def test_a_coarse_mesh_that_mhm_refines(run):
    _, summary, _ = run("""version = 1
        grid = { shape = [2, 2], size = [1, 1] }
        problem = { K = 2, f = "-12*x", dirichlet = "x^3 + y", exact = "x^3 + y" }
        method = { name = "MHM", refinements = 2 }
        output.pictures = false""")
    assert summary["mesh"]["cells"] == 64 and summary["unknowns"] == 8
    assert 0 < summary["error"] <= summary["estimate"]["bound"]


@pytest.mark.parametrize("directional", ["true", "false"])
def test_adaptive_hexahedra(run, directional):
    """K jumps around the line x = y = 1/2, so no cell is worth halving along z."""
    _, summary, _ = run(f"""version = 1
        grid = {{ shape = [2, 2, 1], size = [1, 1, 1] }}
        problem = {{ K = "1 + 8*((x - 0.5)*(y - 0.5) > 0)", dirichlet = {{ xmin = 1, xmax = 0 }} }}
        adapt = {{ tol = 0, max_steps = 2, directional = {directional} }}
        output.pictures = {directional}""")
    assert summary["estimate"]["guaranteed"] and summary["history"][1]["cells"] > 4
    added = summary["mesh"]["cells"] - 4
    assert (added % 7 == 0) == (directional == "false")


def test_formulas_and_the_true_error(run):
    _, summary, _ = run("""version = 1
        grid = { shape = [4, 4], size = [1, 1] }
        problem = { K = 2, f = "-12*x", dirichlet = "x^3 + y", exact = "x^3 + y" }
        estimate.lower = true
        solver = { ksp_type = "cg", pc_type = "jacobi", ksp_rtol = 1e-12 }
        output = { pictures = false, fields = false }""")
    found = summary["estimate"]
    assert 0 < found["lower_bound"] <= summary["error"] <= found["bound"] < 1.5 * summary["error"]
    assert summary["petsc_options"]["pc_type"] == "jacobi"


def test_an_interrupted_run_keeps_its_steps_and_none_of_the_run_before(run, folder, monkeypatch):
    results = folder / "case_results"
    _, summary, err = run(ADAPT)
    assert summary["reason"].startswith("steps used up")
    assert len(err.splitlines()) > 3
    assert len(meshio.read(results / "fields_002.vtu").cells[0]) == summary["mesh"]["cells"]
    write_text(WORLD, results / "fields_007.vtu", "not listed, so not removed")
    write_fields = case_run.write_fields

    def interrupted(path, *sources, **options):
        if path.name == "fields_002.vtu":
            raise KeyboardInterrupt
        write_fields(path, *sources, **options)

    monkeypatch.setattr(case_run, "write_fields", interrupted)
    assert run(ADAPT)[:2] == (130, "")
    kept = json.loads((results / "summary.json").read_text())
    assert kept["status"] == "running"
    assert set(os.listdir(results)) == {*kept["files"], "summary.json", "fields_007.vtu"}
    assert re.findall(r"fields_(\d+)", (results / "fields.pvd").read_text()) == ["000", "001"]
    rows = csv.DictReader((results / "history.csv").read_text().splitlines())
    expected = [row["bound"] for row in summary["history"][:2]]
    assert [float(row["bound"]) for row in rows] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAYERS.replace("dirichlet", "dirichelt"), "'problem.dirichelt'. Did you mean 'dirichlet'"),
        (LAYERS.replace("[quantities]", "[quantity]"), "Did you mean 'quantities'"),
        (GROUPS.replace("K =", "k ="), "Did you mean 'K'"),
        (LAYERS + "tol = 1", "'tol' belongs under [adapt]"),
        (LAYERS.replace("version = 1", ""), "version = 1"),
        (LAYERS.replace("version = 1", "version = 2\nnew = 1"), "Upgrade"),
        (LAYERS.replace("xmin = 1", "xmin = true"), "problem.dirichlet.xmin must be a number"),
        (LAYERS.replace("xmin = 1", "xmin = nan"), "must be a number"),
        (LAYERS.replace("xmin = 1", 'xmin = "2x"'), "problem.dirichlet.xmin: cannot read '2x'"),
        (LAYERS.replace("xmin = 1", 'xmin = "z"'), "no z"),
        (LAYERS.replace("xmin = 1", "xmin = 1,5"), "line 6"),
        (LAYERS.replace("xmin = 1", "x_min = 1"), "Did you mean 'xmin'"),
        (LAYERS.replace("xmin = 1", "ymin = 1"), "quantities.q: The part of 'xmax' touches"),
        (LAYERS.replace("k.txt", "padded.txt"), "sides xmin, xmax touch no active cell"),
        (LAYERS.replace("k.txt", "short.txt"), "the side xmax touches no active cell"),
        (
            GROUPS.replace("two", "tip").replace("K = {", "#").replace("inlet", "xmin"),
            "no flat side",
        ),
        (LAYERS.replace("k.txt", "none.txt"), "none.txt: No such file"),
        (LAYERS.replace("k.txt", "data\\new.txt"), "single quotes"),
        (LAYERS.replace("[problem]", "[problem]\nK = 1"), "both grid.file and problem.K"),
        (LAYERS.replace('file = "k.txt"', "shape = [100000, 100000]"), "limit"),
        (LAYERS.replace('flow_rate = "xmax"', "mean_potential.x = [0, 0.7]"), "cuts through"),
        (LAYERS.replace('flow_rate = "xmax"', 'effective_permeability = "z"'), "has no z"),
        (LAYERS + '[method]\nname = "mixed"', "Did you mean 'Mixed'"),
        (LAYERS + '[method]\nname = "Lagrange"\nenrich = 1', "Lagrange has no 'enrich'"),
        (LAYERS + '[method]\nname = "MHM"', "'method.subregions' is missing"),
        (LAYERS + '[solver]\nksp_type = "python"', "The choices are"),
        (LAYERS + '[adapt]\ntol = 1\nquantity = "Q"', "Did you mean 'q'"),
        (LAYERS + 'plane = ["z", 0]', "output.plane"),
        (LAYERS + '"a\\n\\u001b" = 1', r"'output.a\n\x1b'"),
        (LAYERS + "#" * 2**20, "at most 1 MiB"),
        (LAYERS + "a = " + "[" * 5000, "nested too deeply"),
        (FIELDS.replace("perm_mD", "perm"), "problem.K: unknown name 'perm'. Use perm_mD"),
        (FIELDS.replace('"perm_mD"', "0"), "No cell would be left"),
        (
            GROUPS + '[method]\nname = "MHM"\nsubregions = "original"',
            "no cell of the file was split",
        ),
        (GROUPS.replace(", 2 = 3", ""), "problem.K: there is no value for 'clay'"),
        (GROUPS.replace("2 = 3", "1 = 3"), "'sand' and '1' share cells"),
        (GROUPS.replace("2 = 3", "2 = [1, 2, 3]"), "has 3 rows"),
        (GROUPS.replace("2 = 3", "2 = -3"), "positive"),
        (GROUPS.replace("xmax = 0", "5 = 0"), "'inlet', '5' are the same facets"),
        (GROUPS.replace("xmax = 0", "xmin = 0"), "'inlet' and 'xmin' overlap"),
    ],
    ids=lambda text: "" if "\n" in text else text[:24],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, folder, text, cause):
    code, out, err = run(text)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("apost: error: ")
    assert cause in err
    assert not (folder / "case_results").exists()


def test_an_unusable_folder_is_found_before_the_solve(run, monkeypatch):
    monkeypatch.delattr(case_run, "solve")
    code, _, err = run(LAYERS + 'folder = "k.txt/results"')
    assert code == 1
    assert "Cannot write to the folder" in err


@pytest.mark.serial
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_read_alike(tmp_path, encoding):
    (tmp_path / "a").write_text(LAYERS)
    (tmp_path / "b").write_text("# Dur\xe1n\n" + LAYERS, encoding, newline="\r\n")
    assert read_settings(tmp_path / "b") == read_settings(tmp_path / "a")


def test_the_example_is_a_valid_case_and_keeps_edits(folder, monkeypatch):
    monkeypatch.setattr(case_run, "run_case", lambda *_: {})
    assert cli.main(["example", str(folder)]) == cli.main(["example", str(folder)]) == 0
    case = Case(read_settings(folder / "case.toml"), folder, WORLD)
    assert case.problem.mesh.topology.index_map(2).size_global == 208 * 48
    write_text(WORLD, folder / "case.toml", "edited")
    assert cli.main(["example", str(folder)]) == 2
    assert (folder / "case.toml").read_text() == "edited"
    folder /= "five-spot"
    assert cli.main(["example", str(folder)]) == 0
    assert len(Case(read_settings(folder / "case.toml"), folder, WORLD).problem.wells) == 5


@pytest.mark.serial
def test_the_manual_lists_every_key_and_its_cases_are_valid(tmp_path):
    manual = (CHECKOUT / "docs" / "case-file.md").read_text()
    for table, keys in case_keys._TABLES.items():
        section = manual.split(f"### `[{table}]`")[1].split("\n#")[0]
        assert [key for key in keys if f"`{key}`" not in section] == []
    for text in re.findall(r"```toml\n(version.*?)```", manual, re.DOTALL):
        (tmp_path / "case.toml").write_text(text)
        assert "problem" in read_settings(tmp_path / "case.toml")


@pytest.mark.serial
def test_the_command_prints_a_report_and_draws(folder):
    (folder / "case.toml").write_text(ADAPT.replace("pictures = false", ""))
    command = [sys.executable, "-m", "apost", "run", "case.toml", "-o", "out"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    low, high = map(float, re.search(r"true q lies in \[(.*), (.*)\]", done.stdout).groups())
    found = json.loads((folder / "out" / "summary.json").read_text())["quantities"]["q"]
    assert low <= found["lower"] < found["upper"] <= high < found["upper"] * (1 + 1e-7)
    assert {"overview.png", "convergence.png"} <= set(os.listdir(folder / "out"))


@pytest.mark.serial
def test_a_closed_pipe_is_no_crash(folder):
    (folder / "case.toml").write_text(LAYERS)
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "apost", "run", "case.toml"]
    done = subprocess.run(command, cwd=folder, stdout=writer, stderr=subprocess.PIPE, timeout=300)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"apost: error: [Errno 32] Broken pipe\n")


@pytest.mark.serial
@pytest.mark.parametrize(
    ("arguments", "code", "expected"),
    [
        (["--version"], 0, f"apost {apost.__version__}"),
        (["--help"], 0, "apost example"),
        (["run"], 2, "apost: error: the following arguments are required: case"),
        (["run", "case.toml"], 1, "apost: error: apost needs DOLFINx"),
    ],
)
def test_the_command_line_needs_no_dolfinx(tmp_path, arguments, code, expected):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('not installed')")
    command = [sys.executable, CHECKOUT / "apost" / "bin" / "apost", *arguments]
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}:{CHECKOUT}"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert done.returncode == code
    assert expected in done.stdout + done.stderr
    assert done.stderr.count("\n") == bool(code)
