"""The options with which HELICS's broker and cores find each other."""

from __future__ import annotations

from helics_mase.federates.manifest import Manifest


def core_options(manifest: Manifest) -> str:
    return (
        f"--federates=1 --broker_address={manifest.broker_address} --brokerport={manifest.port} "
        f"{_shared(manifest)}"
    )


def broker_options(manifest: Manifest) -> str:
    count = len(manifest.processes) + len(manifest.foreign)
    return (
        f"--federates={count} --port={manifest.port} --terminate_on_error --loglevel=error "
        f"--networktimeout=1s {_shared(manifest)}"
    )


def _shared(manifest: Manifest) -> str:
    # HELICS's own time-out names nobody, so it comes after the watcher's.
    timeout = round(max(manifest.stall_seconds, manifest.start_seconds)) + 30
    key = f" --brokerkey={manifest.broker_key}" if manifest.broker_key else ""
    return f"--local_interface={manifest.address} --timeout={timeout}s{key}"
