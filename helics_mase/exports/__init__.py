"""Meter exports as they come, made into snapshots of a feeder's readings."""
