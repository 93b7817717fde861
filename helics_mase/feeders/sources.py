"""Where public files come from: a local folder, a mirror, or the pinned upstream commit."""

from __future__ import annotations

import http.client
import os
import time
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import dataclass
from pathlib import Path

from helics_mase.errors import InputError, MaseError, RunError

SILENCE_SECONDS = 20.0
FILE_SECONDS = 180.0
FILE_BYTES = 16 * 2**20  # over five times the largest pinned file
OFFLINE_HINT = "name a local folder or a mirror with `feeders get --from` or HELICS_MASE_MIRROR"


@dataclass(frozen=True)
class Repository:
    """A repository on GitHub, at one commit."""

    name: str
    commit: str

    @property
    def address(self) -> str:
        return f"https://raw.githubusercontent.com/{self.name}/{self.commit}"


OPENDSS = Repository("dss-extensions/electricdss-tst", "3b208397160213cae4a9e2d0a7d1aa3528ce26e1")
IOWA = Repository("dealmeida94/BtM-PV-estimating", "160f9cd0fcd2a2e1d3e5b913b021ceccac269a0e")


@dataclass(frozen=True)
class Folder:
    """Files on this machine."""

    root: Path

    def read(self, path: str) -> bytes | None:
        """The file's content, or None if it is not here."""
        try:
            return (self.root / path).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise self.fault(path, f"cannot be read: {error.strerror}") from error

    def fault(self, path: str, cause: str) -> MaseError:
        return InputError(cause, self.root / path)


@dataclass(frozen=True)
class Server:
    """Files under an http(s) address."""

    root: str

    def read(self, path: str) -> bytes | None:
        """The file's content, or None if it is not here."""
        deadline = time.monotonic() + FILE_SECONDS
        content = bytearray()
        try:
            url = f"{self.root}/{urllib.parse.quote(path)}"
            with urllib.request.urlopen(url, timeout=SILENCE_SECONDS) as response:
                # read1 returns what has arrived, so a trickle cannot outlast the deadline.
                while chunk := response.read1(2**16):
                    content += chunk
                    if len(content) > FILE_BYTES:
                        raise self.fault(path, "far larger than the pinned file")
                    if time.monotonic() > deadline:
                        raise TimeoutError(f"not finished in {FILE_SECONDS:g} s")
        except (OSError, ValueError, http.client.HTTPException) as error:
            if isinstance(error, urllib.error.HTTPError) and error.code == 404:
                return None
            reason = error.reason if type(error) is urllib.error.URLError else error
            raise self.fault(path, f"download failed ({reason}); {OFFLINE_HINT}") from error
        return bytes(content)

    def fault(self, path: str, cause: str) -> MaseError:
        return RunError(f"{self.root}/{path}: {cause}")


Source = Folder | Server


def sources(repository: Repository, named: str | Path | None) -> list[Source]:
    """The places to try, in order. A source that the caller names is the only one."""
    if named is not None:
        return [_parse(str(named))]
    data = os.environ.get("HELICS_MASE_DATA")
    local: list[Source] = [Folder(Path(data))] if data else []
    return [*local, _parse(os.environ.get("HELICS_MASE_MIRROR") or repository.address)]


def _parse(source: str) -> Source:
    if source.lower().startswith(("http://", "https://")):
        return Server(source.rstrip("/"))
    if not os.path.isdir(source):  # noqa: PTH112 (Path.is_dir raises on an overlong name)
        raise InputError(f"the source {source!r} is neither a folder nor an http(s) address")
    folder = Path(source).resolve()
    # A clone keeps its feeders in this folder, but their licence at its top.
    return Folder(folder.parents[1] if folder.match("Version8/Distrib") else folder)
