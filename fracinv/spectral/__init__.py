"""Bases in which the operator is diagonal."""
