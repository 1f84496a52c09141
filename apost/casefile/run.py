"""Running a case file, and keeping each step's results as soon as they exist."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from time import perf_counter
from typing import Any

from mpi4py import MPI

from matplotlib.axes import Axes

from apost import plot
from apost.adaptivity import Doerfler, Maximum, Run, Step, adapt
from apost.casefile.case import Case
from apost.casefile.checks import at, locate
from apost.casefile.keys import Settings
from apost.casefile.reading import read_settings
from apost.casefile.report import describe_results
from apost.estimators import Enclosure, enclose, estimate
from apost.io.results.atomic import write_text
from apost.io.results.write import write_fields, write_history, write_summary
from apost.methods import solve
from apost.parallel import largest, together
from apost.plot.view import View
from apost.progress import phase
from apost.upscaling import effective_permeability

#: The only files that a run ever removes, and only if the last run's summary lists them.
_OWN = re.compile(r"fields(_\d+)?\.vtu|fields\.pvd|history\.csv|overview\.png|convergence\.png")
#: So many nodes make a file for ParaView of about 32 MB.
_MAX_NODES = 250_000


@phase("run")
def run_case(
    path: Path, output: Path | None, say: Callable[[str], None], notes: list[str], comm: MPI.Comm
) -> dict[str, Any]:
    """Run a case, write its results, and return its summary. Collective.

    Args:
        path: The case file.
        output: The folder for results, in place of the file's own.
        say: Takes what a person is to read.
        notes: The warnings so far, for the summary.
        comm: The ranks.
    """
    begun = perf_counter()
    with at(str(path)):
        with together(comm):
            settings = read_settings(path) if comm.rank == 0 else {}
        settings = comm.bcast(settings)
        options = settings.get("output", {})
        output = output or locate(path.parent, options.get("folder", f"{path.stem}_results"))
        with phase("reading and meshing"):
            case = Case(settings, path.parent, comm)
        look = {key: options.get(key) for key in ("plane", "exaggeration")}
        look["depth"] = options.get("depth", case.domain.depth)
        with at("output.plane"):
            View(case.problem.mesh, **look)
        run = _adaptive_run(case, settings) if "adapt" in settings else None
    folder = _Folder(output, comm)
    record: dict[str, Any] = {"status": "running", "case": settings, "warnings": notes}
    if case.domain.summary:
        record["input"] = case.domain.summary
        say(f"Read {case.domain.summary}.")

    def summarise(step: Step) -> dict[str, Any]:
        record.update(files=folder.names, seconds=largest(comm, perf_counter() - begun))
        return write_summary(output / "summary.json", step.solution, step.estimate, **record)

    for step in run or _single_step(case, settings):
        solution = step.solution
        record["flow_rates"] = {n: solution.flow_rate(where) for n, where in case.outlets.items()}
        if wells := solution.problem.wells:
            record["wells"] = {
                well.name: {
                    "rate": solution.well_rate(well),
                    "potential": solution.well_potential(well),
                }
                for well in wells
            }
        if case.exact is not None:
            record["error"] = solution.error(step.transfer(case.exact))
        if options.get("fields", True):
            name = f"fields_{step.index:03}.vtu" if run else "fields.vtu"
            size = {"degree": options.get("degree"), "max_nodes": _MAX_NODES}
            with phase("writing"):
                write_fields(folder.add(name), solution, step.estimate, **size)
            if run:
                folder.write_series()
        if run:
            run.history[-1] |= {"error": record["error"]} if "error" in record else {}
            write_history(folder.add("history.csv"), run.history, comm=comm)
            record["history"] = run.history
        summarise(step)
        folder.drop_stale()

    intervals = {
        name: _interval(case, settings, step, name) for name in settings.get("quantities", {})
    }
    record["quantities"] = {
        name: {"lower": found.lower, "upper": found.upper, "guaranteed": found.guaranteed}
        for name, found in intervals.items()
    }
    record |= {"reason": run.reason} if run else {}
    say(describe_results(step, summarise(step), intervals))
    if options.get("pictures", True):
        with phase("drawing"):
            figure = plot.overview(step.solution, step.estimate, **look)
            plot.save(figure, folder.add("overview.png"), comm=comm)
            if run:
                plot.save(_convergence(run), folder.add("convergence.png"), comm=comm)
    record["status"] = "finished"
    summary = summarise(step)
    say(f"The results are in {output}.")
    return summary


def _interval(case: Case, settings: Settings, step: Step, name: str) -> Enclosure:
    """That of one of the case's quantities, on the last mesh."""
    if name in case.axes:
        with at(f"quantities.{name}"):
            return effective_permeability(
                case.problem.mesh,
                case.problem.K,
                barriers=case.problem.barriers,
                facet_tags=case.problem.facet_tags,
                axes=[case.axes[name]],
                method=case.method,
                petsc_options=settings.get("solver"),
            )[0]
    if step.enclosure and settings.get("adapt", {}).get("quantity") == name:
        return step.enclosure
    return enclose(step.solution, case.quantities[name].transferred(step.transfer))


