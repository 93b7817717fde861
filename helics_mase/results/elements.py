"""The table of each injection's power, and each line's and transformer's current and loading."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.details import Details
from helics_mase.estimation.estimate import Estimate
from helics_mase.network.model import Network

_VALUES = ("p_kw", "q_kvar", "current_a", "loading_pct")


class ElementTable:
    """The injections come first, and then the `branches`."""

    COLUMNS = (*_VALUES, *(f"sigma_{name}" for name in _VALUES))

    def __init__(self, network: Network, rated_amperes: Floats) -> None:
        names, self.injections = network.branches.names, len(network.injections.names)
        classes = np.char.partition(names, ".")[:, 0]
        self.branches = np.flatnonzero(np.isin(classes, ["Line", "Transformer", "AutoTrans"]))
        self.names = np.append(network.injections.names, names[self.branches])
        self.rated_amperes = rated_amperes[self.branches]

    def values(self, estimate: Estimate, details: Details | None) -> Floats:
        """A row for each name. Without details it is all NaN."""
        table = np.full((len(self.names), 2, len(_VALUES)), np.nan)
        if details is not None:
            powers, flows = table[: self.injections], table[self.injections :]
            powers[:, 0, :2], powers[:, 1, :2] = estimate.power, details.power_sigma
            flows[:, 0, :3] = details.flow[self.branches]
            flows[:, 1, :3] = details.flow_sigma[self.branches]
            flows[:, :, 3] = 100 * flows[:, :, 2] / self.rated_amperes[:, None]
        return table.reshape(len(table), -1) + 0.0  # which turns -0 into 0

    def overloaded(self, values: Floats) -> list[str]:
        names: list[str] = self.names[values[:, _VALUES.index("loading_pct")] > 100].tolist()
        return names
