"""The table of findings, the file of OpenDSS edits, and the summary to print."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from helics_mase.audit.findings import AuditFinding, Edit
from helics_mase.audit.run import Audit, Coverage
from helics_mase.errors import InputError, some
from helics_mase.files.output import cell, check_outputs, replacing
from helics_mase.results.verdict import count

_HEADING = "! Edits proposed by helics-mase audit."
_MOST_CERTAIN = 0.999  # beyond it, the model's assumptions matter more than the statistics
_QUOTES = ('""', "''", "[]", "()", "{}")
_PRINTED = 20
_UNUSED = "too few readings, dead in the file, or between two transformers"


class Outputs(NamedTuple):
    """Each is named after its option."""

    out: Path
    edits: Path
    unchecked: Path | None


def check_targets(outputs: Outputs, inputs: Iterable[Path], edits_named: bool) -> None:
    """Refuse outputs that would overwrite an input, each other, or a script of the user's."""
    check_outputs(outputs._asdict().items(), inputs)
    if not edits_named and outputs.edits.is_file():
        with suppress(OSError), outputs.edits.open("rb") as file:
            if file.read(len(_HEADING)) in (b"", _HEADING.encode()):
                return
        cause = "is not from an audit, and would be overwritten; name a file with --edits"
        raise InputError(cause, outputs.edits)


def write(audit: Audit, outputs: Outputs) -> None:
    with replacing(outputs.out) as table, replacing(outputs.edits) as script:
        table.write("certainty,finding,element,filed,found,evidence\n")
        for f in audit.findings:
            table.write(_row(_certainty(f), f.kind, f.element, f.filed, f.found, f.evidence))
        script.writelines(line + "\n" for line in _script(audit.findings))
        if outputs.unchecked:
            with replacing(outputs.unchecked) as rest:
                rest.write("check,element,reason\n")
                for coverage in audit.coverage:
                    for reason, names in _reasons(coverage):
                        rest.writelines(_row(coverage.check, name, reason) for name in names)
                rest.writelines(_row("meter", name, _UNUSED) for name in audit.unused_meters)


def summary(audit: Audit, outputs: Outputs) -> Iterator[str]:
    yield (
        f"Compared {count(audit.meters, 'voltage meter')} at {count(audit.times, 'time')} with the "
        f"feeder; they scatter by {100 * audit.noise:.2f} %"
    )
    yield from _top(audit.findings) if audit.findings else ["Found nothing that is probably wrong"]
    for coverage in audit.coverage:
        left, things = coverage.unmetered + coverage.unclear, count(coverage.total, coverage.things)
        if left:
            yield f"Could not check the {coverage.check} of {len(left):,} of {things}"
            for reason, names in _reasons(coverage):
                yield _printable(f"  {reason}: {some(names, see='--unchecked')}")
        elif coverage.total:
            yield f"Checked the {coverage.check} of {things}"
    if audit.unused_meters:
        unused = count(len(audit.unused_meters), "voltage meter")
        left_out = _printable(some(audit.unused_meters, see="--unchecked"))
        yield f"Left out {unused} ({_UNUSED}): {left_out}"
    findings = count(len(audit.findings), "finding")
    yield f"Wrote {findings} to {outputs.out}, and edits to review to {outputs.edits}"


def _row(*texts: str) -> str:
    return ",".join(map(cell, texts)) + "\n"


def _certainty(finding: AuditFinding) -> str:
    return f"{min(finding.certainty, _MOST_CERTAIN):.3f}"


def _printable(text: str) -> str:
    """Without anything that would end a line, in a script or on a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _script(findings: list[AuditFinding]) -> Iterator[str]:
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


def _top(findings: list[AuditFinding]) -> Iterator[str]:
    rows = [("certainty", "finding", "element", "filed", "found")]
    rows += [(_certainty(f), f.kind, f.element, f.filed, f.found) for f in findings[:_PRINTED]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield _printable("  ".join(map(str.ljust, row, widths)).rstrip())
    if len(findings) > _PRINTED:
        yield f"and {len(findings) - _PRINTED:,} more"


def _reasons(coverage: Coverage) -> Iterator[tuple[str, list[str]]]:
    if coverage.unmetered:
        yield "no usable voltage meter", coverage.unmetered
    if coverage.unclear:
        yield "the readings do not settle it", coverage.unclear
