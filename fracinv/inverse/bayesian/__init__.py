"""The Bayesian solver: its stages, its checks, and its result."""
