"""From a federate's name to its code, imported only when needed: an AMS never loads OpenDSS."""

from __future__ import annotations

import importlib

from helics_mase.errors import InputError, unknown
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest


def role_of(name: str) -> str:
    return name.rstrip("0123456789")


def start(link: Link, manifest: Manifest) -> Acting:
    """What a process runs. It loads its models, makes its first publications, and yields time 0."""
    return _start("one_process" if manifest.one_process else role_of(link.name), link, manifest)


def start_federate(link: Link, manifest: Manifest) -> Acting:
    return _start(role_of(link.name), link, manifest)


def _start(role: str, link: Link, manifest: Manifest) -> Acting:
    if link.name not in manifest.ours:
        raise InputError(unknown("federate", link.name, manifest.ours))
    module = importlib.import_module(f"helics_mase.federates.{role}")
    acting: Acting = module.act(link, manifest)
    return acting
