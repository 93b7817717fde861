"""The points of a feeder's shapes, which OpenDSS takes a microsecond apiece to read from text."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.network.syntax import Parameter

TIME_SERIES = {"loadshape", "tshape", "priceshape"}
POINTS = {"mult", "pmult", "qmult", "hour", "temp", "price"}


def read_column(text: str, options: list[Parameter]) -> Floats | None:
    """The numbers of `(file=… column=… header=…)`; None if OpenDSS might read others."""
    column, header = "1", False
    for option in options:
        name = option.name.lower()
        if name and "column".startswith(name):
            column = option.value
        elif name and "header".startswith(name):
            header = option.value.lower().startswith(("y", "t"))
        else:
            return None
    text = (text.partition("\n")[2] if header else text).rstrip()
    commas = "," in text
    # To OpenDSS a blank line is a zero, and a space parts cells as a comma does.
    if not text or "\n\n" in "\n" + text or not column.isdigit() or int(column) < 1:
        return None
    if commas and ("\t" in text or " " in text.replace(", ", ",")):
        return None
    lines = text.split("\n")
    try:
        values = np.loadtxt(
            lines,
            delimiter="," if commas else None,
            usecols=int(column) - 1,
            comments=None,
            ndmin=1,
        )
    except ValueError:
        return None
    return values if len(values) == len(lines) and np.isfinite(values).all() else None
