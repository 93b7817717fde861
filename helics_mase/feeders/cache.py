"""The cache of public files, each checked against its pinned commit."""

from __future__ import annotations

import csv
import hashlib
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import platformdirs
from tqdm import tqdm

from helics_mase.errors import MaseWarning
from helics_mase.feeders.sources import OPENDSS, Folder, Repository, Source, sources
from helics_mase.files.output import replacing
from helics_mase.temporary import is_writable, private_folder


@dataclass(frozen=True)
class PinnedFile:
    """A row of `checksums.csv`."""

    upstream: str  # path in the upstream repository
    cached: str  # path in the cache: under feeders/ or profiles/
    sha256: str

    def matches(self, content: bytes) -> bool:
        return checksum(content) == self.sha256

    def places(self) -> list[str]:
        """Its path in a copy of the repository, of the cache, or of either half of the cache."""
        return list(dict.fromkeys([self.upstream, self.cached, self.cached.partition("/")[2]]))


def checksum(content: bytes) -> str:
    """With LF line endings, since Git may convert them on checkout."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def folder() -> Path:
    """Where the cache is. It is named for a pinned commit, so that versions can share a machine."""
    version = OPENDSS.commit[:12]
    if chosen := os.environ.get("HELICS_MASE_CACHE"):
        return Path(chosen).resolve() / version
    usual = Path(platformdirs.user_cache_dir("helics-mase")).resolve() / version
    if os.access(usual, os.R_OK) or is_writable(usual):  # a full one may well be read-only
        return usual
    return temporary.resolve() / version if (temporary := private_folder()) else usual


def pinned_files(name: str) -> list[PinnedFile]:
    """The files that a public feeder or profile needs."""
    table = Path(__file__).with_name("checksums.csv").read_text(encoding="utf-8")
    return [
        PinnedFile(row["upstream"], row["cached"], row["sha256"])
        for row in csv.DictReader(table.splitlines())
        if name in row["needed_by"].split()
    ]


def lacking(name: str) -> list[PinnedFile]:
    """Those of its files that the cache does not hold intact."""
    return [file for file in pinned_files(name) if not file.matches(read(file.cached) or b"")]


def fill(name: str, repository: Repository, source: str | Path | None = None) -> None:
    """Fetch what the cache lacks. A full cache needs no source and no network."""
    files = lacking(name)
    if not files:
        return
    candidates = sources(repository, source)
    for file in tqdm(files, f"fetching {name}", unit="file", leave=False, disable=None):
        content = _fetch(file, candidates, repository.commit)
        stale = read(file.cached)
        write(file.cached, content)
        if stale is not None and not file.matches(stale):
            target = folder() / file.cached
            message = f"{target} had changed and was fetched again; edit a copy, not the cache"
            warnings.warn(message, MaseWarning, stacklevel=2)


def read(cached: str) -> bytes | None:
    return Folder(folder()).read(cached)


def write(cached: str, content: bytes) -> None:
    """Several processes may write one file at once."""
    with replacing(folder() / cached, binary=True) as stream:
        stream.write(content)


def _fetch(file: PinnedFile, candidates: list[Source], commit: str) -> bytes:
    for source in candidates:
        wrong = None
        for path in file.places():
            content = source.read(path)
            if content is not None:
                if file.matches(content):
                    return content
                wrong = path  # it may only share the name, as a project's own License.txt does
        if wrong:
            raise source.fault(wrong, f"its checksum differs from that at commit {commit[:12]}")
    others = " or ".join(file.places()[1:])
    raise candidates[-1].fault(file.upstream, f"not found, nor as {others}")
