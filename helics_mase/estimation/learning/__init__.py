"""The filter with memory. `docs/learning.md` has the method."""
