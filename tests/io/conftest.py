import io

import numpy as np
import pytest
from support import WORLD

from apost.io import read_permeability


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


@pytest.fixture
def read(tmp_path):
    """Reads a grid from text, bytes or an array."""

    def read(content, shape=None, name="k.txt", **options):
        if isinstance(content, np.ndarray):
            np.save(buffer := io.BytesIO(), content)
            content = buffer.getvalue()
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_permeability(tmp_path / name, shape, **options)

    return read
