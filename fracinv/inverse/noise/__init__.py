"""The stated noise, stages that learn more of it from a fit, and checks of the residuals."""
