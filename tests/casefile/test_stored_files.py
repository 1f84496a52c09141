"""A case file and a summary of format version 1, as the first release wrote it, keep working."""

import json
import shutil
from pathlib import Path

import pytest
from pytest import approx

from apost import cli

pytestmark = pytest.mark.ranks
STORED = Path(__file__).parent / "version_1"


def keys(tree, path=()):
    if not isinstance(tree, dict):
        return {path}
    return {found for name, item in tree.items() for found in keys(item, (*path, name))}


@pytest.mark.serial
def test_a_stored_case_runs_over_its_stored_summary(tmp_path):
    (tmp_path / "results").mkdir()
    shutil.copy(STORED / "case.toml", tmp_path)
    shutil.copy(STORED / "summary.json", tmp_path / "results")
    assert cli.main(["run", str(tmp_path / "case.toml")]) == 0
    old, new = (
        json.loads((f / "summary.json").read_text()) for f in (STORED, tmp_path / "results")
    )
    assert keys(old) <= keys(new)
    assert all(new[key] == old[key] for key in ("version", "case", "files", "unknowns", "reason"))
    assert new["flow_rates"] == approx(old["flow_rates"])
    assert new["flow_rates"] == approx({"xmin": -0.8, "xmax": 0.8})
