"""Ports for a broker and its cores."""

from __future__ import annotations

import errno
import secrets
import socket

from helics_mase.errors import RunError
from helics_mase.federates.manifest import Manifest

# Below the ports that systems hand to outgoing connections, and clear of HELICS's defaults.
_RANGE = range(10_000, 23_000)
_LOOPBACK = "127.0.0.1"


def free_port(federates: int = 8) -> int:
    """Random, so that two folders made at once differ. The broker hands out ports above it."""
    for _ in range(200):
        port = secrets.choice(_RANGE)
        if not any(map(_bind_error, range(port, port + 2 * federates + 30))):
            return port
    raise RunError("found no free block of ports; name one with --port")


def check_broker_port(manifest: Manifest) -> None:
    for port in (manifest.port, manifest.port + 1):
        if (error := _bind_error(port, manifest.address)) is None:
            continue
        if error.errno != errno.EADDRINUSE:
            raise RunError(f"cannot listen on {manifest.address}:{port}: {error.strerror}")
        raise RunError(
            f"port {port} is in use, perhaps by another federation; wait for it, or change "
            f"`port = {manifest.port}` under [federation] in scenario.toml"
        )


def core_port(manifest: Manifest) -> int | None:
    """On loopback, one that the system knows to be free.

    The broker would hand out the ports above its own unchecked, so that two federations on nearby
    ports would meet. Between hosts it still does, because a firewall needs a known range.
    """
    if manifest.address != _LOOPBACK:
        return None
    with socket.create_server((_LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


def is_listening(address: str, port: int) -> bool | None:
    """None where there is no answer either way."""
    try:
        socket.create_connection((address, port), timeout=1.0).close()
    except OSError as error:
        return False if isinstance(error, ConnectionRefusedError) else None
    return True


def _bind_error(port: int, address: str = _LOOPBACK) -> OSError | None:
    with socket.socket() as probe:
        if not hasattr(socket, "SO_EXCLUSIVEADDRUSE"):  # on Windows it would share a busy port
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((address, port))
        except OSError as error:
            return error
    return None
