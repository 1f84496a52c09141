"""Installed outside the checkout, from a wheel or from a git URL, apost solves and estimates."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial
CHECKOUT = Path(__file__).parents[1]
SCRIPT = """
import apost, apost.examples
problem, exact = apost.cases.smooth(8)
solution = apost.solve(problem, apost.Mixed(1, 1))
assert 1 <= apost.estimate(solution).bound / solution.error(exact) <= 1.05
print(apost.examples.write_example(apost.examples.Path("."), problem.mesh.comm), apost.__file__)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_installed_copy(kind, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(CHECKOUT / "apost", source / "apost", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(CHECKOUT / name, source)
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation")
    if kind == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (origin,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org")
        for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *words)
        origin = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", site, origin)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", SCRIPT, **options)
    assert run(site / "bin" / "apost", "--version", **options).startswith("apost 0.")
