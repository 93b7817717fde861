"""Multi-area state estimation of OpenDSS feeders, as a library and a HELICS federation."""

__version__ = "0.1.0"
