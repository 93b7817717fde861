"""What the filter gains, and what it costs."""

import csv

import cases
import field
import numpy as np
import runs
from commands import mase, rows_of

FORTNIGHT, YEAR = 14 * 86400, 365 * 86400
TIMED_STEPS = 300
UTILITY = runs.DAY.parent.parent / "field" / "scenario.toml"


def with_learning(scenario, learn, uncertainty=True):
    keys = f"learn = {learn}\nuncertainty = {uncertainty}\n".lower()
    return scenario.replace("[estimator]\n", f"[estimator]\n{keys}")


def worlds(steps):
    """The combined system from noon, one second a step."""
    paper, utility = runs.day_scenario(steps, "12:00"), UTILITY.read_text()
    in_the_field = paper[: paper.index("[pv]")] + utility[utility.index("[grid]") :]
    return ("the paper's world", paper), ("the field", in_the_field)


def weeks(folder):
    yield from field.weeks_scored(folder, learn=True)


def snapshots(folder):
    """Unrelated snapshots have little to teach, so this shows whether learning does harm."""
    for feeder in cases.SNAPSHOTS:
        for told in (True, False):
            case = cases.snapshots(folder, feeder, told)
            yield case.folder.name, field.scored([(case, field.estimate(case, "--learn"))])


def three_weeks(case):
    files = case.folder / "history.csv", case.folder / "readings.csv"
    words = "estimate", case.feeder, *files, "--uncertainty"
    learnt = mase(*words, "--out", case.folder / "learnt.csv", "--learn").cpu_seconds
    plain = mase(*words, "--out", case.folder / "plain.csv").cpu_seconds
    return f"{learnt:.1f} s learning / {plain:.1f} s = {learnt / plain:.2f}"


def year(case):
    """The two weeks that have smart meters, over and over."""
    rows, path = list(rows_of(case.folder / "history.csv")), case.folder / "year.csv"
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        for start in range(0, YEAR, FORTNIGHT):
            shifted = (row | {"time": int(row["time"]) + start} for row in rows)
            writer.writerows(row for row in shifted if row["time"] < YEAR)
    ran = mase("estimate", case.feeder, path, "--out", case.folder / "year.out.csv", "--learn")
    early, late = (max(part) for part in np.array_split(ran.megabytes, 3)[1:])
    return f"{ran.cpu_seconds:.0f} s; {early:.0f} and {late:.0f} MB in the second and last third"


def step_times(folder):
    for number, (name, scenario) in enumerate(worlds(TIMED_STEPS)):
        for uncertainty in (True,) if number else (True, False):
            homes = (
                runs.built(
                    folder / f"{name} {learn} {uncertainty}",
                    with_learning(scenario, learn, uncertainty),
                )
                for learn in (True, False)
            )
            learnt, plain = (1000 * runs.run(home)["seconds_per_step"] for home in homes)
            what = f"a step over HELICS, {name}, {'with' if uncertainty else 'no'} error bars"
            yield what, f"{learnt:.0f} ms learning / {plain:.0f} ms = {learnt / plain:.2f}"


def cost(folder):
    case = cases.weeks(folder, "iowa240")
    yield "Iowa's three weeks", three_weeks(case)
    yield from step_times(folder)
    yield "a year of hours on Iowa's feeder", year(case)


def _hour(folder, name, scenario):
    for learn in (True, False):
        text = runs.with_rivals(with_learning(scenario, learn), 10)
        home = runs.built(folder / f"{name} {learn}", text)
        yield f"an hour, {name}, learn = {learn}", runs.errors(runs.run(home, "--in-process"))


def paper_hour(folder):
    yield from _hour(folder, *worlds(3600)[0])


def field_hour(folder):
    yield from _hour(folder, *worlds(3600)[1])


def measure(folder):
    for part in (weeks, snapshots, paper_hour, field_hour, cost):
        (folder / part.__name__).mkdir()
        yield from part(folder / part.__name__)
