"""What the tracking error owes to the kind of noise, to the meters and to lost messages."""

import runs
from learning import with_learning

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
[estimator]
[pseudo]
shared = 0.5
neighbours = 1000
[[meters]]
share = 0.036
"""


def _table(folder, cases, rivals_every):
    for name, (scenario, learn) in cases.items():
        home = runs.built(
            folder / name, runs.with_rivals(with_learning(scenario, learn), rivals_every)
        )
        yield name, runs.errors(runs.run(home, "--in-process"))


def hours(folder):
    """Each changes one thing in the hour of learning.paper_hour."""
    cases = {
        "no meters": (NO_METERS, False),
        "a tenth of the messages lost": (HOUR + "[network_faults]\ndrop = 0.1\n", False),
        "lasting and shared errors": (LASTING, False),
        "lasting and shared errors, learning": (LASTING, True),
    }
    yield from _table(folder, cases, 10)


def snapshots(folder):
    cases = {
        "IEEE 123, voltage meters": (SNAPSHOTS, False),
        "IEEE 123, and a power meter at the head": (SNAPSHOTS + HEAD, False),
        "IEEE 123, voltage meters, learning": (SNAPSHOTS, True),
    }
    yield from _table(folder, cases, 1)


def measure(folder):
    yield from hours(folder)
    yield from snapshots(folder)
