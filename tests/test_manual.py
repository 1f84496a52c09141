"""The code of the README and of the manual runs, and so does every demo."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import apost
from apost import cli

pytestmark = pytest.mark.serial
CHECKOUT = Path(__file__).parents[1]
PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
DEMOS = sorted((CHECKOUT / "demos").glob("[!_]*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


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


@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_demo(demo, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(demo.parent)
    monkeypatch.setattr(sys, "argv", [demo.name, "--small", "--output", str(tmp_path)])
    runpy.run_path(str(demo), run_name="__main__")
    printed = capsys.readouterr().out
    assert "nan" not in printed and "not guaranteed" not in printed
    assert any(tmp_path.glob("*.png")) or "guaranteed   yes" in printed


def test_the_main_demo_under_mpirun(tmp_path):
    if Path(sys.prefix) != CHECKOUT / ".venv":
        pytest.skip("demos/run uses the environment of .ci/setup")
    command = [CHECKOUT / "demos" / "run", "-n", "2", "--small", "--output", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("flow rate") == 1 and "synthetic" in done.stdout
    assert {"spe10.png", "spe10.vtu", "spe10.csv"} <= {file.name for file in tmp_path.iterdir()}
