"""How the DSO and the areas work together: tasks, messages and the boundary system."""
