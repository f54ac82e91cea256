"""The Gaussian model behind BayesianSolver, mu="auto" and estimate_order."""
