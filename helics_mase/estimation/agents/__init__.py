"""The AMS and the DSO, and the course of a step from readings to estimate."""
