"""A summary in words, for the terminal and the report alike."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from helics_mase.results.folder import Summary

_NAMED = 3
_HONEST_PCT = 85  # error bars that cover less are too narrow to be chance
_INDENT, _WIDTH = 13, 100


@dataclass(frozen=True)
class Finding:
    topic: str
    headline: str
    detail: str = ""
    wrong: bool = False


def summary_text(summary: Summary) -> str:
    """The few lines that close a run: error, speed, limits, anything wrong, and the folder."""
    lines = [(finding.topic, _sentence(finding)) for finding in failures(summary)]
    if summary["steps"]:
        shown = [accuracy(summary), *field_findings(summary), speed(summary), voltages(summary)]
        shown += [finding for finding in (meters(summary), areas(summary)) if finding.wrong]
        lines += [(finding.topic, _sentence(finding)) for finding in shown]
    if "folder" in summary:
        lines.append(("Results", summary["folder"]))
    return "\n".join(f"{topic + ':':<{_INDENT}}{text}" for topic, text in lines)


def failures(summary: Summary) -> list[Finding]:
    """What must be known before any figure is trusted."""
    found = []
    if not summary["complete"]:
        planned = f" of {summary['planned_steps']:,}" if "planned_steps" in summary else ""
        cause = summary["error"] or "the run was stopped, or is still going"
        found.append(Finding("Incomplete", f"{summary['steps']:,}{planned} steps", cause, True))
    if steps := summary.get("unconverged_steps"):
        first = summary["first_unconverged"]
        why = f" ({first['message']})" if first["message"] else ""
        detail = (
            f"first at {first['time']:,.10g} s{why}; they count in the error but are no estimates"
        )
        found.append(Finding("Unconverged", count(steps, "step"), detail, True))
    if steps := summary.get("steps_missing_nodes"):
        detail = "some nodes had no estimate, and the error leaves them out"
        found.append(Finding("Gaps", count(steps, "step"), detail, True))
    return found


def accuracy(summary: Summary) -> Finding:
    mean, pseudo = summary["mean_error_pct"], summary["pseudo_only_mean_error_pct"]
    if mean is None:
        cause = "no node had an estimate" if summary["true_voltage"] else "the run has no truth"
        return Finding("Error", "not scored", cause)
    headline = f"{percent(mean)} mean, {percent(summary['mean_max_error_pct'])} max"
    if pseudo is None:
        return Finding("Error", headline, "no figure without meters was recorded")
    worst = summary["pseudo_only_mean_max_error_pct"]
    detail = f"with no meters {percent(pseudo)} mean, {percent(worst)} max"
    return Finding("Error", headline, detail, mean > pseudo)


def field_findings(summary: Summary) -> list[Finding]:
    """Load allocation, the error bars and the field model, where a run has them."""
    found = []
    if (rival := summary.get("allocation_mean_error_pct")) is not None:
        mean, worst = summary["mean_error_pct"], summary["allocation_mean_max_error_pct"]
        detail = "the error of scaling the loads to the head's readings"
        headline = f"{percent(rival)} mean, {percent(worst)} max"
        found.append(Finding("Allocation", headline, detail, mean is None or mean > rival))
    if (covered := summary.get("coverage_pct")) is not None:
        detail = "the true voltages within 1.96 sigma of the estimate, ideally 95 %"
        found.append(Finding("Error bars", f"cover {covered:.1f} %", detail, covered < _HONEST_PCT))
    if steps := summary.get("field_model_steps"):
        headline = f"field model at {steps:,} of {count(summary['steps'], 'step')}"
        found.append(Finding("Model", headline, "model.csv has what it found"))
    return found


def speed(summary: Summary) -> Finding:
    seconds, simulated = summary["seconds_per_step"], summary["step_seconds"]
    detail = f"{count(summary['steps'], 'step')} of {simulated:g} s"
    if not seconds:
        return Finding("Speed", "not timed", detail)
    ratio = simulated / seconds
    detail += f", {ratio:,.0f} times real time" if ratio >= 10 else f", {ratio:.2g} times real time"
    return Finding("Speed", f"{duration(seconds)} a step", detail)


def voltages(summary: Summary) -> Finding:
    estimated, true = summary["estimated_voltage"], summary["true_voltage"]
    if estimated is None:
        return Finding("Voltage", "not estimated", "no step gave an estimate", True)
    limits = "{:g} to {:g} pu".format(*summary["limits_pu"])
    outside = estimated["nodes_outside"]
    headline = f"{count(outside, 'node')} likely outside" if outside else "within"
    details = [f"estimated {_span(estimated)}"]
    if true:
        details.append(f"in truth {_span(true)}, {count(true['nodes_outside'], 'node')} outside")
    if near := summary["possibly_outside_count"]:
        details.append(f"{count(near, 'node')} inside by less than 1.96 sigma")
    if outside:
        details.append("worst: " + _some((n["node"] for n in summary["likely_outside"]), outside))
    wrong = bool(outside or (true and true["nodes_outside"]))
    return Finding("Voltage", f"{headline} {limits}", "; ".join(details), wrong)


def meters(summary: Summary) -> Finding:
    total = summary["rejected_meter_count"]
    if not total:
        return Finding("Rejected", "none", "no reading was left out as bad data")
    headline = f"{count(summary['rejected_readings'], 'reading')} of {count(total, 'meter')}"
    names = (f"{m['kind']} {m['location']} ({m['readings']:,})" for m in summary["rejected_meters"])
    return Finding("Rejected", headline, _some(names, total), True)


def areas(summary: Summary) -> Finding:
    stale = sorted(summary["stale_areas"].items(), key=lambda item: -item[1])
    if not stale:
        return Finding("Stale areas", "none", "no area missed a step")
    names = (f"{area} for {count(steps, 'step')}" for area, steps in stale)
    return Finding("Stale areas", count(len(stale), "area"), _some(names, len(stale)), True)


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def percent(value: float) -> str:
    return f"{value:.3f} %" if 0.01 <= value < 100 else f"{value:.2g} %"


def duration(seconds: float) -> str:
    return f"{seconds:,.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _sentence(finding: Finding) -> str:
    """The finding, broken between its clauses where a line would be too long."""
    lines = [finding.headline]
    for clause in finding.detail.split("; "):
        if _INDENT + len(lines[-1]) + len(clause) + 3 <= _WIDTH:
            lines[-1] += f"; {clause}"
        else:
            lines[-1:] = [lines[-1] + ";", clause]
    return ("\n" + " " * _INDENT).join(lines)


def _span(totals: Summary) -> str:
    return f"{totals['lowest']['v_pu']:.3f} to {totals['highest']['v_pu']:.3f} pu"


def _some(names: Iterable[str], total: int) -> str:
    return ", ".join(list(names)[:_NAMED]) + (", ..." if total > _NAMED else "")
