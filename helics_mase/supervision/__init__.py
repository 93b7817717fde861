"""Launching a built federation, and watching over it until it ends."""
