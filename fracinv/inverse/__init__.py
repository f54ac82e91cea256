"""The inverse problem and its solvers."""
