"""Solvers that filter each mode by a rule with a parameter, such as the paper's method."""
