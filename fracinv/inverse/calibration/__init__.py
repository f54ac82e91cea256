"""Finds scalar parameters of the model, the order among them, together with the fields."""
