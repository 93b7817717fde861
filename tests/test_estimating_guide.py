"""The guide to `estimate` shows what its commands really print and write."""

import csv
import re
from pathlib import Path

from tests.support.manual import blocks, mase
from tests.support.paths import ROOT

GUIDE = ROOT / "docs" / "guides" / "estimating.md"


def cells(line):
    return [cell.strip(" `") for cell in line.strip("|").split("|")]


def test_the_guides_output_and_tables_are_real(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("readings.csv").write_text(blocks(GUIDE, "csv")[0])
    printed = [mase(command) for command in blocks(GUIDE, "sh")]
    assert printed[-1] == blocks(GUIDE, "text")[0]
    assert ",v_pu,23.1,0.938" in Path("voltages.rejected.csv").read_text()

    pattern = r"(?m)^\*\*`(.+?)`\*\*.*\n\n((?:\|.*\n)+)"
    tables = re.findall(pattern, GUIDE.read_text(encoding="utf-8"))
    assert [name for name, _ in tables] == ["voltages.csv", "voltages.model.csv", "elements.csv"]
    for name, table in tables:
        (key, *columns), _, *shown = map(cells, table.splitlines())
        written = {row[key]: row for row in csv.DictReader(Path(name).read_text().splitlines())}
        for label, *numbers in shown:
            for column, number in zip(columns, numbers, strict=True):
                decimals = len(number.partition(".")[2])
                assert f"{float(written[label][column]):.{decimals}f}" == number, (label, column)
