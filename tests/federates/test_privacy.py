"""With `private = true`, all that an area sends is looked through for its names and its numbers."""

import json
import pickle

import numpy as np
import pytest

from helics_mase import InputError, RunError, open_results
from helics_mase.estimation.ams import Ams
from helics_mase.estimation.details import AreaDetails
from helics_mase.estimation.power_flow import AreaFlow
from helics_mase.estimation.privacy import Disclosure
from helics_mase.federates import one_process, wire
from helics_mase.federates.manifest import load_manifest
from helics_mase.federates.models import AreaModel
from helics_mase.feeders.synth import write_feeder
from helics_mase.network import store
from helics_mase.supervision.ports import free_port
from tests.support.coupling import built, finished, in_process, recorded
from tests.support.running import helics_run, mase
from tests.support.worlds import TINY

AREAS, TOLD = ("ams1", "ams2"), "a10.1"
METERS = "[[meters]]\nshare = 0.5\nsigma = 0.002\n"
BAD_METERS = """
[[bad_meter]]
count = 1
bias = 0.1
[[meters]]
kind = "p_kw"
locations = ["Load.a9", "Load.a9"]
sigma = 1
"""
TRANSFER = """
[grid]
unreported = ["taps", "capacitors", "switches"]
[[event]]
time = 3
element = "Line.tie"
action = "close"
[[event]]
time = 3
element = "Line.sw_a"
action = "open"
"""
WAYS = {
    "tracking": ("iterations_per_step = 1", ""),
    "bad data": ("uncertainty = true", BAD_METERS),
    "switching": ('method = "newton", model = "field", uncertainty = true', TRANSFER),
    "learning": ("learn = true, uncertainty = true", ""),
}


def scenario(estimator="", more="", federation=f'private = true, publish = ["{TOLD}", "t2.2"]'):
    return f"""feeder = '{TINY / "tie.dss"}'
areas = ["a1", "b1"]
steps = 5
estimator = {{{estimator}}}
federation = {{port = {free_port()}, {federation}}}
{METERS}{more}"""


@pytest.fixture
def overhear(monkeypatch):
    """Runs a scenario. Gives all that the areas sent, and the powers that they read or found."""
    send, answer = one_process._LocalLink.send, Ams.answer
    sent, powers = [], []

    def sending(link, endpoint, to, data, at=None):
        sent.extend([wire.decode(data)] * (link.name in AREAS))
        send(link, endpoint, to, data, at)

    def answering(ams, request):
        reply = answer(ams, request)
        if reply.area in AREAS and request.closes_step:
            state = ams.model.state
            powers.extend([state.delivered, state.readings.power_value, state.readings.meter_value])
        return reply

    def run(folder, text):
        sent.clear(), powers.clear()
        return in_process(folder, text), list(sent), list(powers)

    monkeypatch.setattr(one_process._LocalLink, "send", sending)
    monkeypatch.setattr(Ams, "answer", answering)
    return run


def leaves(item):
    if isinstance(item, dict | list | tuple):
        for part in item.values() if isinstance(item, dict) else item:
            yield from leaves(part)
    else:
        yield item


def numbers(items):
    values = [np.ravel(item) for item in items if isinstance(item, float | np.ndarray)]
    flat = np.concatenate(values).astype(complex)
    parts = np.abs(np.concatenate([flat.real, flat.imag, np.abs(flat)]))
    return np.sort(parts[(parts > 1e-3) & (parts != parts.round(3))])


def leaks(sent, folder, voltages, powers=()):
    """The areas' own names and numbers that are in what they sent."""
    items, names = list(leaves(sent)), set()
    for area in AREAS:
        model = store.load(load_manifest(folder).model(area), AreaModel)
        network = model.area.network
        for own in (network.nodes[model.area.owned], network.branches.names):
            names |= {name.lower() for name in [*own, *network.injections.names]}
    texts = " ".join(item.lower() for item in items if isinstance(item, str))
    heard, secrets = numbers(items), numbers([voltages, *powers])
    near = np.searchsorted(heard, secrets * (1 + 1e-11)) - np.searchsorted(
        heard, secrets * (1 - 1e-11)
    )
    return sorted(name for name in names - {TOLD} if name in texts), int(np.count_nonzero(near))


