"""The filter's state as an `.npz` file of named tables, which opens without pickle."""

from __future__ import annotations

import hashlib
import os
import zipfile
import zlib
from collections import defaultdict
from pathlib import Path
from typing import IO

import numpy as np

from helics_mase.errors import InputError
from helics_mase.estimation.learning.records import Table
from helics_mase.limits import MAX_STATE_BYTES
from helics_mase.network.model import Network

FORMAT = 1
_MARK = "helics-mase filter state"
DAMAGE = (KeyError, ValueError, TypeError, IndexError)  # what a malformed table raises


def fingerprint(network: Network) -> str:
    """Changes with any edit that moves a voltage for the same loads."""
    branches, injections = network.branches, network.injections
    texts = network.nodes, branches.names, injections.names
    digest = hashlib.sha256("\n".join(np.concatenate(texts).tolist()).encode())
    for numbers in (branches.node, injections.leg_nodes):
        digest.update(numbers.astype("<i8").tobytes())
    for values in (branches.y, network.source_current):  # rounded, as machines differ a little
        digest.update((np.abs(values).astype("<f4").view("<u4") >> 2).tobytes())
    return digest.hexdigest()


def write(stream: IO[bytes], tables: dict[str, Table]) -> None:
    arrays = {f"{name}/{key}": array for name, t in tables.items() for key, array in t.items()}
    np.savez(stream, what=_MARK, format=FORMAT, **arrays)  # type: ignore[arg-type]
    stream.flush()
    os.fsync(stream.fileno())  # or a power cut could leave the new name on an empty file


def read(path: Path) -> dict[str, Table]:
    tables: dict[str, Table] = defaultdict(dict)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_STATE_BYTES:
                raise InputError(f"holds more than the limit of {MAX_STATE_BYTES:,} bytes", path)
        with np.load(path, allow_pickle=False) as arrays:
            if "what" not in arrays or str(arrays["what"]) != _MARK:
                raise InputError("is not a state file of the filter", path)
            if int(arrays["format"]) != FORMAT:
                raise InputError(f"format {arrays['format']} needs a newer helics-mase", path)
            for name in set(arrays) - {"what", "format"}:
                table, _, key = name.partition("/")
                tables[table][key] = arrays[name]
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}", path) from None
    except (*DAMAGE, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, MemoryError) as error:
        raise damaged(path, error) from None
    return dict(tables)


def damaged(path: Path, error: Exception) -> InputError:
    cause = f"is not a state file of the filter, or is damaged ({error}); move it to start afresh"
    return InputError(cause, path)
