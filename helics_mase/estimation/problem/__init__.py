"""The weighted least-squares problem: readings, elements and bounds."""
