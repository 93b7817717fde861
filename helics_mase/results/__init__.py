"""A run's records, scores and report."""
