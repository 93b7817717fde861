"""The input files of the manual's tutorials."""
