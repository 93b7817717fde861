"""The filter with memory. `docs/method/learning.md` has the method."""
