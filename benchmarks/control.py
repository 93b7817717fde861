"""The Volt-VAR loop of federations/voltvar: with no control, on the estimate, and on the truth."""

import shutil

import runs
from commands import rows_of

VOLTVAR = runs.DAY.parent.parent / "voltvar"
LIMIT_PU, SETTLED_STEP = 1.05, 10


def measure(folder):
    for name in ("feeder.dss", "voltvar.py"):
        shutil.copy(VOLTVAR / name, folder)
    scenario = (VOLTVAR / "scenario.toml").read_text()
    scenario = scenario.replace('"feeder.dss"', '"../feeder.dss"')
    scenario = scenario.replace('directory = "."', 'directory = ".."')
    scenario = scenario.replace("[estimator]\n", "[estimator]\nuncertainty = true\n")
    controls = {
        "none": scenario[: scenario.index("[[federate]]")],
        "on the estimate": scenario,
        "on the truth": scenario.replace("voltvar.py --", "voltvar.py --voltages grid/v_pu --"),
    }
    for number, (name, text) in enumerate(controls.items()):
        home = runs.built(folder / str(number), runs.with_rivals(text, 1), "processes = 1")
        summary = runs.run(home)
        highest = [float(row["true_v_max_pu"]) for row in rows_of(home / "results" / "scores.csv")]
        over = sum(v_pu > LIMIT_PU for v_pu in highest)
        yield f"{name}, highest true voltage once settled", f"{max(highest[SETTLED_STEP:]):.4f} pu"
        yield f"{name}, steps over {LIMIT_PU} pu", f"{over} of {len(highest)}"
        yield f"{name}, error", runs.errors(summary)
