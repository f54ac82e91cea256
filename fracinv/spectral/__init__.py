"""Bases in which the operator is diagonal, and the sparse factorisation."""
