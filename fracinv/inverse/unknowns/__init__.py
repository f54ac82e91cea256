"""The kinds of unknown. Each is a block of columns in the one linear model."""
