"""The filter with memory. `docs/guides/learning.md` has the method."""
