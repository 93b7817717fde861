"""What the filter remembers is kept by name, so it outlives a change of areas, meters or feeder."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

Table = dict[str, np.ndarray]
HOUR, DAY = 3600.0, 86400.0
NEVER = -1e30  # the time of what has not happened; finite, so that differences stay numbers


class Records:
    """Each public attribute is an array whose last axis goes by `names`, and is saved."""

    def __init__(self, names: Sequence[str], **arrays: np.ndarray) -> None:
        self.names = np.char.lower(np.array(names, str))
        vars(self).update(arrays)

    def export(self) -> Table:
        return {key: array for key, array in vars(self).items() if not key.startswith("_")}

    def adopt(self, saved: Table) -> None:
        """Take what `saved` has of our names. Raises KeyError or ValueError if it is malformed."""
        place = {name: n for n, name in enumerate(saved["names"].tolist())}
        found = np.array([place.get(name, -1) for name in self.names.tolist()], np.int64)
        for key, array in self.export().items():
            if saved[key].shape != (*array.shape[:-1], len(saved["names"])):
                raise ValueError(f"{key} has the wrong shape")
            if key != "names":
                array[..., found >= 0] = saved[key][..., found[found >= 0]]


def joined(tables: Sequence[Table]) -> Table:
    """One table from the areas'. Where several have a name, the first one's stands."""
    first = np.unique(np.concatenate([table["names"] for table in tables]), return_index=True)[1]
    return {key: np.concatenate([t[key] for t in tables], axis=-1)[..., first] for key in tables[0]}
