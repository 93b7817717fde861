"""Whether the federates on several hosts belong together: the same program, and the same build."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path

from helics_mase import __version__
from helics_mase.errors import RunError
from helics_mase.federates.manifest import Manifest


def key(federate: str) -> str:
    """Of the HELICS global value that holds its `credentials`."""
    return f"helics-mase/{federate}"


def credentials(manifest: Manifest) -> str:
    return f"{manifest.identity} {_program()}"


def check(name: str, own: str, declared: Mapping[str, str], manifest: Manifest) -> None:
    """`declared` has the federation's global values. Release 0.1.0 declares none."""
    build, _, program = own.partition(" ")
    for other in manifest.processes:
        its_build, _, its_program = declared.get(key(other), " 0.1.0").partition(" ")
        if its_program != program:
            raise RunError(
                f"{other} runs helics-mase {its_program}, and {name} runs helics-mase {program}; "
                "install the same version on every host"
            )
        if its_build != build:
            raise RunError(
                f"{other} was built from another scenario or feeder; run `helics-mase build` and "
                "copy every host's folder again"
            )


def _program() -> str:
    """The version, and a digest of the code that talks: commits between releases differ too."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    for folder in ("estimation", "federates"):
        for path in sorted((package / folder).rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r", b""))  # as Git checks out on Windows
    return f"{__version__} (code {digest.hexdigest()[:8]})"
