"""The true grid over time, and the meters on it."""
