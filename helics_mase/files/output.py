"""Write files that are never left half done, and cells that a spreadsheet takes as text."""

from __future__ import annotations

import errno
import itertools
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from helics_mase.errors import FileInUse, InputError, MaseError, RunError

# Apostrophes already in front count too, so that `uncell` always knows to remove exactly one.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[-+=@＝＋－＠])")
_NUMBER = re.compile(r"[-+](?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # some spreadsheets split at semicolons and tabs too
_NO_SPACE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
# On Windows a reader or a virus scanner holds a file briefly.
_RETRY_SECONDS = (0.02, 0.1, 0.3, 0.6)


def cell(text: str) -> str:
    """`text` as a CSV cell: quoted as needed, behind an apostrophe if it looks like a formula."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def uncell(text: str) -> str:
    """Remove the apostrophe that `cell` put before a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


@contextmanager
def replacing(
    path: str | os.PathLike[str], binary: bool = False, expendable: bool = False
) -> Iterator[IO[Any]]:
    """Yield a stream whose content replaces `path` only if the block ends without an error.

    Text is UTF-8 with line feeds. Devices and pipes are written to directly. If another program
    holds `path`, the content gets a `spare_name` and `FileInUse` is raised, unless it is
    `expendable`.
    """
    path = Path(path)
    failure: type[MaseError] = InputError  # until the file is open, the path is at fault
    partial, in_use = None, []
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
        except FileInUse as error:  # another output of the block, which has done its work
            in_use.append(str(error))
        except BaseException:
            with suppress(OSError):  # the first error is the one to report
                stream.close()
            raise
        stream.close()
        if partial:
            with suppress(OSError):
                shutil.copymode(target, partial)
            if (
                not _replace(partial, target, () if expendable else _RETRY_SECONDS)
                and not expendable
            ):
                in_use.append(in_use_note(path, partial.rename(spare_name(target))))
    except OSError as error:
        if failure is RunError and error.filename not in (None, str(partial)):
            raise  # about another file that the block used
        if error.errno in _NO_SPACE:
            failure = RunError
        raise failure(f"{path}: cannot write the file: {why_unwritable(error)}") from None
    finally:
        if partial:
            with suppress(OSError):
                partial.unlink()
    if in_use:
        raise FileInUse("\n".join(in_use))


def why_unwritable(error: OSError) -> str:
    if isinstance(error, FileExistsError | NotADirectoryError):
        return "a file stands where its folder should be"
    cause = error.strerror or str(error)
    return f"the disk is full ({cause})" if error.errno in _NO_SPACE else cause


def check_outputs(outputs: Iterable[tuple[str, Path | None]], inputs: Iterable[Path]) -> None:
    """Refuse an output that is also an input or an earlier output. Each comes with its option."""
    taken = {path: "is an input, and would be overwritten" for path in inputs if path.exists()}
    for option, target in outputs:
        if target and not _is_stream(target):
            for other, cause in taken.items():
                if _same_file(target, other):
                    raise InputError(f"{cause}; choose another --{option}", target)
            taken[target] = f"is already a file of --{option}, and would be written twice"


def spare_name(path: Path) -> Path:
    """`a.new.csv` for `a.csv`, or `a.new2.csv` if that is taken."""
    suffix = "".join(path.suffixes[-2:]) if path.suffix == ".gz" else path.suffix
    stem = path.name.removesuffix(suffix)
    numbers = itertools.chain([""], itertools.count(2))
    names = (path.with_name(f"{stem}.new{number}{suffix}") for number in numbers)
    return next(name for name in names if not os.path.lexists(name))


def in_use_note(path: Path, spare: Path) -> str:
    return (
        f"{path}: another program, such as Excel, has it open; the new content is in {spare.name}"
    )


def _replace(partial: Path, target: Path, pauses: tuple[float, ...]) -> bool:
    for pause in (0.0, *pauses):
        time.sleep(pause)
        with suppress(PermissionError):  # Windows's answer while the target is open
            partial.replace(target)
            return True
    return False


def _same_file(one: Path, other: Path) -> bool:
    one, other = Path(os.path.realpath(one)), Path(os.path.realpath(other))
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def _is_stream(path: Path) -> bool:
    # Redirected to a file, /dev/stdout looks like a regular one, yet must not be renamed over.
    descriptor = re.match(r"/dev/(stdout$|stderr$|fd/)|/proc/\w+/fd/", str(path.absolute()))
    return bool(descriptor) or (path.exists() and not path.is_file())


def _open(path: Path, mode: str, binary: bool) -> IO[Any]:
    if binary:
        return path.open(mode + "b")
    return path.open(mode, encoding="utf-8", errors="replace", newline="")
