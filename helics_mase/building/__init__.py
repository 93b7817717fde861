"""From a scenario to a federation's files: the runner's, the configs and the area models."""
