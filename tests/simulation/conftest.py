from functools import partial

import pytest

from tests.support.simulated import simulate


@pytest.fixture
def world(tmp_path):
    """Makes a `World` from a feeder, a scenario's text, and more lines of script."""
    return partial(simulate, tmp_path)
