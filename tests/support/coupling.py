"""What the tests of coupling share."""

import json
import re

import numpy as np

from helics_mase.building.build import build
from helics_mase.federates.one_process import run_in_process
from helics_mase.results.reader import open_results
from tests.support.paths import ROOT

FEEDER = """
New Circuit.all bus1=source basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180
New Linecode.c nphases=3 r1=0.3 x1=0.42 r0=0.55 x0=1.25 units=km
New Line.a bus1=source bus2=a linecode=c length=2 units=km
New Transformer.reg phases=3 buses=[a r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
New Line.b bus1=r bus2=b linecode=c length=2 units=km
New Line.c bus1=b bus2=c linecode=c length=2 units=km
New Line.sw bus1=c bus2=d switch=yes
New Transformer.low phases=3 buses=[a low] kvs=[12.47 0.48] kvas=[500 500] xhl=3
New Load.low bus1=low kv=0.48 kw=200 pf=0.95
New Load.b bus1=b kv=12.47 kw=600 pf=0.95
New Load.d bus1=d kv=12.47 kw=400 pf=0.95
New PVSystem.pv bus1=c kv=12.47 pmpp=500 kva=800
New Storage.cell bus1=c kv=12.47 kwrated=300 kva=300 kwhrated=900 %stored=50
New Generator.g bus1=b kv=12.47 kw=100 kva=500 pf=1
New Capacitor.c bus1=c kv=12.47 kvar=300
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""


def documented(page, name):
    """The block that follows a paragraph beginning with that file name."""
    text = (ROOT / "docs" / "guides" / page).read_text(encoding="utf-8")
    return re.search(rf"^`{re.escape(name)}`.*?```\w*\n(.*?)```", text, re.M | re.S)[1]


def built(folder, scenario):
    folder.mkdir(exist_ok=True, parents=True)
    (folder / "scenario.toml").write_text(scenario, encoding="utf-8")
    return build(folder)[0]


def in_process(folder, scenario):
    run_in_process(built(folder, scenario), lambda step: None)
    return open_results(folder)


def logs(folder):
    paths = sorted(folder.glob("*.log"))
    return "\n".join(f"{path.name}: {path.read_text(errors='replace')}" for path in paths)


def finished(folder, *log_folders):
    said = "\n".join(map(logs, (folder, *log_folders)))
    assert (folder / "results").is_dir(), said
    results = open_results(folder)
    assert results.summary["complete"] and not results.summary["unconverged_steps"], said
    return results


def recorded(results, what="voltage"):
    return np.array([getattr(snapshot, what) for snapshot in results.snapshots()])


def control(topic, element, name):
    return f'[[control]]\ntopic = "{topic}"\nelement = "{element}"\nproperty = "{name}"\n'


def source(topic="t", **keys):
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in ({"topic": topic} | keys).items()]
    return "[[source]]\n" + "".join(lines)
