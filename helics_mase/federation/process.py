"""One process of a federation: the broker, or one of our federates."""

from __future__ import annotations

import time

import helics as h

from helics_mase.federates import roles
from helics_mase.federates.helics_link import HelicsLink
from helics_mase.federates.manifest import Manifest
from helics_mase.federation.inputs import check_current


def run_process(name: str, manifest: Manifest) -> None:
    if name == "broker":
        check_current(manifest)
        count = len(manifest.ours) + len(manifest.foreign)
        options = (
            f"--federates={count} --port={manifest.port} --terminate_on_error --loglevel=error"
        )
        broker = h.helicsCreateBroker("zmq", "", options)
        while h.helicsBrokerIsConnected(broker):
            time.sleep(0.05)
        return
    link = HelicsLink(name, manifest)
    acting = roles.start(link, manifest)
    try:
        next(acting)
        link.join()
        for moment in acting:
            link.advance(moment)
    except Exception as error:
        link.abort(f"{name} failed: {error}")
        raise
    link.leave()
