"""Find what a feeder file has wrong, from weeks of smart-meter readings."""
