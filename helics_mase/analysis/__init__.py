"""Questions about an estimator: observability, theory, placement, Monte Carlo."""
