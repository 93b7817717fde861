"""The commands that need no federation: estimate, inspect, place and study; and the theory."""
