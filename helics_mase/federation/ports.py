"""Ports for a broker."""

from __future__ import annotations

import secrets
import socket

from helics_mase.errors import RunError

# Below the ports that systems hand to outgoing connections, and clear of HELICS's defaults.
_RANGE = range(10_000, 23_000)


def is_free(port: int, address: str = "127.0.0.1") -> bool:
    with socket.socket() as probe:
        if not hasattr(socket, "SO_EXCLUSIVEADDRUSE"):  # on Windows it would share a busy port
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((address, port))
        except OSError:
            return False
    return True


def free_port(federates: int = 8) -> int:
    """Random, so that two folders made at once differ. Each core takes two ports above it."""
    for _ in range(200):
        port = secrets.choice(_RANGE)
        if all(map(is_free, range(port, port + 2 * federates + 30))):
            return port
    raise RunError("found no free block of ports; name one with --port")
