"""A federation as a whole: building its files, launching it and watching over it."""
