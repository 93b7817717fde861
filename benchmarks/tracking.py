"""What the tracking error owes to the kind of noise, to the meters and to lost messages."""

import learning
import runs

HOUR = runs.day_scenario(3600, "12:00")
LASTING = HOUR.replace("sigma = 0.5", "sigma = 0.5\npersistence_seconds = 900\nshared = 0.5")
NO_METERS = "meters = []\n" + HOUR[: HOUR.index("[[meters]]")]
HEAD = "".join(
    f'[[meters]]\nkind = "{kind}"\nlocations = ["Line.l115"]\n' for kind in ("flow_kw", "flow_kvar")
)
# Each step is an independent draw of errors that all the feeder's loads share by half.
SNAPSHOTS = """feeder = "ieee123"
steps = 480
step_seconds = 900
[pseudo]
shared = 0.5
neighbours = 1000
[[meters]]
share = 0.036
"""
CASES = {
    "noon hour, the paper's white noise": HOUR,
    "noon hour, white noise, the same tracker with no meters": NO_METERS,
    "noon hour, persistent and shared noise": LASTING,
    "noon hour, white noise, 10 % of messages lost": HOUR + "[network_faults]\ndrop = 0.1\n",
    "IEEE 123, shared noise, voltage meters": SNAPSHOTS,
    "IEEE 123, shared noise, and a power meter at the head": SNAPSHOTS + HEAD,
    "noon hour, persistent and shared noise, learning": learning.with_learning(LASTING, True),
    "IEEE 123, shared noise, voltage meters, learning": SNAPSHOTS + "[estimator]\nlearn = true\n",
}


def measure(folder):
    for number, (name, scenario) in enumerate(CASES.items()):
        home = runs.built(folder / str(number), scenario)
        yield name, runs.errors(runs.run(home, "--in-process"))
