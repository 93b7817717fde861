"""The tap of every winding, of which a `Network` keeps only one for each transformer."""

from __future__ import annotations

from helics_mase.network.circuit import Circuit


def winding_taps(circuit: Circuit) -> dict[str, tuple[float, ...]]:
    """Each enabled transformer's ratios, winding by winding, under its name in a `Network`."""
    taps = {}
    for transformer in circuit.dss.Transformers:
        ratios = []
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            ratios.append(float(transformer.Tap()))
        taps[f"Transformer.{transformer.Name()}"] = tuple(ratios)
    return taps
