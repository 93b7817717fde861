"""The report's figures. Each function takes `Results` and returns a Matplotlib `Figure`."""

from helics_mase.results.plots_feeder import area_map, error_map, voltage_map, voltage_profile
from helics_mase.results.plots_time import (
    convergence,
    error_over_time,
    time_spent,
    tracking,
    voltage_range,
)

__all__ = [
    "area_map",
    "convergence",
    "error_map",
    "error_over_time",
    "time_spent",
    "tracking",
    "voltage_map",
    "voltage_profile",
    "voltage_range",
]
