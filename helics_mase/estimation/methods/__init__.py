"""The power flow, the gradient method, Gauss-Newton and the tests for bad data."""
