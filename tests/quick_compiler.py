"""The tests compile thousands of small forms, and run each on a few cells."""

import shlex
import subprocess
import sysconfig
from hashlib import sha1
from pathlib import Path
from tempfile import TemporaryDirectory

from dolfinx import jit

FLAGS = ["-O0", "-g0"]
#: What CFFI's modules begin with. Reading it takes half the time of a compilation.
HEADER = """
#include <pyconfig.h>
#if !defined(Py_DEBUG) && !defined(Py_GIL_DISABLED)
#define Py_LIMITED_API
#endif
#include <Python.h>
"""


def compile_quickly():
    """Compile forms without optimisation, and with Python's headers precompiled."""
    compiler = shlex.split(" ".join(sysconfig.get_config_vars("CC", "CFLAGS", "CCSHARED")))
    command = [*compiler, f"-I{sysconfig.get_path('include')}", "-std=c17", *FLAGS]
    folder = jit.get_options()["cache_dir"] / f"header-{sha1(str(command).encode()).hexdigest()}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=folder.parent) as private:
            header = Path(private, "built", "python.h")
            header.parent.mkdir()
            header.write_text(HEADER)
            subprocess.run([*command, header], check=True)
            try:
                header.parent.rename(folder)
            except OSError:
                assert folder.exists(), "only another process that was quicker may be in the way"
    flags = [*FLAGS, "-include", str(folder / "python.h")]
    jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = flags, ""
