"""`scenario.toml`: what to simulate, measure and estimate."""

from helics_mase.scenario.loader import FILE_NAME, load_scenario
from helics_mase.scenario.schema import Scenario
from helics_mase.scenario.template import render

__all__ = ["FILE_NAME", "Scenario", "load_scenario", "render"]
