"""A summary in words, for the terminal and the report alike."""

from __future__ import annotations

from dataclasses import dataclass

from helics_mase.errors import some
from helics_mase.results.folder import Summary
from helics_mase.results.rivals import RIVALS, Errors, best_rival, scored_rivals

_NAMED = 3
_HONEST_PCT = 85  # error bars that cover less are too narrow to be chance
_ALIKE = 0.05  # errors closer than this share differ as much from seed to seed
_INDENT, _WIDTH = 13, 100


@dataclass(frozen=True)
class SummaryLine:
    topic: str
    headline: str
    detail: str = ""
    wrong: bool = False


def summary_text(summary: Summary) -> str:
    """The few lines that close a run: error, speed, limits, anything wrong, and the folder."""
    lines = [(finding.topic, _sentence(finding)) for finding in failures(summary)]
    if summary["steps"]:
        shown = [*accuracy(summary), *field_findings(summary), speed(summary), voltages(summary)]
        shown += [finding for finding in (meters(summary), areas(summary)) if finding.wrong]
        lines += [(finding.topic, _sentence(finding)) for finding in shown]
    if "folder" in summary:
        lines.append(("Results", summary["folder"]))
    return "\n".join(f"{topic + ':':<{_INDENT}}{text}" for topic, text in lines)


def failures(summary: Summary) -> list[SummaryLine]:
    """What must be known before any figure is trusted."""
    found = []
    if not summary["complete"]:
        planned = f" of {summary['planned_steps']:,}" if "planned_steps" in summary else ""
        cause = summary["error"] or "the run was stopped, or is still going"
        found.append(SummaryLine("Incomplete", f"{summary['steps']:,}{planned} steps", cause, True))
    if steps := summary.get("unconverged_steps"):
        first = summary["first_unconverged"]
        why = f" ({first['message']})" if first["message"] else ""
        detail = (
            f"first at {first['time']:,.10g} s{why}; they count in the error but are no estimates"
        )
        found.append(SummaryLine("Unconverged", count(steps, "step"), detail, True))
    if steps := summary.get("steps_missing_nodes"):
        detail = "some nodes had no estimate, and the error leaves them out"
        found.append(SummaryLine("Gaps", count(steps, "step"), detail, True))
    if nodes := summary.get("private_nodes"):
        detail = "no figure here covers them; each AMS has its own results, in areas/"
        found.append(
            SummaryLine("Private", f"{count(nodes, 'node')} stay with their areas", detail)
        )
    return found


def accuracy(summary: Summary) -> list[SummaryLine]:
    """The error, set against the best rival's at the same steps, and then the rivals' own."""
    mean = summary["mean_error_pct"]
    if mean is None:
        cause = "no node had an estimate" if summary["true_voltage"] else "the run has no truth"
        return [SummaryLine("Error", "not scored", cause)]
    headline, best = _errors((mean, summary["mean_max_error_pct"])), best_rival(summary)
    if best is None:
        return [SummaryLine("Error", headline, "no rival was scored")]
    ours, theirs = best.estimate[0], best.rival[0]
    detail = f"{_against(ours, theirs)} the best rival's"
    if "best_rival" not in summary:
        detail = "an earlier release scored too few rivals to show a gain"
    elif best.steps < summary["steps"]:
        detail = f"{percent(ours)} at the {count(best.steps, 'step')} compared, {detail}"
    others = (
        f"{RIVALS[rival].name} {percent(errors[0])}"
        for rival, errors in scored_rivals(summary).items()
        if rival != best.variant.rival
    )
    return [
        SummaryLine("Error", headline, detail, ours > theirs),
        SummaryLine("Best rival", _errors(best.rival), "; ".join([best.variant.name, *others])),
    ]


def field_findings(summary: Summary) -> list[SummaryLine]:
    """The error bars and the field model, where a run has them."""
    found = []
    if (covered := summary.get("coverage_pct")) is not None:
        detail = "the true voltages within 1.96 sigma of the estimate, ideally 95 %"
        found.append(
            SummaryLine("Error bars", f"cover {covered:.1f} %", detail, covered < _HONEST_PCT)
        )
    if steps := summary.get("field_model_steps"):
        headline = f"field model at {steps:,} of {count(summary['steps'], 'step')}"
        found.append(SummaryLine("Model", headline, "model.csv has what it found"))
    return found


