"""Reading a case file into its checked settings."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path

from apost.casefile.formula import nearest
from apost.casefile.keys import CASE, VERSION, Settings
from apost.io.reading import decode

MAX_BYTES = 2**20


def read_settings(path: Path) -> Settings:
    """The checked contents of a case file. Not collective."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"a case file holds at most {MAX_BYTES >> 20} MiB. Is this a data file?")
    text = decode(data)
    try:
        settings = tomllib.loads(text)
    except RecursionError:
        raise ValueError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise ValueError(_syntax_message(text, str(error))) from None
    if type(version := settings.get("version")) is int and version > VERSION:
        raise ValueError(
            f"it has version {version}, and this apost reads {VERSION}. Upgrade apost."
        )
    CASE(settings, "")
    wanted, known = settings.get("adapt", {}).get("quantity"), settings.get("quantities", {})
    if wanted is not None and wanted not in known:
        raise ValueError(
            f"adapt.quantity: [quantities] has no {wanted!r}. {nearest(wanted, known)}"
        )
    if "effective_permeability" in known.get(wanted, {}):
        raise ValueError(
            "adapt.quantity must be a flow rate or a mean potential, or that of a well."
        )
    if version is None:
        raise ValueError(f"the format's version is missing. Begin with `version = {VERSION}`.")
    return settings


def _syntax_message(text: str, reason: str) -> str:
    message = f"this is not valid TOML: {reason}."
    if not (number := re.search(r"at line (\d+)", reason)):
        return message
    line = text.split("\n")[int(number[1]) - 1].strip()
    hints = {
        "[\u2018-\u201e]": 'Use straight quotes (").',
        r"\\": "Write a path with /, or in 'single quotes'.",
        r"=\s*-?\d+,\d|\d\.(?!\w)|(?<!\w)\.\d": "Write decimals as 0.5: a point between digits.",
        r"=\s*(True|False|TRUE|FALSE)": "Write true or false in lower case.",
        r"=\s*[^\s\"'\[{]*[A-Za-z*/^]": "Put text and formulas in quotes.",
    }
    hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line[:200])), "")
    return f"{message} The line is {line[:80]!r}. {hint}"
