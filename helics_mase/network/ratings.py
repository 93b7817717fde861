"""The currents that lines and transformers are rated for."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network


def rated_amperes(circuit: Circuit, network: Network) -> Floats:
    """By branch: a line's `NormAmps`, or a transformer's first winding at its nameplate kVA.

    It is NaN for anything else, and for a rating of zero.
    """
    dss, rated = circuit.dss, np.full(len(network.branches.names), np.nan)
    element = dss.CktElement
    for row, name in enumerate(network.branches.names.tolist()):
        kind = name.partition(".")[0]
        if kind == "Line":
            dss.Circuit.SetActiveElement(name)
            rated[row] = element.NormalAmps()
        elif kind in ("Transformer", "AutoTrans"):
            dss.Circuit.SetActiveElement(name)
            kva, kv = (_first(dss.Properties.Value(key)) for key in ("kVAs", "kVs"))
            phases = element.NumPhases()
            rated[row] = kva / phases / (kv / 3**0.5 if phases > 1 else kv)
    return np.where(rated > 0, rated, np.nan)


def _first(array: str) -> float:
    return float(array.strip("[] ").replace(",", " ").split()[0])