def speed(summary: Summary) -> SummaryLine:
    seconds, simulated = summary["seconds_per_step"], summary["step_seconds"]
    detail = f"{count(summary['steps'], 'step')} of {simulated:g} s"
    if not seconds:
        return SummaryLine("Speed", "not timed", detail)
    ratio = simulated / seconds
    detail += f", {ratio:,.0f} times real time" if ratio >= 10 else f", {ratio:.2g} times real time"
    return SummaryLine("Speed", f"{duration(seconds)} a step", detail)


def voltages(summary: Summary) -> SummaryLine:
    estimated, true = summary["estimated_voltage"], summary["true_voltage"]
    if estimated is None:
        return SummaryLine("Voltage", "not estimated", "no step gave an estimate", True)
    limits = "{:g} to {:g} pu".format(*summary["limits_pu"])
    outside = estimated["nodes_outside"]
    headline = f"{count(outside, 'node')} likely outside" if outside else "within"
    details = [f"estimated {_span(estimated)}"]
    if true:
        details.append(f"in truth {_span(true)}, {count(true['nodes_outside'], 'node')} outside")
    if near := summary["possibly_outside_count"]:
        details.append(f"{count(near, 'node')} inside by less than 1.96 sigma")
    if outside:
        worst = [node["node"] for node in summary["likely_outside"]]
        details.append(f"worst: {some(worst, _NAMED, total=outside)}")
    wrong = bool(outside or (true and true["nodes_outside"]))
    return SummaryLine("Voltage", f"{headline} {limits}", "; ".join(details), wrong)


def meters(summary: Summary) -> SummaryLine:
    total = summary["rejected_meter_count"]
    if not total:
        return SummaryLine("Rejected", "none", "no reading was left out as bad data")
    headline = f"{count(summary['rejected_readings'], 'reading')} of {count(total, 'meter')}"
    names = [f"{m['kind']} {m['location']} ({m['readings']:,})" for m in summary["rejected_meters"]]
    return SummaryLine("Rejected", headline, some(names, _NAMED, total=total), True)


def areas(summary: Summary) -> SummaryLine:
    stale = sorted(summary["stale_areas"].items(), key=lambda item: -item[1])
    if not stale:
        return SummaryLine("Stale areas", "none", "no area missed a step")
    names = [f"{area} for {count(steps, 'step')}" for area, steps in stale]
    return SummaryLine("Stale areas", count(len(stale), "area"), some(names, _NAMED), True)


def count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def percent(value: float) -> str:
    return f"{value:.3f} %" if 0.01 <= value < 100 else f"{value:.2g} %"


def duration(seconds: float) -> str:
    return f"{seconds:,.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def _sentence(finding: SummaryLine) -> str:
    """The finding, broken between its clauses where a line would be too long."""
    lines = [finding.headline]
    for clause in finding.detail.split("; "):
        if _INDENT + len(lines[-1]) + len(clause) + 3 <= _WIDTH:
            lines[-1] += f"; {clause}"
        else:
            lines[-1:] = [lines[-1] + ";", clause]
    return ("\n" + " " * _INDENT).join(lines)


def _errors(errors: Errors) -> str:
    return f"{percent(errors[0])} mean, {percent(errors[1])} max"


def _against(ours: float, theirs: float) -> str:
    if abs(ours - theirs) <= _ALIKE * theirs:
        return "about the same as"
    if ours < theirs:
        return f"{100 * (1 - ours / theirs):.0f} % below"
    return f"{100 * (ours / theirs - 1):.0f} % above" if ours < 3 * theirs else "far above"


def _span(totals: Summary) -> str:
    return f"{totals['lowest']['v_pu']:.3f} to {totals['highest']['v_pu']:.3f} pu"
