"""Three lines in a row with a load on each phase, and exact readings of them."""

import numpy as np

from tests.support.worlds import Readings, World

HEAD = ["Line.a.1", "Line.a.2", "Line.a.3"]
END = ["c.1", "c.2", "c.3"]


def feeder(folder, pf=0.95, irradiance=None, more=""):
    script = ["new circuit.c bus1=s basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180"]
    for above, bus in zip("sab", "abc", strict=True):
        script.append(f"new line.{bus} bus1={above} bus2={bus} r1=0.6 x1=0.8 r0=1.4 x0=2.4")
        script += [
            f"new load.{bus}{n} phases=1 bus1={bus}.{n} kv=7.2 kw=200 pf={pf}" for n in "123"
        ]
    if irradiance is not None:
        script.append(f"new pvsystem.pv bus1=c kv=12.47 pmpp=2500 kva=2800 irradiance={irradiance}")
    (folder / "feeder.dss").write_text("\n".join([*script, more]))
    return World(folder / "feeder.dss")


def exact(world, power, **meters):
    """Noise-free readings; each keyword is a kind, with its places and its sigma."""
    world.power = np.array(power, float)
    world.truth = world.opendss.solve(world.power)
    return Readings.of(
        (kind, place, value, sigma)
        for kind, (places, sigma) in meters.items()
        for place, value in zip(places, world.measure(kind, places), strict=True)
    )
