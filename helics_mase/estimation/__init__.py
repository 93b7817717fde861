"""The weighted least-squares problem, its agents and its methods."""
