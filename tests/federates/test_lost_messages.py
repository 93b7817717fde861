"""Messages that are lost, late, repeated or malformed, and federates that fall silent."""

import json
import pickle
import shlex
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from helics_mase import RunError
from helics_mase.building.build import build
from helics_mase.federates import one_process, wire
from tests.support.estimating import write
from tests.support.federations import MANY_METERS, over_helics, run, voltages
from tests.support.running import new_run
from tests.support.worlds import METHODS, TINY, tiny

QUICK = settings(max_examples=100, derandomize=True, deadline=None, database=None)


def tie_run(folder, toml="", **options):
    return new_run(folder, TINY / "tie.dss", toml, **options)


@pytest.mark.parametrize("method", METHODS)
def test_with_30_per_cent_lost_fixed_readings_give_the_synchronous_answer(tmp_path, method):
    world = tiny("tie")
    world.solve(0)
    readings = world.read(0, world.meters(8))
    write(tmp_path / "in.csv", *((time, readings) for time in range(8)))
    toml = '[replay]\nreadings = "../in.csv"\n[network_faults]\ndrop = 0.3'
    found = voltages(run(tie_run(tmp_path / "run", toml, method=method)))
    expected = world.estimator(method=method).estimate(*readings).voltage
    assert np.abs(found[4:] - expected).max() < 1e-5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("faults", ["drop = 0.1", "delay = 0.2\ndelay_seconds = 2.5"])
def test_tracking_hardly_suffers_from_lost_or_late_messages(tmp_path, method, faults):
    clean, lossy = (
        run(tie_run(tmp_path / name, toml, steps=120, method=method), MANY_METERS).summary
        for name, toml in (("clean", ""), ("lossy", f"[network_faults]\n{faults}"))
    )
    assert lossy["stale_areas"] and not clean["stale_areas"]
    assert lossy["unconverged_steps"] == 0
    assert lossy["mean_error_pct"] < 1.5 * clean["mean_error_pct"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [0, 10])
@pytest.mark.parametrize("federate", ["ams1", "meters"])
def test_a_silent_federate_is_listed_and_catches_up(tmp_path, federate, start, method):
    event = '[[event]]\ntime = 15\nelement = "Transformer.reg1"\nproperty = "tap"\nvalue = 1.0'
    silence = f'\n[[silence]]\nfederate = "{federate}"\nstart = {start}\nend = 20'
    results, unbroken = (
        run(tie_run(tmp_path / name, toml, steps=80, method=method), MANY_METERS)
        for name, toml in (("silent", event + silence), ("unbroken", event))
    )
    scores = results.scores
    assert scores["step"][scores["stale_areas"] > 0].tolist() == list(range(max(start, 1), 20))
    assert "ams1" in results.summary["stale_areas"]
    assert not scores["nodes_missing"].any() and scores["converged"].all()
    assert np.abs(results.snapshot(80).voltage - unbroken.snapshot(80).voltage).max() < 1e-3


def test_repeated_reordered_and_malformed_messages_change_nothing(tmp_path, monkeypatch):
    expected = voltages(run(tie_run(tmp_path / "clean", steps=6)))
    send, random, earlier = one_process._LocalLink.send, np.random.default_rng(0), {}

    def spoil(link, endpoint, to, data, at=None):
        flipped = bytearray(data)
        flipped[random.integers(len(data))] ^= 1
        old = earlier.setdefault((endpoint, to), [])
        old.append(data)
        shapeless = wire.encode(wire.decode(data) | {"content": {"step": "x"}})
        junk = [
            b"",
            data[:-3],
            bytes(flipped),
            pickle.dumps(print),
            wire.encode({"a": 1}),
            shapeless,
        ]
        for message in (*junk, data, data, old[random.integers(len(old))]):
            send(link, endpoint, to, message, at)

    monkeypatch.setattr(one_process._LocalLink, "send", spoil)
    assert np.array_equal(voltages(run(tie_run(tmp_path / "spoiled", steps=6))), expected)


FILTER = """
import os, helics as h
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreInitString(info, "--brokerport=" + os.environ["HELICS_BROKER_PORT"])
federate = h.helicsCreateMessageFederate("network", info)
h.helicsFederateRegisterEndpoint(federate, "keeps it in step")
drop = h.helicsFederateRegisterFilter(federate, h.HELICS_FILTER_TYPE_RANDOM_DROP, "drop")
h.helicsFilterSet(drop, "prob", 0.2)
h.helicsFilterAddSourceTarget(drop, "ams1/link")
late = h.helicsFederateRegisterFilter(federate, h.HELICS_FILTER_TYPE_DELAY, "late")
h.helicsFilterSet(late, "delay", %s)
h.helicsFilterAddSourceTarget(late, "ams2/link")
h.helicsFederateEnterExecutingMode(federate)
h.helicsFederateRequestTime(federate, 6)
h.helicsFederateDisconnect(federate)
"""


@pytest.mark.parametrize("delay", [0.0005, 0.7])
def test_real_helics_filters_on_our_endpoints(tmp_path, delay):
    folder = tie_run(tmp_path, steps=5)
    expected = voltages(run(folder))
    (folder / "network.py").write_text(FILTER % delay)
    command = json.dumps(f"{shlex.quote(sys.executable)} network.py")
    with (folder / "scenario.toml").open("a") as scenario:
        scenario.write(f'\n[[federate]]\nname = "network"\nexec = {command}\n')
    build(folder)
    results = over_helics(folder)
    if delay < 0.5:
        assert "ams2" not in results.summary["stale_areas"]
        assert np.abs(voltages(results) - expected).max() < (
            5e-3 if results.summary["stale_areas"] else 1e-12
        )
    else:  # its answers always come after the estimate is due
        assert results.summary["stale_areas"]["ams2"] == 5
        assert results.summary["mean_error_pct"] < 2


plain = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats(allow_nan=False)
    | st.text()
)


@QUICK
@given(
    st.dictionaries(st.text(), st.recursive(plain, st.lists, max_leaves=5), max_size=3),
    arrays(st.sampled_from([np.float64, np.complex128]), array_shapes(min_side=0)),
)
def test_a_message_survives_the_round_trip(fields, array):
    message = wire.decode(wire.encode({"fields": fields, "array": array.T}))
    assert message["fields"] == fields
    assert message["array"].dtype == array.dtype
    assert np.array_equal(message["array"], array.T, equal_nan=True)


@QUICK
@given(st.binary())
def test_other_bytes_are_no_message(data):
    assert wire.decode(data) is None
    assert wire.decode(wire.encode({"a": 1})[:8] + data + b"?") is None


def test_a_message_over_the_limit_is_refused():
    with pytest.raises(RunError, match="over the limit"):
        wire.encode({"value": np.zeros(9 * 2**20)})
