"""`init`, as it chooses the areas and when it fails."""

import pytest

from helics_mase.building import create as init
from helics_mase.errors import InputError, MaseWarning
from helics_mase.scenario import load_scenario
from tests.support.worlds import TINY


def script(folder, text):
    path = folder / "master.dss"
    path.write_text(text)
    return str(path)


def test_a_feeder_with_one_far_end_gets_one_area_and_warns_once(tmp_path):
    master = script(
        tmp_path,
        "new circuit.c bus1=s basekv=12.47\n"
        "new line.a bus1=s bus2=a r1=0.6 x1=0.8\n"
        "new load.a bus1=a kv=12.47 kw=300\n"
        "set voltagebases=[12.47]\nset defaultbasefrequency=50\ncalcvoltagebases\n",
    )
    with pytest.warns(MaseWarning) as caught:
        _, parts = init.create(master, tmp_path / "run")
    messages = [str(warning.message) for warning in caught]
    assert len(messages) == len(set(messages))
    assert load_scenario(tmp_path / "run").areas == len(parts.areas) - 1 == 1


def test_a_feeder_that_is_refused_leaves_no_folder(tmp_path):
    with pytest.raises(InputError):
        init.create(script(tmp_path, "new nonsense.a\n"), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_an_interrupted_init_can_be_run_again(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(init, "build", interrupt)
        init.create(str(TINY / "tie.dss"), tmp_path)
    init.create(str(TINY / "tie.dss"), tmp_path)
