"""Convergence and noise studies, run on any executor."""