def hidden(results):
    run = results.description
    return (run.node_area > 0) & (run.nodes != TOLD)


def inner(results):
    """The tie's end is on the boundary between the two areas, where the DSO solves."""
    return hidden(results) & ~np.char.startswith(results.description.nodes, "a11.")


@pytest.mark.parametrize("way", WAYS)
def test_no_name_and_no_number_of_a_place_leaves_a_private_area(tmp_path, overhear, way):
    plain, sent, powers = overhear(tmp_path / "open", scenario(*WAYS[way], "private = false"))
    secret = recorded(plain)[:, inner(plain)]
    names, count = leaks(sent, tmp_path / "open", secret, powers)
    assert count > secret.size  # so the search does find them
    assert bool(names) or way == "tracking" or way == "learning"

    private, sent, powers = overhear(tmp_path / "private", scenario(*WAYS[way]))
    assert leaks(sent, tmp_path / "private", secret, powers) == ([], 0)
    assert sum(bool(message["content"]["seconds"]) for message in sent) == 5 * len(AREAS)

    # The estimate is the same. The DSO has its own part of it, and each area has its own.
    assert np.isnan(recorded(private)[:, hidden(plain)]).all()
    assert np.array_equal(recorded(private)[:, ~hidden(plain)], recorded(plain)[:, ~hidden(plain)])
    rejected = private.summary["rejected_readings"]
    for number, area in enumerate(AREAS, 1):
        own, nodes = (
            open_results(tmp_path / "private" / "areas" / area),
            plain.description.node_area,
        )
        assert own.summary["complete"]
        assert np.array_equal(recorded(own), recorded(plain)[:, nodes == number])
        rejected += own.summary["rejected_readings"]
    assert rejected == plain.summary["rejected_readings"]
    if way == "switching":
        found = [path.read_text() for path in tmp_path.glob("private/areas/*/results/model.csv")]
        assert "closed,Line.tie,1" in "".join(found)


def test_no_message_of_a_private_area_grows_with_it(tmp_path, overhear):
    longest = []
    for nodes in (300, 3000):
        text = f"feeder = '{write_feeder(nodes, tmp_path / f'feeder{nodes}')}'\nareas = 2\n"
        text += f"steps = 2\nfederation = {{port = {free_port()}, private = true}}"
        longest.append(max(map(len, map(wire.encode, overhear(tmp_path / str(nodes), text)[1]))))
    assert longest[1] < longest[0] + 20


def test_the_dso_can_work_out_the_power_that_enters_an_area(tmp_path, overhear):
    """The manual says so."""
    _, sent, powers = overhear(tmp_path, scenario('model = "exact"'))
    results = in_process(tmp_path / "open", scenario('model = "exact"', "", "private = false"))
    schur = reduced = None
    for reply in (message["content"] for message in sent if message["sender"] == "ams1"):
        system, transposed, _, right, matrix, _ = reply["equivalent"] or [None] * 6
        if system == "jacobian":
            schur = schur if matrix is None else matrix
            reduced = reduced if transposed else right
    nodes = results.description.nodes.tolist()
    boundary = [nodes.index(f"{bus}.{phase}") for bus in ("t1", "a11") for phase in (1, 2, 3)]
    voltage = results.snapshot(5).voltage[boundary]
    current = (schur @ voltage.view(float) - reduced).view(complex)
    loads = powers[-6][:, 0].sum()
    assert loads < (voltage @ current.conj()).real < 1.05 * loads  # with the losses


