"""The cases that ``apost example`` runs."""

from __future__ import annotations

from importlib.resources import files
from pathlib import Path

from mpi4py import MPI

from apost.cases import channels
from apost.io.results.atomic import write_text
from apost.parallel import together


def write_example(folder: Path, comm: MPI.Comm) -> Path:
    """Write a case and its data, but never over other contents; return its path. Collective.

    A folder named ``five-spot`` gets that example, and any other the channelled reservoir.
    """
    is_five_spot = folder.name.lower() in ("five-spot", "five_spot", "fivespot")
    name, K = ("five_spot", channels((63, 63))) if is_five_spot else ("case", channels())
    rows = (" ".join(f"{k:.4g}" for k in row) for row in K.T)
    title = "# A synthetic permeability: one row for each y, one column for each x."
    contents = {
        folder / "case.toml": files("apost.examples").joinpath(f"{name}.toml").read_text("utf-8"),
        folder / "permeability.txt": "\n".join([title, *rows, ""]),
    }
    with together(comm):
        for path, text in contents.items():
            if comm.rank == 0 and path.exists() and path.read_bytes() != text.encode():
                raise ValueError(
                    f"{path} differs from the example's, so it is left as it is. Run it with "
                    f"`apost run {folder / 'case.toml'}`, or name another folder."
                )
    for path, text in contents.items():
        write_text(comm, path, text)
    return folder / "case.toml"
