"""The command line. It loads DOLFINx only to run a case, so that help needs none."""

from __future__ import annotations

import argparse
import json
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
#: How many seconds a rank that has failed waits for the others to fail with it.
_PATIENCE = 20.0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"apost: error: {_line(message)} (see `{self.prog} --help`)\n")


def _parser() -> argparse.ArgumentParser:
    try:
        version = metadata.version("apost")
    except metadata.PackageNotFoundError:
        version = "unknown"
    parser = _Parser(
        prog="apost",
        description="Solve Darcy flow, -div(K grad u) = f, with a guaranteed bound on the error.",
        epilog="Start with `apost example`. In parallel: mpirun -n 4 apost run case.toml",
    )
    parser.add_argument("--version", action="version", version=f"apost {version}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{run,example}")
    about = "solve and bound the problem of a case file, and write the results"
    run = commands.add_parser("run", help=about, description=about)
    run.add_argument("case", type=Path, help="a TOML file, such as `apost example` writes")
    about = "write an example case with its data into a folder, and run it"
    example = commands.add_parser("example", help=about, description=about)
    example.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=Path("apost-example"),
        help="default: %(default)s. A folder named five-spot gets the example with wells",
    )
    for command in (run, example):
        add = command.add_argument
        add("-o", "--output", type=Path, metavar="DIR", help="the folder for the results")
        add(
            "--json", action="store_true", help="print the summary as JSON; the rest goes to stderr"
        )
        add("--traceback", action="store_true", help="show where an error arose")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code. Collective."""
    arguments = _parser().parse_args(argv)
    try:
        _run(arguments)
    except (Exception, KeyboardInterrupt) as error:
        return _fail(error, arguments.traceback)
    return 0


def _run(arguments: argparse.Namespace) -> None:
    from apost.casefile.run import run_case  # first, since it says what to install

    # isort: split
    from mpi4py import MPI

    from apost.examples import write_example

    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # PETSc would take a closed pipe for a crash
    comm, notes = MPI.COMM_WORLD, list[str]()

    def say(text: str) -> None:
        if comm.rank == 0:
            print(text, flush=True)

    def warn(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := _line(str(message))) not in notes:
            notes.append(line)
            if comm.rank == 0:
                print(f"apost: warning: {line}", file=sys.stderr, flush=True)

    with warnings.catch_warnings(), redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = warn
        if arguments.command == "example":
            arguments.case = write_example(arguments.folder, comm)
            say(f"Running {arguments.case}. Edit it, and run it again with `apost run`.")
        summary = run_case(arguments.case, arguments.output, say, notes, comm)
    if arguments.json:
        say(json.dumps(summary, indent=2))


def _fail(error: BaseException, verbose: bool) -> int:
    """Report once if all ranks have failed; if only some have, report and end the others."""
    code, message = _describe(error)
    if isinstance(error, BrokenPipeError):  # else Python complains again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    comm: Any = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    agreed = code if comm is None else _agree(comm, code)
    if comm is None or comm.rank == 0 or agreed is None:
        if verbose:
            traceback.print_exception(error)
        print(f"apost: error: {_line(message)}", file=sys.stderr, flush=True)
    if agreed is None:
        time.sleep(1)  # mpirun drops what it has not yet passed on
        return comm.Abort(code)
    return agreed


def _describe(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "interrupted. The steps that were finished are kept."
    if isinstance(error, MemoryError):
        return FAILED, "out of memory. Use fewer cells, a lower degree, or more machines."
    if isinstance(error, OSError) and error.filename:
        return BAD_INPUT, f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | TypeError):
        return BAD_INPUT, str(error)
    if isinstance(error, OSError | ImportError | RuntimeError):
        return FAILED, str(error)
    return FAILED, f"{type(error).__name__}: {error}. This is a bug; --traceback shows where."


def _agree(comm: Any, code: int) -> int | None:
    """The first rank's code, if all ranks call this in time.

    Messages are sent, since a collective call could match one that another rank is waiting in.
    """
    mine, codes, tag = bytes([code]), [bytearray(1) for _ in range(comm.size)], 32767
    requests = [comm.Irecv(buffer, rank, tag) for rank, buffer in enumerate(codes)]
    requests += [comm.Isend(mine, rank, tag) for rank in range(comm.size)]
    deadline = time.monotonic() + _PATIENCE
    while not all(request.Test() for request in requests):
        if time.monotonic() > deadline:
            return None
        time.sleep(0.01)
    return codes[0][0]


def _line(text: str) -> str:
    """The text on one line, with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(text.split()))


if __name__ == "__main__":
    sys.exit(main())
