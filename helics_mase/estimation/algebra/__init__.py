"""Sparse linear systems, solved area by area."""
