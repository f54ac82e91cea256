"""Functions that are given by text or by numbers alone, so that a file can hold them."""
