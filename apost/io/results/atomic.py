"""Writing a file so that it is either whole, or as it was."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex

from mpi4py import MPI

from apost.parallel import together

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(comm: MPI.Comm, path: PathLike) -> Iterator[Path]:
    """An empty file that takes the place of `path` if the block succeeds on all ranks. Collective.

    Missing folders are made. The block must not communicate.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:50]}.{comm.bcast(token_hex(4))}.part")
    try:
        with together(comm), _naming(path):
            if comm.rank == 0:
                if os.path.exists(path) and not os.path.isfile(path):
                    raise OSError("it exists, and is not a plain file")
                target.parent.mkdir(parents=True, exist_ok=True)
                draft.touch(exist_ok=False)
        with together(comm), _naming(path):
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file)
        with together(comm), _naming(path):
            if comm.rank == 0:
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(comm: MPI.Comm, path: PathLike, text: str) -> None:
    """Write the first rank's text as UTF-8. Collective."""
    with together(comm):
        if comm.rank == 0:
            with replacing(MPI.COMM_SELF, path) as draft:
                draft.write_text(text, encoding="utf-8", newline="")


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Report a failure under the name that the user gave, not the draft's."""
    try:
        yield
    except OSError as error:
        blocked = isinstance(error, FileExistsError | NotADirectoryError)
        cause = "a file is in the place of its folder" if blocked else error.strerror or error
        raise OSError(f"Cannot write {os.fspath(path)}: {cause}.") from error
