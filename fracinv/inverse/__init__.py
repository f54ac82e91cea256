"""The inverse problem, its solvers, and what they return."""
