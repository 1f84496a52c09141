"""The Eclipse keywords, by what they mean for a grid of permeabilities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from apost.parallel import Array


def _set(words: str) -> set[str]:
    return set(words.split())


#: The factors on the transmissibility of a cell's face: its axis, and whether it is the last one.
MULTIPLIERS = {
    name: (axis, not name.endswith("-"))
    for axis, letter in enumerate("XYZ")
    for name in (f"MULT{letter}", f"MULT{letter}-", f"TRAN{letter}")
}
#: Transmissibilities are not computed, so they can only be multiplied or set to 0.
TRANSMISSIBILITIES = _set("TRANX TRANY TRANZ")
OFF_DIAGONAL = _set("PERMXY PERMYX PERMYZ PERMZY PERMZX PERMXZ")
DEFAULTS = dict.fromkeys([*MULTIPLIERS, "ACTNUM", "MULTPV", "NTG"], 1.0)
DEFAULTS |= dict.fromkeys([*OFF_DIAGONAL, "MINPVV"], 0.0)
LAYERED = _set("DX DY DZ TOPS")  # These may end after the top layer.
COPIED_DOWN = _set("PERMX PERMY PERMZ PORO")  # The top layer fills the cells that have no value.
CELL_ARRAYS = COPIED_DOWN | LAYERED | set(DEFAULTS) | {"PORV"}
#: The arrays that each section can give.
ARRAYS_IN = {
    "GRID": CELL_ARRAYS,
    "EDIT": set(MULTIPLIERS) | {"PORV", "MULTPV"},
    "SCHEDULE": set(MULTIPLIERS),
}
GEOMETRY = _set("DXV DYV DZV DEPTHZ COORD ZCORN")
#: To ignore one of these changes the cells' shapes.
SHAPING = GEOMETRY | LAYERED | _set("GDFILE IMPORT INCLUDE RADIAL SPIDER ADDZCORN EQLZCORN")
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
#: Lists that are refused unless they are empty, or this item of every record is 1.
LISTS = {"MULTREGT": 3, "MULTREGP": 2, "EDITNNC": 7, "NNC": 0, "EDITNNCR": 0, "COARSEN": 0}
REFUSED = LOCAL_GRIDS | _set(
    """TRANR TRANTHT RADIAL SPIDER PERMR PERMTHT DUALPORO DUALPERM GDFILE IMPORT AQUCON
    ADDZCORN EQLZCORN"""
)
SWITCHES = _set("ECHO NOECHO INIT NEWTRAN OLDTRAN NONNC NOGGF")
HARMLESS = SWITCHES | _set(
    """GRIDFILE GRIDUNIT FILEUNIT MAPUNITS MAPAXES GDORIENT COORDSYS MESSAGES METRIC
    SATNUM PVTNUM EQLNUM FIPNUM IMBNUM ROCKNUM FLUXNUM MULTNUM OPERNUM SWATINIT THCONR HEATCR"""
)
WELLS = _set("WELSPECS COMPDAT")
EARLY = _set("RUNSPEC GRID EDIT")
SECTIONS = EARLY | _set("PROPS REGIONS SOLUTION SUMMARY SCHEDULE")
KNOWN = CELL_ARRAYS | GEOMETRY | set(OPERATIONS) | OTHER_OPERATIONS | REFUSED
KNOWN |= SECTIONS | HARMLESS | _set("DIMENS SPECGRID BOX ENDBOX INCLUDE TITLE")
KNOWN |= set(LISTS) | _set("PATHS FIELD LAB FAULTS MULTFLT MINPV MINPORV PINCH")
#: What is looked for after EDIT, where other keywords' data can look like keywords.
LATE = SECTIONS | WELLS | {"INCLUDE"}
