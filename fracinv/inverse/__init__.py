"""The inverse problem: data, solvers, and what they return."""
