"""The forward problem."""