def _convergence(run: Run) -> Axes:
    """The bound; and, where the run has them, the error and the width of the interval."""
    ax = plot.convergence(run.history)
    if "error" in run.history[0]:
        plot.convergence(run.history, y="error", ax=ax)
    if "upper" in run.history[0]:
        widths = [row["upper"] - row["lower"] for row in run.history]
        plot.convergence(run.history, y=widths, ax=ax, label="width of the interval")
    return ax


def _single_step(case: Case, settings: Settings) -> Iterator[Step]:
    solution = solve(case.problem, case.method, settings.get("solver"))
    found = estimate(solution, **settings.get("estimate", {}))
    yield Step(0, solution.problem, solution, found, None, 0.0, None)


def _adaptive_run(case: Case, settings: Settings) -> Run:
    keys = dict(settings["adapt"])
    with at("adapt"):
        if "marking" in keys or "theta" in keys:
            rule = Maximum if keys.get("marking") == "Maximum" else Doerfler
            keys["marking"] = rule(keys.pop("theta", 0.5))
        if "quantity" in keys:
            keys["quantity"] = case.quantities[keys["quantity"]]
        estimator = partial(estimate, **settings.get("estimate", {}))
        return adapt(
            case.problem,
            case.method,
            estimator=estimator,
            petsc_options=settings.get("solver"),
            **keys,
        )


class _Folder:
    """The folder of results. Creating it, and its methods but `add`, are collective."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self._path, self._comm = path, comm
        self.names: list[str] = []
        self._earlier: list[str] = []
        with together(comm):
            if comm.rank == 0:
                with suppress(OSError, ValueError, LookupError, TypeError):
                    listed = json.loads((path / "summary.json").read_bytes())["files"]
                    self._earlier = [name for name in listed if _OWN.fullmatch(name)]
                try:  # a long solve should not end at a folder that takes no files
                    path.mkdir(parents=True, exist_ok=True)
                    TemporaryFile(dir=path).close()
                except OSError as error:
                    raise OSError(
                        f"Cannot write to the folder {path}: {error.strerror}. "
                        "Choose another with --output."
                    ) from None

    def add(self, name: str) -> Path:
        """The path of a file of this run."""
        if name not in self.names:
            self.names.append(name)
        return self._path / name

    def write_series(self) -> None:
        """The file through which ParaView shows the steps as times."""
        steps = [name for name in self.names if name.endswith(".vtu")]
        rows = "".join(f'<DataSet timestep="{i}" file="{name}"/>\n' for i, name in enumerate(steps))
        text = f'<VTKFile type="Collection" version="0.1">\n<Collection>\n{rows}</Collection>\n'
        write_text(self._comm, self.add("fields.pvd"), text + "</VTKFile>\n")

    def drop_stale(self) -> None:
        """Remove what is left of the run before, which would pass for a part of this one."""
        with together(self._comm):
            for name in set(self._earlier) - set(self.names):
                (self._path / name).unlink(missing_ok=True)
        self._earlier = []
