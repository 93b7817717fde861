"""The table of findings, the file of OpenDSS edits, and the summary to print."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from helics_mase.audit.findings import Edit, Finding
from helics_mase.audit.run import Audit, Coverage
from helics_mase.errors import InputError
from helics_mase.files.output import cell, replacing
from helics_mase.results.verdict import count

_HEADING = "! Edits proposed by helics-mase audit."
_MOST_CERTAIN = 0.999  # beyond it, the model's assumptions matter more than the statistics
_QUOTES = ('""', "''", "[]", "()", "{}")
_PRINTED, _NAMED = 20, 5


def check_outputs(table: Path, edits: Path, inputs: Iterable[Path], edits_named: bool) -> None:
    """Refuse outputs that would overwrite an input, each other, or a script of the user's."""
    for source in inputs:
        for target, option in ((table, "--out"), (edits, "--edits")):
            if _same_file(target, source):
                cause = f"is an input, and would be overwritten; choose another {option}"
                raise InputError(cause, target)
    if _same_file(table, edits) and not table.is_char_device():
        raise InputError("would hold both the table and the edits; end --out in .csv", table)
    if not edits_named and edits.is_file():
        with edits.open("rb") as file:
            if file.read(len(_HEADING)) not in (b"", _HEADING.encode()):
                cause = "is not from an audit, and would be overwritten; name a file with --edits"
                raise InputError(cause, edits)


def write(audit: Audit, table: Path, edits: Path) -> None:
    with replacing(table) as rows, replacing(edits) as script:
        rows.write("certainty,finding,element,filed,found,evidence\n")
        for finding in audit.findings:
            texts = finding.kind, finding.element, finding.filed, finding.found, finding.evidence
            rows.write(",".join([_certainty(finding), *map(cell, texts)]) + "\n")
        script.writelines(line + "\n" for line in _script(audit.findings))


def summary(audit: Audit, table: Path, edits: Path) -> Iterator[str]:
    yield (
        f"Compared {count(audit.meters, 'voltage meter')} at {count(audit.times, 'time')} with the "
        f"feeder; they scatter by {100 * audit.noise:.2f} %"
    )
    yield from _top(audit.findings) if audit.findings else ["Found nothing that is probably wrong"]
    yield from _unchecked("Taps", "service transformer", audit.taps)
    yield from _unchecked("Phases", "single-phase transformer", audit.transformer_phases)
    yield from _unchecked("Phases", "metered single-phase customer", audit.customer_phases)
    if audit.unused_meters:
        unused = count(len(audit.unused_meters), "voltage meter")
        why = "too few readings, dead in the file, or between two transformers"
        yield f"Left out {unused} ({why}): {_some(audit.unused_meters)}"
    yield f"Wrote {count(len(audit.findings), 'finding')} to {table}, and edits to review to {edits}"


def _same_file(one: Path, other: Path) -> bool:
    one, other = Path(os.path.realpath(one)), Path(os.path.realpath(other))
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def _certainty(finding: Finding) -> str:
    return f"{min(finding.certainty, _MOST_CERTAIN):.3f}"


def _printable(text: str) -> str:
    """Without anything that would end a line, in a script or on a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _script(findings: list[Finding]) -> Iterator[str]:
    yield _HEADING
    yield "! Delete those that you do not accept, and redirect this file after your master file."
    written: set[Edit] = set()
    for finding in findings:
        yield ""
        yield _printable(f"! {finding.element}: {finding.kind}, certainty {_certainty(finding)}")
        yield _printable(f"! {finding.evidence}")
        new = [edit for edit in finding.edits if edit not in written]
        written.update(new)
        commands = [command for edit in new if (command := _command(edit))]
        if len(commands) < len(new):
            yield "! A name here cannot be quoted safely, so make this edit by hand."
        elif commands:
            yield from commands
        else:
            yield "! See the edit above." if finding.edits else "! No edit: check the meter."


def _command(edit: Edit) -> str | None:
    words: list[str] = [edit.verb]
    for name, value in edit.settings:
        text = _quoted(value) if isinstance(value, str) else f"{value:.10g}"
        if text is None:
            return None
        words.append(f"{name}={text}" if name else text)
    return " ".join(words)


def _quoted(name: str) -> str | None:
    """OpenDSS has no escapes, but five kinds of quote; and it reads a leading @ as a variable."""
    if name.isprintable() and not name.startswith("@"):
        for opening, closing in map(tuple, _QUOTES):
            if closing not in name:
                return opening + name + closing
    return None


def _top(findings: list[Finding]) -> Iterator[str]:
    rows = [("certainty", "finding", "element", "filed", "found")]
    rows += [(_certainty(f), f.kind, f.element, f.filed, f.found) for f in findings[:_PRINTED]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield _printable("  ".join(map(str.ljust, row, widths)).rstrip())
    if len(findings) > _PRINTED:
        yield f"and {len(findings) - _PRINTED:,} more"


def _unchecked(check: str, thing: str, coverage: Coverage) -> Iterator[str]:
    if not coverage.total:
        return
    left = len(coverage.unmetered) + len(coverage.unclear)
    yield f"{check}: {left:,} of {count(coverage.total, thing)} could not be checked"
    if coverage.unmetered:
        yield f"  no usable voltage meter: {_some(coverage.unmetered)}"
    if coverage.unclear:
        yield f"  the readings do not settle it: {_some(coverage.unclear)}"


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return _printable(", ".join(names[:_NAMED]) + more)
