"""Write files that are never left half done, and cells that a spreadsheet takes as text."""

from __future__ import annotations

import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from helics_mase.errors import InputError, MaseError, RunError

# Apostrophes already in front count too, so that `uncell` always knows to remove exactly one.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-+=@＝＋－＠])")
_NUMBER = re.compile(r"[-+](?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # some spreadsheets split at semicolons and tabs too
_NO_SPACE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


def cell(text: str) -> str:
    """`text` as a CSV cell: quoted as needed, behind an apostrophe if it looks like a formula."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def uncell(text: str) -> str:
    """Remove the apostrophe that `cell` put before a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


@contextmanager
def replacing(path: str | os.PathLike[str], binary: bool = False) -> Iterator[IO[Any]]:
    """Yield a stream whose content replaces `path` only if the block ends without an error.

    Text is UTF-8 with line feeds. Devices and pipes are written to directly.
    """
    path = Path(path)
    failure: type[MaseError] = InputError  # until the file is open, the path is at fault
    partial = None
    try:
        if _is_stream(path):
            stream = _open(path, "a", binary)
        else:
            target = Path(os.path.realpath(path))  # so that a link stays a link
            if target.exists() and not os.access(target, os.W_OK):
                raise PermissionError(errno.EACCES, "the file is read-only")
            target.parent.mkdir(parents=True, exist_ok=True)
            partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
            stream = _open(partial, "x", binary)
        failure = RunError
        try:
            yield stream
        except BaseException:
            with suppress(OSError):  # the first error is the one to report
                stream.close()
            raise
        stream.close()
        if partial:
            with suppress(OSError):
                shutil.copymode(target, partial)
            partial.replace(target)
    except OSError as error:
        if failure is RunError and error.filename not in (None, str(partial)):
            raise  # about another file that the block used
        cause = error.strerror or str(error)
        if isinstance(error, FileExistsError | NotADirectoryError):
            cause = "a file stands where its folder should be"
        if error.errno in _NO_SPACE:
            failure, cause = RunError, f"the disk is full ({cause})"
        raise failure(f"{path}: cannot write the file: {cause}") from None
    finally:
        if partial:
            with suppress(OSError):
                partial.unlink()


def _is_stream(path: Path) -> bool:
    # Redirected to a file, /dev/stdout looks like a regular one, yet must not be renamed over.
    descriptor = re.match(r"/dev/(stdout$|stderr$|fd/)|/proc/\w+/fd/", str(path.absolute()))
    return bool(descriptor) or (path.exists() and not path.is_file())


def _open(path: Path, mode: str, binary: bool) -> IO[Any]:
    if binary:
        return path.open(mode + "b")
    return path.open(mode, encoding="utf-8", errors="replace", newline="")
