"""Which DOLFINx `.ci/setup` takes. The tools that would install one only repeat their arguments."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial
CHECKOUT = Path(__file__).parents[1]
UTILITIES = "bash cat cksum cmp cp dirname getconf rm sed sort uname"


@pytest.fixture
def setup(tmp_path):
    """Runs a copy of the script, with nothing on PATH but the shell's utilities and these tools."""
    shutil.copytree(CHECKOUT / ".ci", tmp_path / ".ci")
    for name in ("environment.yml", "pyproject.toml"):
        shutil.copy(CHECKOUT / name, tmp_path)
    (path := tmp_path / "bin").mkdir()
    for name in UTILITIES.split():
        (path / name).symlink_to(shutil.which(name))

    def run(*tools, **variables):
        for name in tools:
            (path / name).write_text(f'#!/bin/sh\necho {name} "$@"\nexit 1\n')
            (path / name).chmod(0o755)
        kept = {
            key: os.environ[key] for key in ("PYTHONPATH", "LD_LIBRARY_PATH") if key in os.environ
        }
        environment = kept | {"PATH": str(path), "HOME": str(tmp_path)} | variables
        done = subprocess.run(
            tmp_path / ".ci/setup", env=environment, capture_output=True, text=True
        )
        assert done.returncode == 1 and not done.stdout
        return done.stderr

    return run


@pytest.mark.parametrize(
    "tools", [("conda", "mamba", "micromamba"), ("conda", "mamba"), ("conda",)]
)
def test_conda_forge_alone_is_asked_for_the_packages_of_the_file(setup, tools, tmp_path):
    printed = setup(*tools)
    assert f"\n{tools[-1]} create " in printed and f"--prefix {tmp_path}/.venv " in printed
    assert "--override-channels --channel conda-forge python=" in printed
    assert " fenics-dolfinx=0.11 " in printed and "nodefaults" not in printed
    assert not (tmp_path / ".venv").exists()


def test_the_wheel_comes_last_and_is_named_as_a_third_party_s(setup):
    assert "a third party's wheel" in setup().splitlines()[0]


def test_an_active_dolfinx_comes_first(setup):
    """It gets as far as looking for that Python's compiler."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    printed = setup("micromamba", PATH=path, CC="no-compiler")
    assert "needs the C compiler no-compiler" in printed and "wheel" not in printed


def test_a_folder_of_the_user_s_is_not_replaced(setup, tmp_path):
    (tmp_path / ".venv").mkdir()
    assert "was not made by this script" in setup("micromamba")
    assert (tmp_path / ".venv").exists()
