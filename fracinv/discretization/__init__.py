"""Finite element spaces: matrices, boundary conditions and fields."""
