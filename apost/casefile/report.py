"""What the run of a case prints at its end."""

from __future__ import annotations

from typing import Any

from apost.adaptivity import Step
from apost.estimators import Enclosure


def describe_results(step: Step, summary: dict[str, Any], intervals: dict[str, Enclosure]) -> str:
    """The last step, with its summary and the intervals of the quantities, in words."""
    mesh, method = summary["mesh"], dict(summary["method"])
    name = method.pop("name")
    parameters = ", ".join(f"{key} {value}" for key, value in method.items() if value is not None)
    lines = [
        f"{name}{f' ({parameters})' * bool(parameters)}",
        f"{mesh['cells']:,} {mesh['cell']} cells, {summary['unknowns']:,} global unknowns",
        str(step.estimate),
    ]
    if (error := summary.get("error")) is not None:
        ratio = f" (effectivity {step.estimate.bound / error:.3f})" if error else ""
        lines.append(f"true error   {error:.6e}{ratio}")
    lines += [f"computed outflow through {n}: {q:.9g}" for n, q in summary["flow_rates"].items()]
    lines += [
        f"computed well {name}: rate {well['rate']:.9g}, potential {well['potential']:.9g}"
        for name, well in summary.get("wells", {}).items()
    ]
    for name, found in intervals.items():
        doubt = "" if found.guaranteed else " (not guaranteed)"
        doubt += " on the flattened domain" * mesh["flattened"]
        lines.append(f"true {name} lies in {found:.9g}{doubt}")
    return "\n".join(lines)
