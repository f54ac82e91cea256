"""Coefficients and semilinear equations, by steps on the one linear model."""
