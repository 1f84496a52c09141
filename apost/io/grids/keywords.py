"""The Eclipse keywords, by what they mean for a Cartesian grid of permeabilities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from apost.parallel import Array


def _set(words: str) -> set[str]:
    return set(words.split())


# Arrays that change the flow in a way that a Grid cannot hold, unless they have this value.
NEUTRAL = dict.fromkeys(_set("NTG MULTX MULTY MULTZ MULTX- MULTY- MULTZ-"), 1.0)
NEUTRAL |= dict.fromkeys(_set("PERMXY PERMYX PERMYZ PERMZY PERMZX PERMXZ"), 0.0)
DEFAULTS = NEUTRAL | {"ACTNUM": 1.0, "MULTPV": 1.0}
LAYERED = _set("DX DY DZ TOPS")  # These may be given for the top layer only.
CELL_ARRAYS = _set("PERMX PERMY PERMZ PORO PORV") | LAYERED | set(DEFAULTS)
GEOMETRY = _set("DXV DYV DZV DEPTHZ COORD ZCORN")
OPERATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "EQUALS": lambda old, value: value,
    "COPY": lambda old, value: value,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
# These are refused only if they act on an array that matters.
OTHER_OPERATIONS = _set("OPERATE OPERATER COPYBOX COPYREG EQUALREG ADDREG MULTIREG")
LOCAL_GRIDS = _set("CARFIN RADFIN RADFIN4 REFINE")
REFUSED = LOCAL_GRIDS | _set(
    """TRANX TRANY TRANZ TRANR TRANTHT MULTFLT MULTREGT MULTREGP NNC EDITNNC EDITNNCR COARSEN
    RADIAL SPIDER PERMR PERMTHT DUALPORO DUALPERM GDFILE IMPORT AQUCON
    MINPV MINPVV MINPORV PINCH ADDZCORN EQLZCORN"""
)
SWITCHES = _set("ECHO NOECHO INIT NEWTRAN OLDTRAN NONNC NOGGF")
HARMLESS = SWITCHES | _set(
    """GRIDFILE GRIDUNIT FILEUNIT MAPUNITS MAPAXES GDORIENT COORDSYS FAULTS MESSAGES METRIC FIELD
    LAB SATNUM PVTNUM EQLNUM FIPNUM IMBNUM ROCKNUM FLUXNUM MULTNUM OPERNUM SWATINIT THCONR HEATCR"""
)
EARLY = _set("RUNSPEC GRID EDIT")
SECTIONS = EARLY | _set("PROPS REGIONS SOLUTION SUMMARY SCHEDULE")
KNOWN = CELL_ARRAYS | GEOMETRY | set(OPERATIONS) | OTHER_OPERATIONS | REFUSED
KNOWN |= SECTIONS | HARMLESS | _set("DIMENS SPECGRID BOX ENDBOX INCLUDE TITLE")
