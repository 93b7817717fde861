"""Multi-area state estimation of OpenDSS feeders, as a library and a HELICS federation.

The names in `__all__` are the public interface, described in `docs/python-api.md`. Each is imported
on first use, so that the command line starts at once and an AMS never loads OpenDSS.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_HOMES = {
    "load_feeder": "feeders.loading",
    "Network": "network.model",
    "Channels": "channels",
    "Settings": "estimation.settings",
    "estimate_readings": "analysis.estimate_file",
    "Tables": "analysis.estimate_file",
    "Estimator": "estimation.estimator",
    "Estimate": "estimation.estimate",
    "Rejection": "estimation.estimate",
    "Finding": "estimation.estimate",
    "open_results": "results.reader",
    "r_and_x": "analysis.theory",
    "LinearProblem": "analysis.theory",
    "observability": "analysis.theory",
    "place_meters": "analysis.placement",
    "Design": "analysis.study",
    "run_study": "analysis.study",
    "MaseError": "errors",
    "InputError": "errors",
    "RunError": "errors",
    "ConvergenceError": "errors",
    "MaseWarning": "errors",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from helics_mase.analysis.estimate_file import Tables as Tables
    from helics_mase.analysis.estimate_file import estimate_readings as estimate_readings
    from helics_mase.analysis.placement import place_meters as place_meters
    from helics_mase.analysis.study import Design as Design
    from helics_mase.analysis.study import run_study as run_study
    from helics_mase.analysis.theory import LinearProblem as LinearProblem
    from helics_mase.analysis.theory import observability as observability
    from helics_mase.analysis.theory import r_and_x as r_and_x
    from helics_mase.channels import Channels as Channels
    from helics_mase.errors import ConvergenceError as ConvergenceError
    from helics_mase.errors import InputError as InputError
    from helics_mase.errors import MaseError as MaseError
    from helics_mase.errors import MaseWarning as MaseWarning
    from helics_mase.errors import RunError as RunError
    from helics_mase.estimation.estimate import Estimate as Estimate
    from helics_mase.estimation.estimate import Finding as Finding
    from helics_mase.estimation.estimate import Rejection as Rejection
    from helics_mase.estimation.estimator import Estimator as Estimator
    from helics_mase.estimation.settings import Settings as Settings
    from helics_mase.feeders.loading import load_feeder as load_feeder
    from helics_mase.network.model import Network as Network
    from helics_mase.results.reader import open_results as open_results


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
