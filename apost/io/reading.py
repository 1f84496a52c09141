"""What all readers share: one rank opens the file, and text is decoded in one place."""

from __future__ import annotations

import codecs
import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

from apost.parallel import Array, together

MAX_BYTES = 2**31
_SPELLING = str.maketrans({"D": "e", "d": "e", "\N{MINUS SIGN}": "-", "_": "?"})


@contextmanager
def reporting(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Give all ranks the block's errors and warnings, under the file's name. Collective."""
    with together(comm), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    for message in comm.bcast([str(w.message) for w in caught if w.category is UserWarning]):
        warnings.warn(f"{path}: {message}", stacklevel=4)


def note(message: str) -> None:
    """Tell the user about something that was changed or left out."""
    warnings.warn(message, stacklevel=3)


def listing(names: list[str]) -> str:
    """The first few names, for a message."""
    return ", ".join(map(repr, names[:10])) + (", ..." if len(names) > 10 else "")


def read_bytes(path: Path) -> bytes:
    """The contents of a file, unpacked if it is gzipped."""
    too_large = ValueError(f"the file holds more than the limit of {MAX_BYTES >> 30} GiB.")
    if path.stat().st_size > MAX_BYTES:
        raise too_large
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        data = bytearray()
        try:
            while chunk := stream.read(2**24):
                data += chunk
                if len(data) > MAX_BYTES:
                    raise too_large
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged ({error}). Copy it again.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is an archive or a workbook. Unpack it, or save the sheet as CSV.")
    if data.startswith(b"version https://git-lfs"):
        raise ValueError("this is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return bytes(data)


def suffix(path: Path) -> str:
    """The extension in lower case, not counting ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def decode(data: bytes) -> str:
    """Text with plain spaces and line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # Numbers and keywords are the same in every code page.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("this is binary data of an unknown kind. Export it as text.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\xa0", " ").removesuffix("\x1a")


def is_number(word: str) -> bool:
    """Whether `numbers` takes the word."""
    try:
        float(word.translate(_SPELLING))
    except ValueError:
        return False
    return True


def numbers(words: list[str]) -> Array:
    """The words as floats; Fortran's D exponents are understood."""
    spelt = "\0".join(words).translate(_SPELLING).split("\0") if words else []
    try:
        return np.array(spelt, float)
    except ValueError:
        word = next(word for word in words if not is_number(word))
        raise ValueError(f"{word[:40]!r} is not a number") from None
