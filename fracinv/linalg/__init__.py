"""Sparse linear algebra on plain matrices: orderings, factorisations and solves."""
