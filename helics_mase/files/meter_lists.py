"""Read a list of the nodes that have a meter."""

from __future__ import annotations

import os
import re
from pathlib import Path

from helics_mase import limits
from helics_mase.errors import InputError, Where
from helics_mase.files.tables import ONE_COLUMN, TableLayout, clean, find_header, open_table

_PADDING = ",;\t "  # a spreadsheet pads every row to its widest


def node_name(cell: str, path: Where, line: int) -> str:
    """A name in lower case. A spreadsheet with decimal commas saves node 701.1 as 701,1."""
    name = clean(cell).lower()
    if len(name) > limits.MAX_NAME_CHARACTERS:
        cause = f"a name is longer than the limit of {limits.MAX_NAME_CHARACTERS:,} characters"
        raise InputError(cause, path, line)
    return name.replace(",", ".") if re.fullmatch(r"\d+,\d", name) else name


def read_meter_list(path: str | os.PathLike[str]) -> list[tuple[str, int]]:
    """(name, line) for each row of a `node` column, or of a bare list with one name a line."""
    path, meters = Path(path), []
    with open_table(path, limits.MAX_TEXT_BYTES, _layout) as table:
        column = table.place(dict(enumerate(table.layout.names)), "node") or 0
        for block in table.blocks():
            for cell, line in zip(block.columns[column], block.lines.tolist(), strict=True):
                name = node_name(cell.strip(_PADDING), path, line)
                if table.layout.delimiter != ONE_COLUMN:
                    if not name:
                        raise InputError("the node is missing", path, line)
                elif re.search("[,;\t]", name):
                    cause = "give one node a line, or a header that names one column 'node'"
                    raise InputError(cause, path, line)
                if name:
                    meters.append((name, line))
    if not meters:
        raise InputError("the file lists no nodes", path)
    return meters


def _layout(head: list[str]) -> TableLayout:
    layout = find_header(head, ["node"])
    if (
        layout
        and layout.delimiter != " "
        and any(name not in ("", "node") for name in layout.names)
    ):
        return layout
    # Names hold no spaces, so a line with some, above the first name, is a title.
    cells = [clean(line.strip(_PADDING).strip('"')).lower() for line in head]
    headers = [index + 1 for index, cell in enumerate(cells) if cell in ("node", "nodes")]
    names = [index for index, cell in enumerate(cells) if cell and " " not in cell]
    return TableLayout(ONE_COLUMN, ("node",), next(iter(headers + names), 0))
