"""Installed outside the checkout, from a wheel or from a git URL, apost solves and estimates."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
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
        origin = f"apost[gmsh] @ git+file://localhost{source}"
    run(*pip, "install", *offline, "--target", site, origin)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", SCRIPT, **options)
    assert run(site / "bin" / "apost", "--version", **options).startswith("apost 0.")


def test_an_old_petsc_is_refused_at_import():
    script = """
from mpi4py import MPI
import dolfinx, petsc4py.PETSc, types
petsc4py.PETSc.Sys = types.SimpleNamespace(getVersion=lambda: (3, 22, 4))
try:
    import apost
except ImportError as error:
    print(error)
"""
    printed = run(sys.executable, "-c", script)
    assert "PETSc 3.23 or later" in printed and "found PETSc 3.22.4" in printed


@pytest.mark.parametrize("sizes", [(2, 3, 3, 2), (2, 4, 4, 1), (3, 4, 4, 3), (3, 8, 6, 4)])
def test_the_kernel_compiles_without_a_warning(sizes, tmp_path):
    names = "DIM", "VERTICES", "FACETS", "BLOCK"
    macros = [f"-D{name}={size}" for name, size in zip(names, sizes, strict=True)]
    source = CHECKOUT / "apost" / "reconstruction" / "flux" / "patches.c"
    flags = "-O3", "-Wall", "-Wextra", "-Werror", "-c"
    run(*shlex.split(sysconfig.get_config_var("CC")), *flags, *macros, source, cwd=tmp_path)
    assert (tmp_path / "patches.o").exists()


def test_the_kernel_and_h5py_work_with_a_preloaded_allocator(tmp_path):
    """Clusters preload jemalloc or tcmalloc. This one, too, gives blocks that glibc cannot free."""
    if platform.libc_ver()[0] != "glibc":
        pytest.skip("the allocator builds on glibc's")
    compiler = shlex.split(sysconfig.get_config_var("CC"))
    library, source = tmp_path / "allocator.so", Path(__file__).with_name("allocator.c")
    run(*compiler, "-shared", "-fPIC", "-fno-builtin", source, "-o", library)
    script = """
import apost, dolfinx.io
problem, _ = apost.cases.smooth(4)
assert apost.estimate(apost.solve(problem, apost.Lagrange(1))).guaranteed
with dolfinx.io.XDMFFile(problem.mesh.comm, "mesh.xdmf", "w") as file:
    file.write_mesh(problem.mesh)
print(apost.io.read_mesh("mesh.xdmf").mesh.topology.index_map(2).size_global)
"""
    preloaded = os.environ | {"LD_PRELOAD": str(library)}
    assert run(sys.executable, "-c", script, cwd=tmp_path, env=preloaded).split()[-1] == "16"
