"""The code of the README and of the manual runs, and so do the notebook and every demo."""

import csv
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from matplotlib import pyplot

import apost
from apost import cli

pytestmark = pytest.mark.serial
CHECKOUT = Path(__file__).parents[1]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
DEMOS = sorted((CHECKOUT / "demos").glob("*.py"))
#: What a demo must print. The numbers are the thesis' indices, and Naji's recomputed Table 1.
EXPECTED = {
    "spe10": [r"stopped: tolerance met", r"The true flow rate is in \[.*\] \(proven\)\.\n$"],
    "aquifer": [r"true inflow is in \[.*\] m3/day \(proven\)"],
    "heat_steps": [r"The error in time is not bounded"],
    "mhm_maps": [r"1\.059 +1\.059\n", r"1\.090 +1\.09\n", r"1\.024 +1\.073 +1\.07\n"],
    "compare_methods": [r"3\.499e-03 2\.441e-02 4\.110e-02 2\.850e-02 .* 1\.189 +1\.932"],
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.name != "files.md"],
    ids=lambda page: page.name,
)
def test_python_blocks(page, tmp_path, monkeypatch):
    """The blocks of a page form one script. Those of files.md need the reader's own files."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    names = runpy.run_path("page.py")
    assert any(isinstance(value, apost.Problem | apost.Run) for value in names.values())


@pytest.mark.long
def test_the_notebook(tmp_path, monkeypatch):
    """Its cells are plain Python, so they run without Jupyter."""
    monkeypatch.chdir(tmp_path)
    cells = json.loads((CHECKOUT / "docs" / "tutorial.ipynb").read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    (tmp_path / "notebook.py").write_text("\n".join(code))
    names = runpy.run_path("notebook.py")
    for number in pyplot.get_fignums():
        pyplot.figure(number).draw_without_rendering()
    pyplot.close("all")
    assert names["run"].reason.startswith("tolerance met")


def test_the_commands_of_the_readme(tmp_path, monkeypatch):
    """The scripts are those that run these tests and the demos below, and test_install has pip."""
    monkeypatch.chdir(tmp_path)
    commands = [
        shlex.split(line, comments=True)
        for block in blocks(PAGES[0], "sh")
        for line in block.splitlines()
    ]
    for words in commands:
        if "apost" in words[:4] and words[0] != "docker":
            assert cli.main(words[words.index("apost") + 1 :]) == 0
        elif "/" in words[0]:
            assert (CHECKOUT / words[0]).stat().st_mode & 0o100, words
    assert (tmp_path / "apost-example" / "results" / "overview.png").exists()


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_names_all_that_is_public():
    page = (CHECKOUT / "docs" / "api.md").read_text()
    names = {*apost.__all__, *apost.cases.__all__} - {"__version__", "cases"}
    assert [name for name in names if not re.search(f"`{name}[`(]", page)] == []


def test_the_install_page_lists_the_demos():
    page = (CHECKOUT / "docs" / "install.md").read_text()
    assert [demo.stem for demo in DEMOS if f"| `{demo.stem}` |" not in page] == []


def test_the_citation_has_the_version_of_the_package():
    version = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (CHECKOUT / "CITATION.cff").read_text()


def test_the_reference_typesets_formulas_and_nothing_else():
    markdown = pytest.importorskip("markdown")
    pytest.importorskip("mkdocs")
    hook = runpy.run_path(str(CHECKOUT / "docs" / "reference" / "formulas.py"))

    def page(text):
        return markdown.markdown(text, extensions=[hook["FormulaExtension"]()])

    html = page("So |K^-1/2 sigma_h| <= <lambda . n, v>, if (as a rule) `f = 0`.")
    (formula,) = re.findall("<math>(.*?)</math>", html)
    minus, sigma = "\N{MINUS SIGN}", "\N{GREEK SMALL LETTER SIGMA}"
    assert re.sub("<.*?>", "", formula) == f"|K{minus}1/2{sigma}h|≤⟨λ⋅n,v⟩"
    assert f"<msup><mi>K</mi><mrow><mo>{minus}</mo><mn>1</mn><mo>/</mo><mn>2</mn></mrow>" in formula
    assert f"<msub><mi>{sigma}</mi><mi>h</mi></msub>" in formula
    assert html.endswith(", if (as a rule) <code>f = 0</code>.</p>")
    assert "<math>" not in page("A DG0 field in 2D, e.g. of 2 x 2 cells::\n\n    u = f(x)")


@pytest.mark.long
@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_demo(demo, tmp_path, monkeypatch, capsys):
    """A copy runs away from the checkout, and its bounds hold where it knows the error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [demo.name, "--small", "--output", str(tmp_path)])
    runpy.run_path(shutil.copy(demo, tmp_path), run_name="__main__")
    printed = capsys.readouterr().out
    assert "nan" not in printed and "not guaranteed" not in printed
    assert any(tmp_path.glob("*.png")) or "guaranteed   yes" in printed
    for pattern in EXPECTED.get(demo.stem, []):
        assert re.search(pattern, printed), printed
    for table in tmp_path.glob("*.csv"):
        for row in csv.DictReader(table.read_text().splitlines()):
            assert float(row.get("error", 0)) <= float(row.get("bound", "inf"))


def test_running_all_demos_hands_on_the_spe10_file(tmp_path):
    """In a checkout whose mpirun only repeats its arguments."""
    shutil.copytree(CHECKOUT / "demos", tmp_path / "demos")
    (tmp_path / ".ci").mkdir()
    (tmp_path / ".ci" / "activate").write_text('mpirun() { echo "$@"; }\n')
    (tmp_path / "my perm.dat").touch()

    def run(*words):
        command = [tmp_path / "demos" / "run", "all", *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    real, synthetic, missing = run("my perm.dat").stdout, run().stdout, run("none.dat")
    given = re.findall(r"(\w+)\.py .* my perm\.dat", real)
    assert {"spe10", "spe10_3d", "upscaling"} <= set(given) and "mhm_maps" not in given
    assert "synthetic" not in real and f"on synthetic data: {' '.join(given)}." in synthetic
    assert missing.returncode == 2 and "none.dat" in missing.stderr and not missing.stdout


def test_the_main_demo_under_mpirun(tmp_path):
    if not Path(sys.prefix, ".apost-setup").exists():
        pytest.skip("demos/run uses the environment of .ci/setup")
    command = [CHECKOUT / "demos" / "run", "-n", "2", "--small", "--output", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("true flow rate") == 1 and "synthetic" in done.stdout
    assert {"spe10.png", "spe10.vtu", "spe10.csv"} <= {file.name for file in tmp_path.iterdir()}
