"""An OpenDSS circuit as typed arrays, and its areas."""
