"""Stages that learn the noise, each from a fit to a better one, and checks of the residuals."""
