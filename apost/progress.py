"""Signs of life from work that takes long: its phase, and how far that has come.

The first rank writes them to stderr if that is a terminal, in one line that is erased at the end.
The variable APOST_PROGRESS set to 0 silences them; set to 1, it also sends them to a file or pipe.
Nothing here communicates.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from shutil import get_terminal_size
from time import monotonic

from mpi4py import MPI

#: Seconds before the first report, and between two on a terminal and in a file.
_DELAY, _ON_TERMINAL, _IN_FILE = 3.0, 0.2, 10.0
_ERASE = "\x1b[K"


@dataclass
class _Work:
    """The phases that are under way, outermost first, and where to report on them."""

    phases: list[str] = field(default_factory=list)
    begun: float = 0.0
    due: float = float("inf")
    on_terminal: bool = False
    shown: bool = False


_work = _Work()


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Name what a block, or a decorated function, does. Phases nest."""
    if not _work.phases:
        _begin()
    _work.phases.append(name)
    try:
        report()
        yield
    finally:
        _work.phases.pop()
        if not _work.phases:
            _work.due = float("inf")
        if len(_work.phases) < 2 and _work.shown and _work.on_terminal:  # the caller may print
            _work.shown = False
            _work.due = 0.0 if _work.phases else _work.due  # the next phase shows at once
            _write(_ERASE)


def report(detail: str = "", *, urgent: bool = False) -> None:
    """Say how far the phase has come, if that is due; `urgent` precedes a long silence."""
    now = monotonic()
    if now < _work.due and not (urgent and _work.due < float("inf")):
        return
    steps = " > ".join(dict.fromkeys(_work.phases))
    line = f"apost, {now - _work.begun:.0f} s: {steps}{', ' * bool(detail)}{detail}"
    _work.due, _work.shown = now + (_ON_TERMINAL if _work.on_terminal else _IN_FILE), True
    width = get_terminal_size().columns - 1
    _write(f"{line[:width]}{_ERASE}\r" if _work.on_terminal else f"{line}\n")


def _begin() -> None:
    wish = os.environ.get("APOST_PROGRESS")
    _work.begun, _work.shown, _work.on_terminal = monotonic(), False, _reaches_terminal()
    if MPI.COMM_WORLD.rank == 0 and wish != "0" and (_work.on_terminal or wish == "1"):
        _work.due = _work.begun + _DELAY


def _reaches_terminal() -> bool:
    """Whether stderr is a terminal, or a pipe that mpirun passes on to one."""
    with suppress(OSError, ValueError, AttributeError):
        if sys.stderr.isatty():
            return True
        process = Path("/proc", str(os.getppid()))
        while sys.stderr is sys.__stderr__ and os.readlink("/proc/self/fd/2").startswith("pipe"):
            name = (process / "comm").read_text()
            if name.startswith(("mpiexec", "mpirun", "prterun", "orterun")):
                return os.readlink(process / "fd" / "2").startswith(("/dev/pts/", "/dev/tty"))
            if not name.startswith("hydra"):
                break
            process = Path("/proc", (process / "stat").read_text().rsplit(")", 1)[1].split()[1])
    return False


def _write(text: str) -> None:
    with suppress(OSError, ValueError):  # a closed stream must not end one rank's work
        print(text, end="", file=sys.stderr, flush=True)
