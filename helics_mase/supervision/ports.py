"""Ports for a broker and its cores."""

from __future__ import annotations

import errno
import secrets
import socket
import threading
import time

from helics_mase.errors import RunError
from helics_mase.federates.manifest import Manifest

# Below the ports that systems hand to outgoing connections, and clear of HELICS's defaults.
_RANGE = range(10_000, 23_000)
_LOOPBACK = "127.0.0.1"
_PROBE_SECONDS = 10.0  # Windows takes about 2 s to report a refusal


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


class PortProbe:
    """Follows a port from a thread. It stays connected, so it costs nothing until the port closes.

    A host that is cut off gives no answer either way.
    """

    def __init__(self, address: str, port: int) -> None:
        self.has_listened = self.has_closed = False
        threading.Thread(target=self._follow, args=[address, port], daemon=True).start()

    def _follow(self, address: str, port: int) -> None:
        while not self.has_closed:
            try:
                with socket.create_connection((address, port), _PROBE_SECONDS) as connection:
                    self.has_listened = True
                    while connection.recv(4096):
                        pass
            except OSError as error:
                self.has_closed = self.has_listened and isinstance(error, ConnectionRefusedError)
            time.sleep(0.05)


def _bind_error(port: int, address: str = _LOOPBACK) -> OSError | None:
    with socket.socket() as probe:
        if not hasattr(socket, "SO_EXCLUSIVEADDRUSE"):  # on Windows it would share a busy port
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((address, port))
        except OSError as error:
            return error
    return None
