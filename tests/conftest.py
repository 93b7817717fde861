import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public feeders, profiles and cases, which is not part of the project."""
    folder = os.environ.get("HELICS_MASE_DATA")
    if not folder or not Path(folder, "feeders").is_dir():
        pytest.skip("set HELICS_MASE_DATA to the folder of public feeders, profiles and cases")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def prepared(data):
    """Skips a test that needs that folder's prepared readings and truths, if it has none."""
    if not all((data / name).is_dir() for name in ("cases", "field", "weeks")):
        pytest.skip("HELICS_MASE_DATA has no cases/, field/ and weeks/")
