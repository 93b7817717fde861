"""The federates: thin shells around the agents and the simulation, and their transports."""
