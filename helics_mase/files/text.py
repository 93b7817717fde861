"""Decode a user's text file, whichever editor or spreadsheet saved it."""

from __future__ import annotations

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from helics_mase import limits
from helics_mase.errors import InputError, Where

_MARKS = (  # UTF-32 first, because its little-endian mark begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive; save it as CSV or unpack it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"PAR1\x15": "a Parquet file; save it as CSV",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Read what is not UTF-8 as Windows-1252, so that one pass over a long file is enough."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("helics_mase.cp1252", _as_windows_1252)


def _encoding(head: bytes, path: Path) -> str:
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding
    for signature, what in _NOT_TEXT.items():
        if head.startswith(signature):
            raise InputError(f"this is not text but {what}", path)
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in head.rstrip(b"\0") or head.startswith(b"\0"):
        raise InputError("this is not a text file", path)
    return "utf-8"


def too_large(path: Where, max_bytes: int, what: str = "the file") -> InputError:
    return InputError(f"{what} is larger than the limit of {max_bytes // limits.MIB:,} MiB", path)


def as_text(raw: io.BufferedReader, path: Path) -> io.TextIOWrapper:
    """Its lines end in a line feed."""
    encoding = _encoding(raw.peek(4096)[:4096], path)
    errors = "helics_mase.cp1252" if encoding.startswith("utf-8") else "strict"
    return io.TextIOWrapper(raw, encoding, errors)


@contextmanager
def open_bytes(path: Path, max_bytes: int) -> Iterator[io.BufferedReader]:
    """Failures to read or decode the file become InputErrors."""
    if path.is_dir():
        raise InputError("this is a folder, not a file", path)
    try:
        with path.open("rb") as raw:
            if os.fstat(raw.fileno()).st_size > max_bytes:
                raise too_large(path, max_bytes)
            yield raw
    except FileNotFoundError:
        raise InputError("there is no such file", path) from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}", path) from None
    except UnicodeError:
        raise InputError("the text is damaged or cut short; save it as UTF-8", path) from None


def read_text(path: str | os.PathLike[str], max_bytes: int = limits.MAX_TEXT_BYTES) -> str:
    """The whole of a file, with line feeds and without byte-order or end-of-file marks."""
    blocks, size = [], 0
    with open_bytes(Path(path), max_bytes) as raw:
        stream = as_text(raw, Path(path))
        while block := stream.read(limits.MIB):
            blocks.append(block)
            size += len(block)
            if size > max_bytes:  # a pipe has no size to check beforehand
                raise too_large(Path(path), max_bytes)
    return "".join(blocks).replace("\ufeff", "").rstrip("\x1a\0")
