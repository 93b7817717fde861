"""From a federate's name to its code, imported only when needed: an AMS never loads OpenDSS."""

from __future__ import annotations

import importlib

from helics_mase.errors import InputError, unknown
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest


def role_of(name: str) -> str:
    return name.rstrip("0123456789")


def start(link: Link, manifest: Manifest) -> Acting:
    """The federate. It loads its model and makes its first publications, then yields time 0."""
    if link.name not in manifest.ours:
        raise InputError(unknown("federate", link.name, manifest.ours))
    module = importlib.import_module(f"helics_mase.federates.{role_of(link.name)}")
    acting: Acting = module.act(link, manifest)
    return acting
