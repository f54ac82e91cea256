"""Ritz pairs adapted to the data, with a bound on their error."""
