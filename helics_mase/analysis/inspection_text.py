"""An inspection, for people to read."""

from __future__ import annotations

from collections.abc import Sequence

from helics_mase.analysis.inspection import Inspection

_LISTED = 10


def inspection_text(found: Inspection) -> str:
    size = {
        "Feeder": found.feeder,
        "Nodes": f"{found.nodes:,} ({found.primary_nodes:,} primary) on {found.buses:,} buses",
        "Elements": _counts(found.elements),
        "Loops": _some([" to ".join(ends) for ends in found.loops]),
        "Open ties": _some([" to ".join(ends) for ends in found.open_ties]),
        "Dead nodes": _some(found.dead_nodes),
        "Dead elements": _some(found.dead_elements),
        "Unsupported": _some(list(found.unsupported)),
    }
    width = max(len(area.root or "root") for area in found.areas)
    row = f"{{:<7}}{{:<{width}}}{{:>9}}{{:>10}}{{:>10}}{{:>8}}".format
    areas = [row("area", "root", "nodes", "boundary", "elements", "meters")]
    for area in found.areas:
        numbers = area.nodes, area.boundary_nodes, area.elements, area.meters
        areas.append(row(area.name, area.root or "-", *(f"{number:,}" for number in numbers)))
    alone, helped = (found.observability[name] for name in ("without_pseudo", "with_pseudo"))
    seen = {
        "Measurements": f"{_counts(found.measurements)}, from {found.measurements_from}"
        if found.measurements_from
        else "none; give --readings or --scenario",
        "Observability": f"{alone.index_pct:.2f} % without pseudo-measurements: "
        f"rank {alone.rank:,} of {alone.states:,} states",
        "": f"{helped.index_pct:.2f} % with them",
        "Pseudo only": _some(alone.undetermined),
    }
    remarks = [f"Unsupported: {cause}" for cause in found.unsupported.values()]
    remarks += [f"Note: {note}" for note in found.notes]
    read = [f"{'' if n else 'Readings':<15}{line}" for n, line in enumerate(found.readings)]
    if found.drafted_map:
        read += _labelled(
            {"Drafted map": f"{found.drafted_map}; check it, and give it as --meters"}
        )
    blocks = _labelled(size), areas, read, _labelled(seen), remarks
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def _labelled(facts: dict[str, str]) -> list[str]:
    return [f"{label:<15}{text}" for label, text in facts.items()]


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{number:,} {name}" for name, number in counts.items()) or "none"


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more (see --json)" if len(names) > _LISTED else ""
    return f"{len(names):,}: {', '.join(names[:_LISTED])}{more}" if names else "none"