EAVESDROPPER = """
import json, pathlib, pickle, helics as h
federate = h.helicsCreateCombinationFederateFromConfig(json.dumps({"name": "spy", "period": 1}))
endpoint = federate.register_global_endpoint("spy/copies")
copies = h.helicsFederateRegisterCloningFilter(federate, "copies")
h.helicsFilterAddDeliveryEndpoint(copies, "spy/copies")
inputs = {}
for path in pathlib.Path("config").glob("ams*.json"):
    config = json.loads(path.read_text())
    for item in config["endpoints"]:
        h.helicsFilterAddSourceTarget(copies, item["name"])
    for item in config["publications"]:
        inputs[item["key"]] = federate.register_subscription(item["key"]), item["type"]
extremes = [federate.register_subscription(f"dso/v_{end}_pu") for end in ("min", "max")]
federate.enter_executing_mode()
messages, values = [], {topic: [] for topic in inputs}
while federate.request_time(6) < 7:
    while endpoint.has_message():
        messages.append(endpoint.get_message().raw_data)
    for topic, (value, kind) in inputs.items():
        values[topic] += [getattr(value, kind)] if value.is_updated() else []
    if federate.current_time >= 6:
        break
heard = messages, values, [value.double for value in extremes]
pathlib.Path("heard").write_bytes(pickle.dumps(heard))
federate.disconnect()
"""


def test_over_helics_a_federate_that_copies_every_message_and_topic_learns_no_more(tmp_path):
    plain = in_process(tmp_path / "open", scenario(*WAYS["bad data"], "private = false"))
    told = f'private = true, publish = ["{TOLD}"], publish_extremes = true'
    spy = '[[federate]]\nname = "spy"\nexec = "python spy.py"\n'
    folder = tmp_path / "private"
    built(folder, scenario(*WAYS["bad data"], told) + spy)
    (folder / "spy.py").write_text(EAVESDROPPER)
    helics_run(folder)
    summary = finished(folder).summary
    messages, values, extremes = pickle.loads((folder / "heard").read_bytes())
    sent = [wire.decode(message) for message in messages]
    assert sum(bool(message["content"]["seconds"]) for message in sent) == 5 * len(AREAS)
    topics = {"nodes", "v_pu", "angle_deg", "sigma_pu", "v_min_pu", "v_max_pu", "status"}
    assert set(values) == {f"{area}/{topic}" for area in AREAS for topic in topics}
    assert (json.loads(values["ams1/nodes"][0]), values["ams2/nodes"]) == ([TOLD], ["[]"])
    assert extremes == pytest.approx([plain.scores[f"v_{end}_pu"][-1] for end in ("min", "max")])
    secret = recorded(plain)[:, inner(plain)]
    told_extremes = np.isin(np.abs(secret).round(12), numbers(leaves(values)).round(12))
    assert told_extremes.sum() <= 2 * 5 * len(AREAS)
    assert leaks([sent, values], folder, secret[~told_extremes]) == ([], 0)
    assert summary["private_nodes"] == hidden(plain).sum()


def test_the_run_and_the_reports_say_what_they_leave_out(tmp_path):
    built(tmp_path, scenario(federation="private = true"))
    done = mase("run", tmp_path, "--in-process")
    assert done.returncode == 0 and "Gaps" not in done.stdout, done.stderr
    assert "66 nodes stay with their areas" in done.stdout
    config = json.loads((tmp_path / "config" / "dso.json").read_text())
    assert "dso/v_min_pu" not in json.dumps(config)  # it would seem to be the whole feeder's
    for folder in (tmp_path, tmp_path / "areas" / "ams1"):
        done = mase("report", folder)
        assert (done.returncode, done.stderr) == (0, "")
    assert "stay with their areas" in (tmp_path / "results" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "text, cause",
    [
        (scenario(federation='private = true, publish = "all"'), "loads can be worked out"),
        (scenario(federation='private = true, publish = "primary"'), "loads can be worked out"),
        (scenario('feedback = "opendss"'), "sends every load to the DSO"),
        (scenario(more='[results]\nwatch = ["b3.1"]'), "b3.1 lies in a private area"),
        (scenario(federation="publish_extremes = true"), "needs private = true"),
    ],
    ids=["all", "primary", "feedback", "watch", "extremes"],
)
def test_a_setting_that_would_undo_it_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"scenario.toml.*\d.*{cause}"):
        built(tmp_path, text)


@pytest.mark.parametrize("method", [AreaFlow.report_injections, AreaDetails.details])
def test_a_private_area_refuses_a_call_that_would_give_its_loads(method):
    with pytest.raises(RunError, match="ams1 is private"):
        Disclosure("ams1", np.zeros(0, int)).screen(method, (np.ones((3, 2)), {}))
